"""Monte Carlo simulation of an uncoded downlink."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cepfast.arguments.constellations import constellation
from cepfast.arguments.limits import (
    MAX_PHASE_BITS,
    one_of,
    real_number,
    share,
    shown,
    whole_number,
)
from cepfast.files import documents, pickles
from cepfast.link.gains import Gains
from cepfast.link.metrics import Estimate, Floats, error_rate, mean_estimate
from cepfast.link.sources import Source
from cepfast.link.transmitters import Transmitter, precoding, zero_forcing
from cepfast.link.trials import BIT_ERRORS, MUI, RATE, SYMBOL_ERRORS, Trials
from cepfast.precoders.precode import METHODS, precoder_for
from cepfast.runs.processes import Processes
from cepfast.runs.progress import progress_bar

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Curve:
    """One precoder's results, with an entry for each SNR.

    Attributes:
        ber, ser: bit and symbol error rates.
        rate: bits per symbol and user, with interference treated as noise.
        mui: linear.
        bit_errors, symbol_errors: counts.
    """

    ber: Estimate
    ser: Estimate
    rate: Estimate
    mui: Estimate
    bit_errors: NDArray[np.int64]
    symbol_errors: NDArray[np.int64]


@dataclass(frozen=True)
class Simulation(pickles.Result):
    """What ``simulate`` returns. ``result[name]`` is ``result.curves[name]``."""

    snr_db: Floats
    curves: dict[str, Curve]
    settings: dict[str, Any]

    def __getitem__(self, name: str) -> Curve:
        return self.curves[name]

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers for JSON, with a format version. Infinity becomes ``None``."""
        return documents.document("simulation", FORMAT_VERSION, plain(self))


def plain(value: Any) -> Any:
    """``value`` as the lists, dicts and numbers of JSON."""
    if isinstance(value, np.ndarray):
        return [entry if math.isfinite(entry) else None for entry in value.tolist()]
    if is_dataclass(value):
        return plain(vars(value))
    return {key: plain(field) for key, field in value.items()} if isinstance(value, dict) else value


def simulate(
    precoders: Any = "admm",
    channels: Any = "multipath",
    *,
    snr_db: Any = (0, 5, 10, 15, 20, 25, 30),
    vectors: int = 60_000,
    users: int | None = None,
    antennas: int | None = None,
    modulation: str = "16qam",
    block_length: int = 1,
    estimation_error: float = 0.0,
    gain: Any = 1.0,
    phase_bits: int | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool | None = None,
) -> Simulation:
    """Measure error rates, rate and MUI against SNR, with all precoders on the same draws.

    The transmit power is 1, and SNR is its ratio to each user's noise power. Memory does not grow
    with ``vectors``. Under ``torchrun`` the processes share the work, and all get the result.

    Args:
        precoders: one, a list, or a dict by name. Each is a method of ``precode``; ``"rzf"``
            for regularised zero forcing; a precoder; or a function ``(s, H) -> x`` of tensors,
            which is given ``H`` already divided by the gain.
        channels: ``"multipath"``, ``"rayleigh"``, an array ``[..., Nu, Nt]``, or a function
            ``(count, generator) -> H``.
        snr_db: one SNR or several.
        vectors: at least this many; it is rounded up to whole blocks, equally many per channel.
        users, antennas: for a named model; 16 and 64 by default.
        modulation: ``"qpsk"``, ``"8psk"``, ``"16qam"``, ``"64qam"`` or ``"256qam"``.
        block_length: vectors in a fading block.
        estimation_error: ``e`` from 0 to 1; the transmitter sees ``sqrt(1 - e) H + sqrt(e) E``.
        gain: a number; ``"auto"`` for ``choose_gain``, which is told the modulation, the phase bits
            and the estimation error; ``"per_user"`` for its per-user form; or, with an array of
            channels, an array such as ``choose_gain`` gives for it.
        phase_bits: as in ``precode``. Zero forcing ignores this and ``gain``.
        seed: one seed gives the same draws, whatever the precoders, SNRs and processes.
        device: where the precoders run.
        progress: show a bar; by default, in a terminal or a notebook.
    """
    snrs = np.array([real_number("snr_db", snr) for snr in np.ravel(snr_db)])
    if not 0 < len(snrs) <= 1000 or not (np.abs(snrs) <= 300).all():
        span = f" from {snrs.min():g} to {snrs.max():g}" if len(snrs) else ""
        raise ValueError(
            f"snr_db must be 1 to 1,000 values between -300 and 300, not {len(snrs):,}{span}"
        )
    estimation_error = share("estimation_error", estimation_error)
    if phase_bits is not None:
        phase_bits = whole_number("phase_bits", phase_bits, 1, MAX_PHASE_BITS)
    block_length = whole_number("block_length", block_length, 1, 10**12)
    transmitters = _transmitters(precoders, phase_bits)
    source = Source(channels, users, antennas)
    gains = Gains(
        gain,
        source,
        phase_bits=phase_bits,
        estimation_error=estimation_error,
        modulation=modulation,
    )
    trials = Trials(
        source=source,
        transmitters=list(transmitters.values()),
        noises=(10 ** (-snrs / 10)).tolist(),
        alphabet=constellation(modulation),
        gains=gains,
        estimation_error=estimation_error,
        block_length=block_length,
        blocks=-(-whole_number("vectors", vectors, 1, 10**12) // block_length),
        seed=whole_number("seed", seed, 0),
        device=torch.device(device),
    )
    moments = _moments(trials, progress)
    settings = {
        "channels": trials.source.name,
        "users": trials.source.users,
        "antennas": trials.source.antennas,
        "vectors": trials.vectors,
        "clusters": trials.clusters,
        "modulation": trials.alphabet.name,
        "block_length": block_length,
        "estimation_error": estimation_error,
        "gain": gains.name,
        "phase_bits": phase_bits,
        "seed": trials.seed,
    }
    curves = {name: _curve(trials, moments[:, t]) for t, name in enumerate(transmitters)}
    return Simulation(snrs, curves, settings)


def _transmitters(precoders: Any, phase_bits: int | None) -> dict[str, Transmitter]:
    if isinstance(precoders, str) or callable(precoders):
        precoders = [precoders]
    if not isinstance(precoders, Mapping):
        named: dict[str, Any] = {}
        for precoder in precoders:
            if not (isinstance(precoder, str) or callable(precoder)):
                raise ValueError(f"unknown precoder {shown(precoder)}; pass a name or a function")
            name = first = getattr(precoder, "__name__", str(precoder))
            while name in named:
                name = f"{first} #{len(named) + 1}" if name == first else name + "'"
            named[name] = precoder
        precoders = named
    if not precoders:
        raise ValueError('precoders is empty; name at least one, such as "admm"')
    found = {}
    for name, method in precoders.items():
        linear = isinstance(method, str) and one_of("precoder", method, [*METHODS, "rzf"]) == "rzf"
        found[name] = zero_forcing if linear else precoding(name, precoder_for(method), phase_bits)
    return found


def _moments(trials: Trials, progress: bool | None) -> Floats:
    """The sums over the clusters, and the sums of squares: ``[2, transmitter, snr, 4]``."""
    processes = Processes()
    sums = torch.zeros(2, len(trials.transmitters), len(trials.noises), 4, dtype=torch.float64)
    visible = progress if processes.rank == 0 else False
    own = trials.vectors // processes.count
    with torch.no_grad(), progress_bar("Simulating", own, visible) as advance:
        for chunk in range(processes.rank, trials.chunks, processes.count):
            found = trials.run(chunk, advance)
            sums += torch.stack([found.sum(-1), found.square().sum(-1)])
    return processes.total(sums).numpy()


def _curve(trials: Trials, moments: Floats) -> Curve:
    clusters = trials.clusters
    symbols = trials.vectors // clusters * trials.source.users
    totals, squares = moments.swapaxes(1, 2)
    bits = symbols * trials.alphabet.bits
    return Curve(
        ber=error_rate(totals[BIT_ERRORS], squares[BIT_ERRORS], clusters, bits),
        ser=error_rate(totals[SYMBOL_ERRORS], squares[SYMBOL_ERRORS], clusters, symbols),
        rate=mean_estimate(totals[RATE], squares[RATE], clusters),
        mui=mean_estimate(totals[MUI], squares[MUI], clusters),
        bit_errors=totals[BIT_ERRORS].astype(np.int64),
        symbol_errors=totals[SYMBOL_ERRORS].astype(np.int64),
    )
