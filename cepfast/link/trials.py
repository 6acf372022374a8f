"""Draws the channels, symbols and noise of a simulation in chunks, and counts what goes wrong.

A cluster is a channel with all the blocks that are sent over it. Each chunk of clusters has its
own random numbers, so the result does not depend on which process takes it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cepfast.arguments.arrays import mean_power, pieces
from cepfast.arguments.constellations import Constellation
from cepfast.arguments.diagnosis import warn
from cepfast.link.gains import Gains
from cepfast.link.models import complex_normal, stream
from cepfast.link.sources import Source
from cepfast.link.transmitters import Fading, Transmitter

BIT_ERRORS, SYMBOL_ERRORS, RATE, MUI = range(4)


@dataclass
class Trials:
    source: Source
    transmitters: Sequence[Transmitter]
    noises: Sequence[float]
    alphabet: Constellation
    gains: Gains
    estimation_error: float
    block_length: int
    blocks: int  # at least; every stored channel that is used gets the same number
    seed: int
    device: torch.device

    def __post_init__(self) -> None:
        source = self.source
        self.clusters, self.visits = self.blocks, 1
        if source.stored is not None:
            self._order = torch.randperm(len(source.stored), generator=stream(self.seed, 0))
            if len(self._order) > 1:  # over a single channel, it is the blocks that are independent
                self.clusters = min(self.blocks, len(self._order))
                self.visits = -(-self.blocks // self.clusters)
        # About 8 MB of channels and 4 MB of x at a time: more would leave the caches, and
        # make the allocator ask the system for fresh pages in every chunk.
        self._most_vectors = max(1, 2**19 // max(source.antennas, source.users))
        most_channels = min(2**20 // (source.users * max(source.antennas, source.users)), 2**14)
        self._most_blocks = max(1, min(most_channels, self._most_vectors // self.block_length))
        self._chunk = max(1, self._most_blocks // self.visits)
        self.chunks = -(-self.clusters // self._chunk)
        self.vectors = self.clusters * self.visits * self.block_length

    def run(self, chunk: int, advance: Callable[[int], None]) -> Tensor:
        """Per cluster, the errors and the mean rate and MUI: ``[transmitter, snr, 4, cluster]``."""
        generator = stream(self.seed, 1, chunk)
        numbers = torch.arange(chunk * self._chunk, min((chunk + 1) * self._chunk, self.clusters))
        if self.source.stored is None:
            H = self.source.draw(len(numbers), generator)
        else:
            numbers = self._order[numbers % len(self._order)]
            H = self.source.stored[numbers]
        if chunk == 0:
            self._warn_if_inaudible(H)

        found = self._zeros(4, len(H))
        for part in pieces(self.visits, max(1, self._most_blocks // len(H))):
            visits = part.stop - part.start
            blocks = H.repeat_interleave(visits, 0) if visits > 1 else H
            fading = self._fading(blocks, numbers.repeat_interleave(visits), generator)
            found += self._send(fading, generator, advance).unflatten(-1, (-1, visits)).sum(-1)
        found[:, :, RATE:] /= self.visits
        return found.cpu()

    def _zeros(self, *shape: int) -> Tensor:
        shape = (len(self.transmitters), len(self.noises), *shape)
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def _warn_if_inaudible(self, H: Tensor) -> None:
        power = float(mean_power(H))
        if power * H.shape[-1] < 0.01 * min(self.noises) and power < 0.01:
            warn(
                f"the channels' mean power is {power:.1e}, so the users hear only noise: SNR is "
                "transmit power over noise power. Normalise the channels, or raise the SNRs."
            )

    def _fading(self, H: Tensor, numbers: Tensor, generator: torch.Generator) -> Fading:
        H = estimate = H.unsqueeze(1).to(self.device)
        if self.estimation_error:
            error = complex_normal(H.shape, generator, H.dtype).to(self.device)
            if self.source.name == "custom":  # the models have unit power; these may have any
                error *= mean_power(H, (-1,)).sqrt().to(H.real.dtype)
            error *= self.estimation_error**0.5
            estimate = error.add_(H, alpha=(1 - self.estimation_error) ** 0.5)

        @functools.cache
        def gains() -> Sequence[Tensor | float]:
            if self.gains.chosen:
                noises = torch.tensor(self.noises, dtype=torch.float64).view(-1, 1, 1)
                return self.gains.choose(estimate, noises).unbind()
            gain = self.gains.given(numbers)
            return [gain.unsqueeze(1).to(H.real) if isinstance(gain, Tensor) else gain]

        return Fading(H, estimate, self.noises, gains)

    def _send(
        self, fading: Fading, generator: torch.Generator, advance: Callable[[int], None]
    ) -> Tensor:
        """A block over each channel: ``[transmitter, snr, 4, block]``."""
        blocks, _, users, _ = fading.H.shape
        points = self.alphabet.points.to(fading.H)
        found = self._zeros(4, blocks)
        interference: dict[tuple[int, int], Tensor] = {}
        for part in pieces(self.block_length, max(1, self._most_vectors // blocks)):
            labels = self.alphabet.draw((blocks, part.stop - part.start, users), generator)
            noise = complex_normal(labels.shape, generator, points.dtype).to(self.device)
            labels = labels.to(self.device)
            s = points[labels]
            for t, transmit in enumerate(self.transmitters):
                for y, gain, snrs in transmit(s, fading):
                    miss = y - s
                    power = (miss.real.square() + miss.imag.square()).sum(1, keepdim=True).double()
                    power = power / self.block_length + interference.get((t, snrs[0]), 0)
                    interference[t, snrs[0]] = power
                    for i in snrs:
                        deviation = self.noises[i] ** 0.5 / gain
                        wrong = self.alphabet.bit_errors(labels, y + deviation * noise).flatten(1)
                        found[t, i, BIT_ERRORS] += wrong.sum(1, dtype=torch.int32)
                        found[t, i, SYMBOL_ERRORS] += wrong.sign().sum(1, dtype=torch.int32)
                        if part.stop == self.block_length:
                            rate = (
                                (power.float() + deviation**2)
                                .clamp_(min=1e-37)
                                .reciprocal_()
                                .log1p_()
                            )
                            found[t, i, RATE] = rate.mean((1, 2)) / math.log(2)
                            found[t, i, MUI] = power.mean((1, 2))
            advance(s.shape[0] * s.shape[1])
        return found
