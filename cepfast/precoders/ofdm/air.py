"""From the samples of OFDM symbols to what leaves the antennas, as in docs/guides/on-air.md."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cepfast.arguments.arrays import pieces
from cepfast.arguments.band import ADJACENT_SPACING, Band
from cepfast.files import pickles
from cepfast.precoders.ofdm.amplifier import Amplifier, amplified
from cepfast.precoders.ofdm.framing import Framing
from cepfast.reference.geometry import squares

MASK_DB = 45.0  # the least ACLR of a base station, in TS 38.104
# With this many, an amplifier's products up to the fifth order do not fold back into the band.
SAMPLES_PER_SUBCARRIER = 5
OVERLAP = 3  # segments over each sample. From 3 on, the squares of Hann's windows add up evenly
AT_ONCE = 2**18  # samples, so that the steps on them stay in cache


@dataclass(frozen=True)
class OnAir(pickles.Result):
    """What ``OFDM.on_air`` measures behind the amplifiers. Each figure is for one burst: ``[...]``.

    Attributes:
        aclr_db: the power in the band over that in the worse of the two adjacent channels.
        evm_db: the mean squared error of the symbols, once each user has undone its loss of gain.
        loss_db: that loss, in the mean over the users.
        papr_db: the peak power of any antenna over the mean of all.
        efficiency: of class B amplifiers, ``pi / 4 * mean|y|^2 / mean|y|``.
        spectrum: Welch's, summed over the antennas: ``[..., bins]``, one subcarrier apart and in
            DFT order. Its sum is the power of a symbol.
    """

    __module__ = "cepfast"  # a pickle then names the class by its public path

    aclr_db: Any
    evm_db: Any
    loss_db: Any
    papr_db: Any
    efficiency: Any
    spectrum: Any


class Radiated(NamedTuple):
    """A burst behind the amplifiers, whose limit is 1. The last three are over all antennas."""

    tones: Tensor  # the amplitude of each subcarrier: [..., symbols, S, Nt]
    spectrum: Tensor  # the mean power in each bin of each antenna: [..., bins]
    mean_square: Tensor
    mean_magnitude: Tensor
    peak_square: Tensor


@dataclass(frozen=True)
class Chain:
    """Interpolates symbols ideally, joins them and amplifies them."""

    band: Band
    framing: Framing
    amplifier: Any  # None for a perfect one
    numpy: bool = False  # whether it takes NumPy arrays

    @property
    def size(self) -> int:
        """Samples in an interpolated symbol. Some always lie between those that were precoded."""
        enough = math.ceil(SAMPLES_PER_SUBCARRIER * self.band.width / self.band.fft_size)
        return self.band.fft_size * max(enough, self.band.oversampling + 1)

    def radiate(self, u: Tensor) -> Radiated:
        """``u`` is ``[..., symbols, samples, Nt]``, over the limit."""
        size, antennas = self.size, u.shape[-1]
        places = (self.band.frequencies % size).to(u.device)
        tones, peaks = [], []
        spectrum = sums = u.real.new_zeros(())
        for y in self._sent(u.movedim(-1, -3), size):
            symbols = self.framing.split(y, u.shape[-3], size)
            tones.append(torch.fft.fft(symbols, norm="forward").index_select(-1, places))
            spectrum = spectrum + _welch(y, size).sum(-2)
            sizes = y.abs()
            peaks.append(sizes.amax((-2, -1)))
            sums = sums + torch.stack([sizes.square().mean(-1), sizes.mean(-1)]).sum(-1)
        square, magnitude = sums / antennas
        peak = torch.stack(peaks).amax(0).square()
        sent = torch.cat(tones, -3).movedim(-3, -1)
        return Radiated(sent, spectrum / antennas, square, magnitude, peak)

    def _sent(self, u: Tensor, size: int) -> Iterator[Tensor]:
        """``[..., some antennas, time]``. The caller's own amplifier gets all antennas at once."""
        step = max(1, AT_ONCE // (u[..., 0, :, 0].numel() * size))
        parts = (
            self.framing.joined(_interpolated(u[..., part, :, :], size))
            for part in pieces(u.shape[-3], step)
        )
        if self.amplifier is None:
            return parts
        if type(self.amplifier) is Amplifier:
            return map(self.amplifier, parts)
        whole = amplified(self.amplifier, torch.cat(list(parts), -2).mT, self.numpy)
        return iter(whole.mT.split(step, -2))


def _interpolated(u: Tensor, size: int) -> Tensor:
    U = torch.fft.fft(u, norm="forward")
    positive = (u.shape[-1] + 1) // 2
    between = U.new_zeros(*U.shape[:-1], size - u.shape[-1])
    return torch.fft.ifft(
        torch.cat([U[..., :positive], between, U[..., positive:]], -1), norm="forward"
    )


def _welch(y: Tensor, size: int) -> Tensor:
    """The segments go evenly round the looped burst, so that even a short one is weighed evenly."""
    total = y.shape[-1]
    count = math.ceil(OVERLAP * total / size)
    starts = torch.arange(count, device=y.device) * total // count
    places = (starts[:, None] + torch.arange(size, device=y.device)) % total
    hann = torch.hann_window(size, dtype=y.real.dtype, device=y.device)
    segments = y.index_select(-1, places.flatten()).unflatten(-1, (count, size))
    return squares(torch.fft.fft(segments * hann)).mean(-2) / (size * hann.square().sum())


def channels_beside(band: Band, spacing: float = ADJACENT_SPACING) -> Tensor:
    """The frequencies of the band from edge to edge, and of the channels below and above it."""
    own = int(band.frequencies.min()) + torch.arange(band.width, device="cpu")
    shift = max(round(spacing * band.width), band.width)
    return torch.stack([own, own - shift, own + shift])


def channel_powers(spectrum: Tensor, band: Band, spacing: float = ADJACENT_SPACING) -> Tensor:
    """The power in the band, and that in the worse adjacent channel: ``[2, ...]``."""
    powers = spectrum[..., channels_beside(band, spacing) % spectrum.shape[-1]].sum(-1)
    return torch.stack([powers[..., 0], powers[..., 1:].amax(-1)])


def aclr_db(spectrum: Tensor, band: Band, spacing: float = ADJACENT_SPACING) -> Tensor:
    own, leak = channel_powers(spectrum, band, spacing)
    return 10 * (own / leak).log10()


def mean_gains(y: Tensor, s: Tensor) -> Tensor:
    """The factor from ``s`` to ``y`` for each user of a burst, ``[..., symbols, S, Nu]``.

    It is 1 for a user who is sent nothing, or who hears nothing of it.
    """
    y, s = torch.broadcast_tensors(y, s)
    overlap, energy = (y * s.conj()).sum((-3, -2), True), squares(s).sum((-3, -2), True)
    heard = overlap != 0
    return overlap.where(heard, 1) / energy.where(heard, 1)
