"""Regularised zero forcing through the amplifiers that cepfast's precoders use.

For each channel and SNR it takes the regulariser and the drive that promise the fewest errors. The
promise is Bussgang's: an amplifier passes a share of a Gaussian input, and adds white distortion.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from cepfast.arguments.band import Band
from cepfast.link.transmitters.fading import Arrival, Fading
from cepfast.link.transmitters.zero_forcing import precise_gram
from cepfast.precoders.ofdm.air import MASK_DB, Chain, channel_powers
from cepfast.precoders.ofdm.amplifier import Amplifier
from cepfast.reference.geometry import inverse, multiply, phase, squares
from cepfast.reference.phase_grid import nearest_on_grid

_FILTERINGS = 10  # of a clipped signal, each followed by another clipping
_DRIVES_DB = (-18, -14, -11.5, -10, -8.5, -7, -6, -5, -4, -3, -2, -1, 0, 1.5, 3, 5, 8, 14)
# A mask is a hard edge, and the best drive lies at it, so the steps are finer there.
_MASKED_DRIVES_DB = (-32, -28, *(step / 2 for step in range(-50, 7)), 5, 8)
# Signals are not quite white and Gaussian, so the promised drive is tried, and then these under it.
_FURTHER_DB = (0, 0.15, 0.3, 0.6, 1, 2, 4)
_PROBE = 2**14  # subcarriers of noise, on which the amplifier is measured


class _Choice(NamedTuple):
    errors: Tensor  # their logarithm, up to a constant
    matrix: Tensor  # from s to the amplifiers' inputs
    gain: Tensor


@dataclass(eq=False)
class Amplified:
    """``clips`` saturates at the constant envelope; the other kind keeps only the phases."""

    clips: bool
    phase_bits: int | None
    band: Band
    margins: list[float]  # for each user or all: squared, from a symbol to its nearest boundary
    estimation_error: float
    per_user: bool  # users may keep their own SNRs, and need not all get one
    chain: Chain | None = None  # that the signal goes on through, on the air
    masked: bool = False  # behind which a clipped signal must keep the mask

    def __call__(self, s: Tensor, fading: Fading) -> Iterator[Arrival]:
        H = fading.estimate
        self._antennas, self._device = H.shape[-1], H.device
        gram = precise_gram(H, H)
        rows = fading.pooled(gram.diagonal(dim1=-2, dim2=-1).real) / H.shape[-1]
        shares = fading.pooled(fading.served.double())
        mean = (
            (rows.mean(-1, keepdim=True) / shares.mean(-1, keepdim=True))
            .nan_to_num(1)
            .clamp(min=1e-300)
        )
        rows = rows / shares.clamp(min=1e-300)
        evened = [mean.expand_as(rows), torch.where(rows > 0, rows, mean)][: 1 + self.per_user]
        for index, noise in enumerate(fading.noises):
            noises = noise + self.estimation_error * rows
            choices = (
                self._choice(fading, gram, powers, multiple, noises)
                for powers in evened
                for multiple in ((1.2, 4) if self.clips else (0.3, 1.2))
            )
            _, matrix, gain = functools.reduce(_better, choices)
            w = multiply(matrix, s)
            x = (
                self._within_mask(self.chain, w)
                if self.chain and self.masked
                else self._amplified(w)
            )
            x = x * (self.band.occupied / H.shape[-1]) ** 0.5
            yield Arrival(x, fading.through(x) / gain, gain, [index])

    def _amplified(self, w: Tensor) -> Tensor:
        """What is sent, with a limit of 1, for an input whose power is the same per subcarrier."""
        x = self.band.to_time(w * self.band.occupied**-0.5)
        if not self.clips:
            return nearest_on_grid(x, self.phase_bits) if self.phase_bits else phase(x)
        x = _clipped(x)
        for _ in range(_FILTERINGS if self.band.occupied < 1 else 0):
            x = _clipped(self.band.to_time(self.band.to_band(x)))
        return x

    @functools.cached_property
    def _levels_db(self) -> range:
        """Of an antenna's input over its limit, where the amplifier is measured."""
        return range(-40 if self.chain else -20, 21) if self.clips else range(1)

    @functools.cached_property
    def _response(self) -> Tensor:
        """At each level: the amplitude that passes, and the powers of distortion and leakage."""
        band, chain = self.band, self.chain
        generator = torch.Generator().manual_seed(0)
        shape = (len(band.bins), max(1, _PROBE // len(band.bins)))
        w = torch.randn(shape, generator=generator, dtype=torch.complex64, device="cpu")
        w /= w.abs().square().mean().sqrt()
        found = []
        for level in self._levels_db:
            x = self._amplified(10 ** (level / 20) * w)
            if chain is None:
                x, leak = band.to_band(x) * band.occupied**0.5, torch.zeros(())
                passed = (x * w.conj()).real.mean()
            else:
                x, leak = self._on_air(chain, x)
                overlap = (x * w.conj()).mean()
                x, passed = x * overlap.sgn().conj(), overlap.abs()
            found.append(torch.stack([passed, (x - passed * w).abs().square().mean(), leak]))
        return torch.stack(found).T

    def _on_air(self, chain: Chain, x: Tensor) -> tuple[Tensor, Tensor]:
        """The columns of the probe go as symbols of a burst, the same from each antenna."""
        burst = x.T.unsqueeze(-1).to(self._device)
        if type(chain.amplifier) is not Amplifier:  # which may tell the antennas apart
            burst = burst.expand(-1, -1, self._antennas)
        sent = replace(chain, framing=chain.framing.shortest()).radiate(burst)
        leak = channel_powers(sent.spectrum, self.band)[1]
        return sent.tones[..., 0].T.cpu() * len(self.band.bins) ** 0.5, leak.cpu()

    def _at(self, levels: Tensor) -> tuple[Tensor, ...]:
        """The same for inputs of these amplitudes, with the first over the amplitude."""
        passed, distortion, leak = self._response.to(levels)
        if not self.clips:
            return passed / levels, distortion.expand_as(levels), leak.expand_as(levels)
        lowest, count = self._levels_db[0], len(self._levels_db)
        place = (20 * levels.log10() - lowest).clamp(0, count - 1.001)
        below = place.long()
        passed, distortion, leak = (
            torch.lerp(table[below], table[below + 1], place - below)
            for table in (passed, distortion, leak.clamp(min=1e-30).log())
        )
        return passed / levels.clamp(min=10 ** (lowest / 20)), distortion, leak.exp()

    @functools.cached_property
    def _most_leak(self) -> float:
        """Over the band's power. If the window alone breaks the mask, twice its leak may pass."""
        passed, _, leak = self._response[:, 0]
        mask, window = 10 ** (-MASK_DB / 10), float(leak / passed**2)
        return mask if window < 0.8 * mask else 2 * window

    def _within_mask(self, chain: Chain, w: Tensor) -> Tensor:
        chain = replace(chain, framing=chain.framing.shortest())
        for back_off_db in _FURTHER_DB:
            x = self._amplified(w * 10 ** (-back_off_db / 20))
            own, leak = channel_powers(chain.radiate(x).spectrum.sum(0), self.band)
            if leak <= self._most_leak * own:
                break
        return x

    def _choice(
        self, fading: Fading, gram: Tensor, powers: Tensor, multiple: float, noises: Tensor
    ) -> _Choice:
        """The best drive for one regulariser, with each row divided by the root of its power."""
        users, antennas = fading.users, fading.H.shape[-1]
        scales = powers.rsqrt()
        H = fading.estimate * scales.unsqueeze(-1)
        gram, noises = gram * scales.unsqueeze(-1) * scales.unsqueeze(-2), noises / powers
        typical = noises.log().mean(-1, keepdim=True).exp()
        if not self.clips:
            passed, scattered, _ = (float(table) for table in self._response)
            typical = (typical + scattered) / passed**2
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        M = inverse(gram + (users * (multiple * typical + 1e-12)).unsqueeze(-1) * identity)
        W, F = (M @ H).conj(), squares(gram @ M)  # W has a row for each user's symbol

        inputs = fading.pooled(squares(W).sum(-2)).clamp(min=1e-200)
        size = inputs.mean(-1, keepdim=True)
        real = fading.H.real.dtype
        W = (W * size.rsqrt().unsqueeze(-1)).to(fading.H.dtype)
        H, inputs = H.to(W.dtype), (inputs / size).to(real).clamp(min=1e-20)
        masked = self.masked
        drives_db = _MASKED_DRIVES_DB if masked else _DRIVES_DB if self.clips else (0,)
        drives = 10 ** (inputs.new_tensor(drives_db) / 20)
        slopes, distortion, leak = self._at(inputs.sqrt().unsqueeze(-1) * drives)
        slopes = slopes * drives  # [..., Nt, drive]

        # Each user gets zero forcing's signal at one slope, and the other slopes' as distortion.
        own = ((H * W).real @ slopes).clamp(min=1e-15)
        diagonal = F.diagonal(dim1=-2, dim2=-1).clamp(min=1e-200)
        others = ((F.sum(-1) - diagonal) / diagonal).clamp(0, 1e10).to(real).unsqueeze(-1)
        weights = inputs.unsqueeze(-1)
        uneven = (slopes - (slopes * weights).mean(-2, keepdim=True)).square() * weights
        stray = squares(H) @ (uneven + distortion) + antennas * noises.to(real).unsqueeze(-1)
        # Some of the distortion is steered like the signal: with one user, all of it.
        others = others + distortion.mean(-2, True) / (slopes**2 * weights).mean(
            -2, True
        ) / users.to(real).unsqueeze(-1)
        distances = others.new_tensor([[2 * margin] for margin in self.margins]) / (
            others + stray / own / own
        )
        errors = torch.special.log_ndtr(-distances.sqrt()).where(fading.served[..., None], -1e30)
        errors = errors.flatten(2, -2).logsumexp(2)
        errors = errors[:, 0]
        if masked:
            sent = (slopes**2 * weights + distortion).sum(-2)
            leaks = (leak.sum(-2) / sent)[:, 0, 0]
            most = leaks.amin(-1, keepdim=True).clamp(min=self._most_leak)
            errors = errors.masked_fill(leaks > most, torch.inf)
        least, best = errors.min(-1)

        best = best.view(-1, *[1] * (own.dim() - 1))
        own = own.gather(-1, best.expand(*own.shape[:-1], 1))[..., 0]
        gain = own * (powers * (1 - self.estimation_error) / antennas).sqrt()
        return _Choice(least, W.mT * drives[best], gain.clamp(1e-30, 1e30).to(real))


def _clipped(x: Tensor) -> Tensor:
    return x * squares(x).clamp_(min=1).rsqrt_()


def _better(one: _Choice, other: _Choice) -> _Choice:
    first = one.errors <= other.errors
    pairs = zip(one, other, strict=True)
    return _Choice(*(a.where(first.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs))
