"""The training and validation sets."""

import hashlib
from collections.abc import Iterator

import torch
from torch import Tensor

from cepfast.arguments.arrays import pieces
from cepfast.arguments.limits import check_memory
from cepfast.arguments.modulations import Modulation
from cepfast.link.channels.models import stream, symbols
from cepfast.link.channels.sources import Source
from cepfast.link.receivers import Gains
from cepfast.runs.processes import Processes


class Batch:
    """This process's share of a batch of ``size`` problems."""

    def __init__(self, s: Tensor, H: Tensor, size: int, processes: Processes) -> None:
        self.s, self.H, self._size, self._processes = s, H, size, processes

    def mean(self, own_sum: Tensor) -> Tensor:
        """The mean over the whole batch of what each process has summed over its share."""
        return self._processes.total(own_sum.double()) / self._size


class Samples:
    """Problems with a symbol vector each. If there are fewer channels, they are used in turn."""

    def __init__(self, s: Tensor, H: Tensor, device: torch.device) -> None:
        self.s, self.H = s.to(device), H.to(device)
        # Fresh memory for every batch would cost more in page faults than the copy itself.
        self._space = self.H[:0].clone()

    def shuffled(
        self, size: int, processes: Processes, generator: torch.Generator
    ) -> Iterator[Batch]:
        """One pass in random order. A batch is overwritten by the next."""
        order = torch.randperm(len(self.s), generator=generator).to(self.s.device)
        for part in pieces(len(order), size):
            own = order[part][processes.rank :: processes.count]
            self._space.resize_(len(own), *self.H.shape[1:])
            H = torch.index_select(self.H, 0, own % len(self.H), out=self._space)
            yield Batch(self.s[own], H, part.stop - part.start, processes)

    def in_order(self, processes: Processes) -> Iterator[tuple[Tensor, Tensor]]:
        """This process's share of ``s`` and ``H``, in views small enough to stay in cache."""
        step = slice(processes.rank, None, processes.count)
        for turn in pieces(len(self.s), len(self.H)):
            s = self.s[turn]
            for part in pieces(len(s), 1024):
                yield s[part][step], self.H[part][step]


def datasets(
    source: Source,
    sizes: tuple[int, int],
    modulation: Modulation,
    gains: Gains,
    noise_power: float | None,
    seed: int,
    device: torch.device,
) -> tuple[Samples, Samples]:
    """The training and the validation set, with the gain divided into their channels."""
    check_memory(
        "the training data",
        sum(sizes) * source.users * (1 + source.antennas * (source.stored is None)) * 8,
        "lower training_size and validation_size",
    )
    if source.stored is None:
        channels = [source.draw(size, stream(seed, 0, i)) for i, size in enumerate(sizes)]
        numbers = [torch.arange(size) for size in sizes]
    else:
        # A fifth of the channels is held out, unless there is only one.
        order = torch.randperm(len(source.stored), generator=stream(seed, 0))
        held = max(1, len(order) // 5)
        parts = (order[held:] if len(order) > 1 else order, order[:held])
        numbers = [part[:size] for part, size in zip(parts, sizes, strict=True)]
        channels = [source.stored[part] for part in numbers]

    def divided(H: Tensor, numbers: Tensor) -> Tensor:
        H = source.band.for_caller(H, 2)
        gain = gains.choose(H, noise_power) if gains.chosen else gains.given(numbers)
        if isinstance(gain, Tensor):
            return H / gain.to(H.real.dtype).unsqueeze(-1)
        return H if gain == 1 else H / gain

    training, validation = (
        Samples(
            symbols(size, source.users, modulation=modulation, seed=stream(seed, 1, i)),
            divided(H, numbers[i]).to(torch.complex64),
            device,
        )
        for i, (size, H) in enumerate(zip(sizes, channels, strict=True))
    )
    return training, validation


def fingerprint(source: Source, seed: int) -> str:
    """What tells a checkpoint whether it is given the same channels again."""
    if source.name != "custom":
        return source.name
    H = source.draw(4, stream(seed, 0)) if source.stored is None else source.stored
    return digest(H)


def digest(values: Tensor) -> str:
    return hashlib.sha256(values.resolve_conj().contiguous().numpy().data).hexdigest()
