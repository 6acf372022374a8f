"""Regularised zero forcing through the amplifiers that cepfast's precoders use.

For each channel and SNR it takes the regulariser and the drive that promise the fewest errors. The
promise is Bussgang's: an amplifier passes a share of a Gaussian input, and adds white distortion.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cepfast.arguments.band import Band
from cepfast.link.transmitters.fading import Arrival, Fading
from cepfast.link.transmitters.zero_forcing import precise_gram
from cepfast.reference.geometry import inverse, multiply, phase, squares
from cepfast.reference.phase_grid import nearest_on_grid

_FILTERINGS = 10
_LEVELS_DB = range(-20, 21)  # of an antenna's input over its limit, where the amplifier is measured
_DRIVES_DB = (-18, -14, -11.5, -10, -8.5, -7, -6, -5, -4, -3, -2, -1, 0, 1.5, 3, 5, 8, 14)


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
    margin: float  # the squared distance from a symbol to its nearest decision boundary
    estimation_error: float
    per_user: bool  # users may keep their own SNRs, and need not all get one

    def __call__(self, s: Tensor, fading: Fading) -> Iterator[Arrival]:
        H = fading.estimate
        gram = precise_gram(H, H)
        rows = fading.pooled(gram.diagonal(dim1=-2, dim2=-1).real) / H.shape[-1]
        mean = rows.mean(-1, keepdim=True).clamp(min=1e-300)
        evened = [mean.expand_as(rows), torch.where(rows > 0, rows, mean)][: 1 + self.per_user]
        for index, noise in enumerate(fading.noises):
            noises = noise + self.estimation_error * rows
            choices = (
                self._choice(fading, gram, powers, multiple, noises)
                for powers in evened
                for multiple in ((1.2, 4) if self.clips else (0.3, 1.2))
            )
            _, matrix, gain = functools.reduce(_better, choices)
            x = self._amplified(multiply(matrix, s)) * (self.band.occupied / H.shape[-1]) ** 0.5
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
    def _response(self) -> tuple[Tensor, Tensor]:
        """At each level, the amplitude that passes and the power of the distortion in the band."""
        generator = torch.Generator().manual_seed(0)
        shape = (len(self.band.bins), max(1, 2**14 // len(self.band.bins)))
        w = torch.randn(shape, generator=generator, dtype=torch.complex64, device="cpu")
        w /= w.abs().square().mean().sqrt()
        found = []
        for level in _LEVELS_DB if self.clips else (0,):
            x = self._amplified(10 ** (level / 20) * w)
            x = self.band.to_band(x) * self.band.occupied**0.5
            passed = (x * w.conj()).real.mean()
            found.append(torch.stack([passed, (x - passed * w).abs().square().mean()]))
        passed, distortion = torch.stack(found).T
        return passed, distortion

    def _at(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The same for inputs of these amplitudes, with the first over the amplitude."""
        passed, distortion = (table.to(levels) for table in self._response)
        if not self.clips:
            return passed / levels, distortion.expand_as(levels)
        place = (20 * levels.log10() - _LEVELS_DB[0]).clamp(0, len(_LEVELS_DB) - 1.001)
        below = place.long()
        passed, distortion = (
            torch.lerp(table[below], table[below + 1], place - below)
            for table in (passed, distortion)
        )
        return passed / levels.clamp(min=10 ** (_LEVELS_DB[0] / 20)), distortion

    def _choice(
        self, fading: Fading, gram: Tensor, powers: Tensor, multiple: float, noises: Tensor
    ) -> _Choice:
        """The best drive for one regulariser, with each row divided by the root of its power."""
        users, antennas = fading.H.shape[-2:]
        scales = powers.rsqrt()
        H = fading.estimate * scales.unsqueeze(-1)
        gram, noises = gram * scales.unsqueeze(-1) * scales.unsqueeze(-2), noises / powers
        typical = noises.log().mean(-1, keepdim=True).exp()
        if not self.clips:
            passed, scattered = (float(table) for table in self._response)
            typical = (typical + scattered) / passed**2
        identity = torch.eye(users, dtype=gram.dtype, device=gram.device)
        M = inverse(gram + (users * (multiple * typical + 1e-12)).unsqueeze(-1) * identity)
        W, F = (M @ H).conj(), squares(gram @ M)  # W has a row for each user's symbol

        inputs = fading.pooled(squares(W).sum(-2)).clamp(min=1e-200)
        size = inputs.mean(-1, keepdim=True)
        real = fading.H.real.dtype
        W = (W * size.rsqrt().unsqueeze(-1)).to(fading.H.dtype)
        H, inputs = H.to(W.dtype), (inputs / size).to(real).clamp(min=1e-20)
        drives = 10 ** (inputs.new_tensor(_DRIVES_DB if self.clips else (0,)) / 20)
        slopes, distortion = self._at(inputs.sqrt().unsqueeze(-1) * drives)
        slopes = slopes * drives  # [..., Nt, drive]

        # Each user gets zero forcing's signal at one slope, and the other slopes' as distortion.
        own = ((H * W).real @ slopes).clamp(min=1e-15)
        diagonal = F.diagonal(dim1=-2, dim2=-1).clamp(min=1e-200)
        others = ((F.sum(-1) - diagonal) / diagonal).clamp(0, 1e10).to(real).unsqueeze(-1)
        weights = inputs.unsqueeze(-1)
        uneven = (slopes - (slopes * weights).mean(-2, keepdim=True)).square() * weights
        stray = squares(H) @ (uneven + distortion) + antennas * noises.to(real).unsqueeze(-1)
        # Some of the distortion is steered like the signal: with one user, all of it.
        others = others + distortion.mean(-2, True) / (slopes**2 * weights).mean(-2, True) / users
        distances = 2 * self.margin / (others + stray / own / own)
        errors = torch.special.log_ndtr(-distances.sqrt()).flatten(2, -2).logsumexp(2)
        least, best = errors[:, 0].min(-1)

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
