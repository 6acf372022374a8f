"""The flat iterations with a DFT around their step, as in docs/ofdm.md.

``z`` is ``[..., fft_size, Nt]``, with entries of at most ``1 / sqrt(Nt)``.
"""

import torch
from torch import Tensor

from cepfast.arguments.band import Band
from cepfast.arguments.schedule import scheduled
from cepfast.reference.admm import (
    LAMBDA_CAP,
    Iterate,
    capped_regularizer,
    into_disc,
    stagger,
    whitening_with,
)
from cepfast.reference.geometry import adjoint, energy, inner, multiply, unit
from cepfast.reference.phase_grid import into_hull, nearest_on_grid
from cepfast.reference.scaling import Scaled

# Multiples of ADMM's lambda. Neither projection lets the weakest directions be served in full.
DISC_DAMPING, GRID_DAMPING = 3, 8
DISC_RHO = 1.4  # the step on the disc: over-relaxed, as ADMM's is on easy problems
GRID_STEP, MOMENTUM = 1.3, 0.9  # with this momentum, a step over 1.36 would be unstable
PUSH = 0.2  # by how much the last iteration stretches z toward the corners of the hull


class Whitened:
    """The subcarriers of a task, whitened with one ``lambda`` that is ``damping`` times ADMM's."""

    def __init__(self, task: Scaled, band: Band, mu: float, damping: int) -> None:
        self.A, self.s, self.band, self.mu = task.A, task.s, band, mu
        # Each subcarrier of the task has a power of two of its own.
        norms, sigma = energy(self.A).double().clamp(min=1e-300).sqrt(), task.sigma.double()
        sizes = torch.where(norms > 1e-100, norms / sigma, 0).clamp(max=1e300)
        counts = scheduled(self.A).sum(-1, keepdim=True).expand_as(sizes)
        self.used = counts > 0  # a subcarrier with no user is an empty bin

        def mean(values: Tensor) -> Tensor:
            return values.mean(-2, keepdim=True) if values.dim() > 1 else values

        occupied = mean(self.used.double()).clamp(min=1 / len(band.bins))
        size, users = (mean(sizes) / occupied).clamp(min=1e-300), mean(counts.double()) / occupied
        cap = (
            LAMBDA_CAP * len(band.bins) * occupied / band.fft_size / size.clamp(1e-100, 1e100) ** 2
        )
        share = damping * capped_regularizer(self.A, users.clamp(min=1), torch.ones_like(size), cap)
        regularizer = (share * (size * sigma).clamp(max=1e100) ** 2).clamp(1e-20, 1e20)
        self.G = whitening_with(self.A, regularizer.to(task.sigma.dtype)).G

    def count_out_of_reach(self) -> int:
        """Subcarriers that need over twice their share of the power."""
        needs = inner(self.s, multiply(self.G, self.s))
        return int((needs > 2 / self.band.occupied).sum())

    def start(self) -> Tensor:
        return self.band.to_time(adjoint(self.A, multiply(self.G, self.s)))

    def correction(self, v: Tensor) -> Tensor:
        """``A^H G (A V - s)`` on the occupied bins and ``mu V`` on the rest, in time."""
        V = self.band.to_band(v)
        D = adjoint(self.A, multiply(self.G, multiply(self.A, V) - self.s))
        if not self.mu:
            return self.band.to_time(D)
        return self.band.to_time(D - self.mu * V * self.used) + self.mu * v


def on_circle(channel: Whitened, iterations: int) -> Tensor:
    now = Iterate.at(unit(stagger(channel.start()) if iterations else channel.start()))
    for _ in range(iterations):
        v = now.v()
        now = now.after(v, channel.correction(v), (-2, -1))
    return now.z


def in_disc(channel: Whitened, iterations: int) -> Tensor:
    z = v = into_disc(channel.start())
    for _ in range(iterations):
        t = v - DISC_RHO * channel.correction(v) + (2 - DISC_RHO) * (z - v)
        z = into_disc(t)
        v = 2 * z - t
    return z


def on_grid(channel: Whitened, iterations: int, phase_bits: int) -> Tensor:
    """Projected gradients with momentum, and a growing push toward the corners."""
    z = v = into_hull(stagger(channel.start()) if iterations else channel.start(), phase_bits)
    for k in range(1, iterations + 1):
        push = 1 + PUSH * (k / iterations) ** 2
        z, old = into_hull(push * (v - GRID_STEP * channel.correction(v)), phase_bits), z
        v = z + MOMENTUM * (z - old)
    return nearest_on_grid(z, phase_bits) * z.shape[-1] ** -0.5
