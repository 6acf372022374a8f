"""The flat iterations with a DFT around their step, as in docs/ofdm.md.

``z`` is ``[..., fft_size, Nt]``, with entries of at most ``1 / sqrt(Nt)``.
"""

import torch
from torch import Tensor

from cepfast.reference.admm import Iterate, capped_regularizer, into_disc, stagger, whitening_with
from cepfast.reference.geometry import adjoint, energy, inner, multiply, unit
from cepfast.reference.grid import into_hull, nearest_on_grid
from cepfast.reference.scaling import Scaled


def to_band(x: Tensor, bins: Tensor) -> Tensor:
    return torch.fft.fft(x, dim=-2, norm="ortho").index_select(-2, bins)


def to_time(X: Tensor, bins: Tensor, fft_size: int) -> Tensor:
    spectrum = X.new_zeros(*X.shape[:-2], fft_size, X.shape[-1]).index_copy(-2, bins, X)
    return torch.fft.ifft(spectrum, dim=-2, norm="ortho")


class Band:
    """The subcarriers of a task, whitened with one ``lambda`` that is ``damping`` times ADMM's."""

    def __init__(self, task: Scaled, bins: Tensor, fft_size: int, mu: float, damping: int) -> None:
        self.A, self.s, self.bins, self.fft_size, self.mu = task.A, task.s, bins, fft_size, mu
        # Each subcarrier of the task has a power of two of its own.
        norms, sigma = energy(self.A).double().clamp(min=1e-300).sqrt(), task.sigma.double()
        sizes = torch.where(norms > 1e-100, norms / sigma, 0).clamp(max=1e300)
        size = (sizes.mean(-2, keepdim=True) if sizes.dim() > 1 else sizes).clamp(min=1e-300)
        cap = 2 * len(bins) / fft_size / size.clamp(1e-100, 1e100) ** 2
        share = damping * capped_regularizer(self.A, torch.ones_like(size), cap)
        regularizer = (share * (size * sigma).clamp(max=1e100) ** 2).clamp(1e-20, 1e20)
        self.G = whitening_with(self.A, regularizer.to(task.sigma.dtype)).G

    def count_out_of_reach(self) -> int:
        """Subcarriers that need over twice their share of the power."""
        needs = inner(self.s, multiply(self.G, self.s))
        return int((needs > 2 * self.fft_size / len(self.bins)).sum())

    def start(self) -> Tensor:
        return to_time(adjoint(self.A, multiply(self.G, self.s)), self.bins, self.fft_size)

    def correction(self, v: Tensor) -> Tensor:
        """``A^H G (A V - s)`` on the occupied bins and ``mu V`` on the rest, in time."""
        V = to_band(v, self.bins)
        D = adjoint(self.A, multiply(self.G, multiply(self.A, V) - self.s))
        if not self.mu:
            return to_time(D, self.bins, self.fft_size)
        return to_time(D - self.mu * V, self.bins, self.fft_size) + self.mu * v


def on_circle(band: Band, iterations: int) -> Tensor:
    now = Iterate.at(unit(stagger(band.start()) if iterations else band.start()))
    for _ in range(iterations):
        v = now.v()
        now = now.after(v, band.correction(v), (-2, -1))
    return now.z


def in_disc(band: Band, iterations: int) -> Tensor:
    z = v = into_disc(band.start())
    for _ in range(iterations):
        t = v - 1.4 * band.correction(v) + 0.6 * (z - v)
        z = into_disc(t)
        v = 2 * z - t
    return z


def on_grid(band: Band, iterations: int, phase_bits: int) -> Tensor:
    """Projected gradients with momentum, and a growing push toward the corners."""
    z = v = into_hull(stagger(band.start()) if iterations else band.start(), phase_bits)
    for k in range(1, iterations + 1):
        push = 1 + 0.2 * (k / iterations) ** 2
        z, old = into_hull(push * (v - 1.3 * band.correction(v)), phase_bits), z
        v = z + 0.9 * (z - old)
    return nearest_on_grid(z, phase_bits) * z.shape[-1] ** -0.5
