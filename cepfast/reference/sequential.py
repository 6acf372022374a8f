"""Sweeps that set one antenna at a time, to any phase or to one on a grid."""

import torch
from torch import Tensor

from cepfast.reference.geometry import multiply, phase
from cepfast.reference.phase_grid import nearest_on_grid


def sequential(A: Tensor, s: Tensor, x: Tensor, sweeps: int, phase_bits: int = 0) -> Tensor:
    amplitude = x.shape[-1] ** -0.5

    def nearest(z: Tensor) -> Tensor:
        return amplitude * (nearest_on_grid(z, phase_bits) if phase_bits else phase(z))

    x = nearest(x)
    missing = s - multiply(A, x)
    entries, columns = list(x.split(1, -1)), A.unbind(-1)
    for _ in range(sweeps):
        for n, a in enumerate(columns):
            missing = missing + a * entries[n]  # s less the sum over the other antennas
            entries[n] = nearest((a.conj() * missing).sum(-1, keepdim=True))
            missing = missing - a * entries[n]
    return torch.cat(entries, -1)
