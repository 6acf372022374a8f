"""Gray-labelled constellations with unit mean energy."""

import functools
import math

import torch
from torch import Tensor

from cepfast.arguments.modulations import BITS, is_psk, modulation_name


class Constellation:
    """``points[label]`` is the symbol whose bits, first bit highest, spell ``label``.

    QAM labels are those of 3GPP TS 38.211, as in Sionna.
    """

    def __init__(self, name: str) -> None:
        self.name, self.bits = name, BITS[name]
        labels = torch.arange(2**self.bits)
        if name == "8psk":
            angles = torch.empty(8, dtype=torch.float64)
            angles[labels ^ (labels >> 1)] = labels.double() * math.pi / 4
            self.points = torch.polar(torch.ones_like(angles), angles)
        else:
            signs = 1.0 - 2 * (labels[:, None] >> torch.arange(self.bits - 1, -1, -1) & 1).double()
            pairs = signs.view(-1, self.bits // 2, 2)  # bits alternate between the two axes
            levels = pairs[:, -1]
            for depth in range(1, self.bits // 2):
                levels = pairs[:, -1 - depth] * (2**depth - levels)
            self._half_spacing = math.sqrt(1.5 / (len(labels) - 1))
            self.points = torch.view_as_complex(levels.contiguous()) * self._half_spacing
        # The bit errors of deciding for each region when each label was sent.
        decided = self._region(self.points).argsort()
        wrong = labels[:, None] ^ decided
        self._bit_errors = sum(wrong >> bit & 1 for bit in range(self.bits)).byte()  # type: ignore[union-attr]

    def _region(self, y: Tensor) -> Tensor:
        """Which decision region each ``y`` lies in, numbered by position."""
        if self.name == "8psk":
            return (y.angle() * (4 / math.pi)).round_().int() % 8
        side = 2 ** (self.bits // 2)
        cells = torch.view_as_real(y) * (0.5 / self._half_spacing)
        cells = cells.add_(side / 2).floor_().clamp_(0, side - 1)
        return torch.add(cells[..., 1], cells[..., 0], alpha=side).int()

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        """Uniformly random labels."""
        return torch.randint(
            len(self.points), shape, generator=generator, dtype=torch.int32, device="cpu"
        )

    def bit_errors(self, labels: Tensor, y: Tensor) -> Tensor:
        """How many bits of each label the nearest point to ``y`` gets wrong."""
        index = self._region(y).add_(labels, alpha=len(self.points))
        table = self._bit_errors.to(y.device).flatten()
        return table.index_select(0, index.flatten()).view(index.shape)


def constellation(name: str) -> Constellation:
    return _cached(modulation_name(name))


@functools.cache
def _cached(name: str) -> Constellation:
    with torch.inference_mode(False), torch.device("cpu"):
        return Constellation(name)


def modulation_of(s: Tensor) -> str | None:
    """The smallest modulation that has all of ``s`` among its points. PSK may be turned."""
    values = s.flatten()[:4096].cpu().to(torch.complex128)
    for name in BITS:
        points = constellation(name).points
        if is_psk(name):
            points = points / points[0] * values[:1].sgn()
        if ((values[:, None] - points).abs().amin(1) < 1e-3).all():
            return name
    return None
