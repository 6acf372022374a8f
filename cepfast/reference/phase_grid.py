"""The grid of ``2^phase_bits`` phases, and its convex hull."""

import math

import torch
from torch import Tensor

from cepfast.reference.geometry import phase


def nearest_on_grid(z: Tensor, phase_bits: int) -> Tensor:
    """The phase ``2 pi (i + 1/2) / 2^phase_bits`` that is nearest to that of ``z``."""
    spacing = 2 * math.pi / 2**phase_bits
    index = torch.floor(phase(z).angle() / spacing) % 2**phase_bits
    return torch.polar(torch.ones_like(index), (index + 0.5) * spacing)


def into_hull(z: Tensor, phase_bits: int) -> Tensor:
    """The nearest point of the polygon whose corners are the grid, at ``1 / sqrt(Nt)``."""
    half, amplitude = math.pi / 2**phase_bits, z.shape[-1] ** -0.5
    angle = (phase(z).angle() / (2 * half)).round() * (2 * half)
    normal = torch.polar(torch.ones_like(angle), angle)
    turned, side = z * normal.conj(), amplitude * math.sin(half)
    across = turned.real.clamp(max=amplitude * math.cos(half))
    return torch.complex(across, turned.imag.clamp(-side, side)) * normal
