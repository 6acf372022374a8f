"""The two places at which a simulation can take its signals: at the samples, or on the air."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.band import Band
from cepfast.link.metrics import Floats
from cepfast.link.transmitters.fading import Arrival, Fading
from cepfast.precoders.ofdm import air
from cepfast.precoders.ofdm.amplifier import Amplifier
from cepfast.reference.geometry import multiply, squares

# Sums over the vectors or OFDM symbols that are sent, at a power of 1. The spectrum follows them.
MEAN_SQUARE, MEAN_MAGNITUDE, PEAK_SQUARE, SPECTRUM = range(4)


class AtSamples:
    """What a transmitter gives is what is sent."""

    chain: air.Chain | None = None

    def __init__(self, band: Band, antennas: int) -> None:
        self.band, self.antennas, self.bins = band, antennas, band.samples

    def settings(self) -> dict[str, Any]:
        return self.band.settings()

    def sent(
        self, arrival: Arrival, s: Tensor, fading: Fading, symbols: slice
    ) -> tuple[Arrival, Tensor]:
        """What arrives of these ``symbols`` of the blocks, and the sums."""
        sizes = squares(arrival.x).flatten(2).flatten(0, 1).sqrt_()
        peaks, sizes, entries = sizes.amax(1).double(), sizes.double().flatten(), sizes.shape[1]
        sums = torch.stack([sizes @ sizes / entries, sizes.sum() / entries, peaks @ peaks])
        return arrival, torch.cat([sums, self.band.spectrum(arrival.x).double().sum((0, 1))])

    def figures(self, means: Floats, mui: Floats, power: float, linear: bool) -> dict[str, Any]:
        """The fields of a ``Curve``, from the means of the sums at each SNR."""
        band, square = self.band, means[:, MEAN_SQUARE]
        spectrum = power * means[:, SPECTRUM:]
        aclr_db = self._aclr_db(torch.from_numpy(spectrum))
        with np.errstate(divide="ignore", invalid="ignore"):  # a function may send nothing
            wideband = {
                "evm_db": 10 * np.log10(mui),
                "papr_db": 10 * np.log10(means[:, PEAK_SQUARE] / square),
                "aclr_db": None if aclr_db is None else aclr_db.numpy(),
                "spectrum": spectrum,
            }
            return {
                "power": power * (self.antennas * (band.samples / len(band.bins))) * square,
                "envelope_spread": np.maximum(square / means[:, MEAN_MAGNITUDE] ** 2 - 1, 0) ** 0.5,
                **{name: wideband[name] for name in band.figures},
            }

    def _aclr_db(self, spectrum: Tensor) -> Tensor | None:
        return self.band.aclr_db(spectrum)


class OnTheAir(AtSamples):
    """Each block is a burst through the amplifiers, whose loss of gain the users undo."""

    chain: air.Chain

    def __init__(self, chain: air.Chain, antennas: int) -> None:
        super().__init__(chain.band, antennas)
        self.chain, self.bins = chain, chain.size
        self._limit = (self.band.occupied / antennas) ** 0.5

    def settings(self) -> dict[str, Any]:
        (_, prefix, window), amplifier = self.chain.framing, self.chain.amplifier
        name = getattr(amplifier, "__name__", type(amplifier).__name__)
        if type(amplifier) is Amplifier:
            name = "limiter" if amplifier == Amplifier() else f"rapp:{amplifier.smoothness:g}"
        return super().settings() | {
            "oversampling": self.band.oversampling,
            "prefix": prefix if isinstance(prefix, int) else list(prefix),
            "window": window,
            "amplifier": name,
        }

    def sent(
        self, arrival: Arrival, s: Tensor, fading: Fading, symbols: slice
    ) -> tuple[Arrival, Tensor]:
        amplifier = None if arrival.linear else self.chain.amplifier
        chain = dataclasses.replace(
            self.chain, framing=self.chain.framing.of(symbols), amplifier=amplifier
        )
        share = len(self.band.bins) / self.antennas  # of a symbol's power, for each antenna
        found = chain.radiate(arrival.x * (arrival.x.shape[-2] / share) ** 0.5)
        if not arrival.linear:
            y = multiply(fading.H, found.tones) * (share**0.5 / arrival.gain)
            kept = air.mean_gains(y, s)
            arrival = arrival._replace(y=y / kept, gain=arrival.gain * kept.abs())
        limit = self._limit
        sums = [
            limit**2 * found.mean_square,
            limit * found.mean_magnitude,
            limit**2 * found.peak_square,
        ]
        bursts = torch.cat([torch.stack(sums, -1), len(self.band.bins) * found.spectrum], -1)
        return arrival, s.shape[1] * bursts.double().sum(0)

    def figures(self, means: Floats, mui: Floats, power: float, linear: bool) -> dict[str, Any]:
        drawn = np.maximum(means[:, MEAN_MAGNITUDE], 1e-300) * self._limit
        efficiency = None if linear else math.pi / 4 * means[:, MEAN_SQUARE] / drawn
        return super().figures(means, mui, power, linear) | {"efficiency": efficiency}

    def _aclr_db(self, spectrum: Tensor) -> Tensor:
        return air.aclr_db(spectrum, self.band)
