"""The training loop, and the two recipes."""

import copy
import math
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from cepfast.arguments.diagnosis import DIVERGED, expecting
from cepfast.arguments.limits import (
    Normalize,
    noise_option,
    normalize_option,
    one_of,
    positive_number,
    whole_number,
)
from cepfast.arguments.modulations import Modulation, modulation_option
from cepfast.arguments.schedule import note_gaps
from cepfast.files import atomic, pickles
from cepfast.link.channels.models import stream
from cepfast.link.channels.sources import Source
from cepfast.link.metrics import decibels
from cepfast.link.receivers import Gains
from cepfast.ops import routing
from cepfast.precoders.cepnet import FIRST_STEPS, CEPNet
from cepfast.precoders.mui import mui
from cepfast.runs.devices import local_device, with_cpu_default
from cepfast.runs.processes import Processes
from cepfast.runs.progress import progress_bar
from cepfast.training.checkpoint import Run, set_weights, weights_of
from cepfast.training.data import Samples, datasets, digest, fingerprint
from cepfast.training.optimizers import Adam, Evolution


class _Schedule(NamedTuple):
    epochs: int
    batch_size: int
    training_size: int
    validation_size: int


_RECIPES = {
    "default": _Schedule(epochs=16, batch_size=1500, training_size=30_000, validation_size=20_000),
    "paper": _Schedule(epochs=500, batch_size=4000, training_size=40_000, validation_size=20_000),
}
_PAPER_LEARNING_RATE = 2e-4


@dataclass(frozen=True)
class Training(pickles.Result):
    """What ``train`` returns.

    Attributes:
        net: the network that did best on the validation set, on the CPU.
        validation_db: its MUI there.
        history: lists with an entry per epoch: ``training_db`` (``None`` if every step was
            skipped), ``validation_db`` and ``skipped_steps``.
    """

    __module__ = "cepfast._training.loop"  # as in the pickles of every release

    net: CEPNet
    validation_db: float
    history: dict[str, list[Any]]


@with_cpu_default
def train(
    channels: Any = "multipath",
    *,
    users: int | None = None,
    antennas: int | None = None,
    modulation: Any = "16qam",
    gain: Any = 1.0,
    noise_power: float | None = None,
    snr_db: float | None = None,
    recipe: str = "default",
    units: int | None = None,
    normalize: Normalize | None = None,
    start: CEPNet | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    training_size: int | None = None,
    validation_size: int | None = None,
    learning_rate: float | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
) -> Training:
    """Train a CEPNet to lower ``10 log10(mean MUI)``, which needs no labels.

    Under ``torchrun``, the processes share each batch and all return the same network.

    Args:
        channels: ``"multipath"``, ``"rayleigh"``, an array ``[..., Nu, Nt]``, of which a fifth
            is held out for validation, or a function ``(count, generator) -> H``.
        users, antennas: for a named model; 16 and 64 by default.
        modulation: of the training symbols.
        gain: a number; ``"auto"`` or ``"per_user"``, for ``choose_gain``; or, with an array of
            channels, an array such as ``choose_gain`` gives for it.
        noise_power, snr_db: one of them, at unit transmit power, to choose gains for. The gain
            is then ``"auto"`` unless it is ``"per_user"``.
        recipe: ``"default"`` is CMA-ES on a normalised network. ``"paper"`` is Adam on the
            paper's network, with the paper's settings.
        units: of a new network; 20 by default.
        normalize: of a new network, in place of the recipe's; see ``CEPNet``.
        start: a network to continue from. It is left as it is.
        epochs, batch_size, training_size, validation_size: in place of the recipe's.
        learning_rate: in place of Adam's 2e-4, for the paper's recipe.
        seed: of the data, the first weights and the search. One seed gives one result.
        checkpoint: a JSON file that is written after each epoch. If it exists, the run resumes
            from it, and ends as it would have without the break.
        device: where the kernels run.
        progress: show a bar; by default, in a terminal or a notebook.
    """
    paper = one_of("recipe", recipe, _RECIPES) == "paper"
    given = _Schedule(epochs, batch_size, training_size, validation_size)  # type: ignore[arg-type]
    schedule = _RECIPES[recipe]._replace(
        **{key: whole_number(key, v, 1) for key, v in given._asdict().items() if v is not None}
    )
    if learning_rate is not None and not paper:
        raise ValueError('the default recipe has no learning_rate; leave it out or use "paper"')
    rate = _PAPER_LEARNING_RATE if learning_rate is None else learning_rate
    rate, noise_power = positive_number("learning_rate", rate), noise_option(noise_power, snr_db)
    seed, modulation = whole_number("seed", seed, 0), modulation_option(modulation)
    source, processes = Source(channels, users, antennas), Processes()
    gains = _gains(gain, noise_power, source, modulation)
    device = local_device(device)
    routing.has_kernels("native", torch.empty(0, device=device))
    if checkpoint is not None:
        atomic.check_writable(checkpoint)

    net = first_network(start, units, normalize, paper, seed).to(device)
    net.trained_for = {"users": source.users, "antennas": source.antennas, "channel": source.name}
    settings = {
        "recipe": recipe,
        "seed": seed,
        "channels": None if checkpoint is None else fingerprint(source, seed),
        "users": source.users,
        "antennas": source.antennas,
        "modulation": modulation if isinstance(modulation, str) else list(modulation),
        "gain": gains.name if gains.table is None else digest(gains.table),
        **({} if noise_power is None else {"noise_power": noise_power}),
        "learning_rate": rate,
        **{key: value for key, value in schedule._asdict().items() if key != "epochs"},
        "units": net.units,
        "normalize": net.normalize,
        "start": None if start is None else weights_of(net).tolist(),
    }
    run = Run(settings, Adam(net, rate) if paper else Evolution(net), weights_of(net), math.inf)
    if checkpoint is not None and os.path.exists(checkpoint):
        run.restore(checkpoint)
    if not processes.agree(run.epochs):
        raise ValueError(f"the processes see different files at {checkpoint}; use a shared folder")
    if run.epochs > schedule.epochs:
        raise ValueError(
            f"{checkpoint} is already at epoch {run.epochs}; ask for at least that many"
        )

    sizes = (schedule.training_size, schedule.validation_size)
    data = datasets(source, sizes, modulation, gains, noise_power, seed, device)
    note_gaps(source.served)
    shown = progress if processes.rank == 0 else False
    with (
        torch.no_grad(),
        expecting(DIVERGED),
        progress_bar("Training", schedule.epochs, shown, run.epochs) as advance,
    ):
        if not run.epochs:
            run.best_db = _validate(net, data[1], processes)
        while run.epochs < schedule.epochs:
            _epoch(run, *data, schedule.batch_size, stream(seed, 2, run.epochs), processes)
            if checkpoint is not None and processes.rank == 0:
                run.save(checkpoint)
            advance(1, f"best {run.best_db:.2f} dB")

    set_weights(net, run.best_weights)
    net.zero_grad()
    return Training(net.cpu(), run.best_db, run.history)


def _gains(gain: Any, noise_power: float | None, source: Source, modulation: Modulation) -> Gains:
    gains = Gains(gain, source, modulation=modulation)
    if noise_power is not None and gains.name == 1:
        return Gains("auto", source, modulation=modulation)
    if gains.chosen and noise_power is None:
        raise ValueError(f"gain={gains.name!r} needs the noise; pass noise_power or snr_db")
    if not gains.chosen and noise_power is not None:
        raise ValueError("the noise is for choosing gains; leave out either it or the gain")
    return gains


def first_network(
    start: CEPNet | None, units: int | None, normalize: Normalize | None, paper: bool, seed: int
) -> CEPNet:
    if start is not None:
        if not isinstance(start, CEPNet):
            raise TypeError(f"start must be a CEPNet, not {type(start).__name__}; see CEPNet.load")
        if units is not None and whole_number("units", units, 1) != start.units:
            raise ValueError(f"start has {start.units} units and units={units}; leave units out")
        if normalize is not None and normalize_option(normalize) != start.normalize:
            raise ValueError(f"start is for normalize={start.normalize!r}; leave normalize out")
        return copy.deepcopy(start).float().requires_grad_()
    with torch.random.fork_rng(devices=[]):  # the caller's random numbers are left alone
        net = CEPNet(
            20 if units is None else units, not paper if normalize is None else normalize
        ).float()
    if paper:
        net.w_alpha.detach().uniform_(*FIRST_STEPS, generator=stream(seed, 3))
    else:
        # Steps that are stable on every channel tried, and most of the momentum.
        set_weights(net, torch.tensor([[0.006], [0.8]]))
    return net


def _epoch(
    run: Run,
    training: Samples,
    validation: Samples,
    batch_size: int,
    generator: torch.Generator,
    processes: Processes,
) -> None:
    batches = training.shuffled(batch_size, processes, generator)
    losses = [run.optimizer.step(batch, generator) for batch in batches]
    taken = [loss for loss in losses if math.isfinite(loss)]
    validation_db = _validate(run.optimizer.net, validation, processes)
    run.history["training_db"].append(decibels(sum(taken) / len(taken)) if taken else None)
    run.history["validation_db"].append(validation_db)
    run.history["skipped_steps"].append(len(losses) - len(taken))
    if validation_db < run.best_db:
        run.best_weights, run.best_db = weights_of(run.optimizer.net), validation_db


def _validate(net: CEPNet, samples: Samples, processes: Processes) -> float:
    total = sum(float(mui(s, H, net(s, H)).double().sum()) for s, H in samples.in_order(processes))
    total = float(processes.total(torch.tensor(total, dtype=torch.float64)))
    if not math.isfinite(total):
        raise ValueError("the MUI overflows; scale the channels to about unit power, or set gain")
    return decibels(total / len(samples.s))
