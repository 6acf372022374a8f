"""Uncoded bit error rates with the noise integrated exactly, so that only symbols are sampled."""

import cmath
import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from cepfast.arguments.constellations import constellation
from cepfast.arguments.modulations import BITS


def bit_error_rate(modulation: str, s: Tensor, y: Tensor, deviation: Tensor) -> Tensor:
    """Per channel. ``s`` and ``y`` are ``[channels, vectors, Nu]``.

    ``deviation`` is that of the complex noise on ``y``.
    """
    tails = [(_tail(margin / deviation), cost) for margin, cost in _boundaries(modulation, s, y)]
    total = sum(tail * cost for tail, cost in tails)
    if modulation == "8psk":  # the third bit is right again when both of its lines are crossed
        total = total - 2 * tails[0][0] * tails[2][0]
    return total.mean((-2, -1)) / BITS[modulation]


class Sweep:
    """The same for many noise powers at once, to about a percent, from a histogram of margins.

    It leaves out the second-order term of 8-PSK.
    """

    _STEP, _HALF = 0.02, 1100

    def __init__(self, modulation: str, noises: Tensor) -> None:
        self._modulation, self._unit = modulation, float(noises.min()) ** 0.5
        margins = self._unit * (torch.arange(-self._HALF, self._HALF + 2) * self._STEP).sinh()
        self._tails = _tail(margins[:, None] / noises.sqrt()) / BITS[modulation]

    def __call__(self, s: Tensor, y: Tensor, gain: Tensor) -> Tensor:
        """``[channels, noises]``"""
        counts = torch.zeros(len(s), len(self._tails))
        for margin, cost in _boundaries(self._modulation, s, y):
            size = (margin * (gain / self._unit)).abs_()
            place = size.add_(size.square().add_(1).sqrt_()).log_().div_(self._STEP)
            place = place.clamp_(max=self._HALF).copysign_(margin).add_(self._HALF)
            below = place.floor()
            upper, index = (place - below) * cost, below.long().flatten(1)
            counts.scatter_add_(1, index, (cost - upper).flatten(1))
            counts[:, 1:].scatter_add_(1, index, upper.flatten(1))
        return counts @ self._tails / s[0].numel()


def _boundaries(modulation: str, s: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor | int]]:
    """For each decision line, how far ``y`` is on the side of ``s``, and the bits it costs."""
    if modulation == "8psk":
        for eighths in (1, 3, 5, 7):
            turn = cmath.exp(-1j * eighths * math.pi / 8)
            yield (y * turn).imag * (s * turn).imag.sign(), 1
        return
    edges, costs = _axis_of(modulation)
    for sent, found in ((s.real.contiguous(), y.real), (s.imag.contiguous(), y.imag)):
        level = torch.bucketize(sent, edges)
        for edge, cost in zip(edges, costs, strict=True):
            yield (edge - found) * (edge - sent).sign(), cost.take(level)


def _tail(margin: Tensor) -> Tensor:
    """The chance that a part of ``CN(0, 1)`` exceeds ``margin``, kept off subnormal numbers."""
    return margin.clamp(max=7).erfc_() / 2


@functools.cache
def _axis_of(modulation: str) -> tuple[Tensor, Tensor]:
    """The edges between a QAM axis's levels, and what passing each adds to the wrong bits."""
    levels = constellation(modulation).points.real.unique().float()
    gray = [i ^ i >> 1 for i in range(len(levels))]
    wrong = torch.tensor([[(a ^ b).bit_count() for b in gray] for a in gray]).float()
    edges = (levels[1:] + levels[:-1]) / 2
    return edges, (wrong.diff() * (edges - levels[:, None]).sign()).T.contiguous()
