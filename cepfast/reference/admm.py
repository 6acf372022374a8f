"""ADMM between the constant envelope and the vectors that deliver s."""

import torch
from torch import Tensor

from cepfast.reference.conjugate_gradient import rmo_cg
from cepfast.reference.geometry import adjoint, cost, energy, inner, matched_filter, multiply, unit

FIRST_RHO = 1.8  # later iterations take 1; a constant 1.2 is unstable


def into_disc(z: Tensor) -> Tensor:
    """The nearest point with ``|z_n| <= 1 / sqrt(Nt)``, the convex hull of the circle."""
    return z / (z.abs() * z.shape[-1] ** 0.5).clamp(min=1)


def stagger(z: Tensor) -> Tensor:
    """Turn each phase by a fixed amount of up to a quarter radian.

    With one user, or with real ``A`` and ``s``, the start has a symmetry that every iteration
    keeps, and that no good answer has.
    """
    n = torch.arange(z.shape[-1], device=z.device)
    return unit(z + 1j * (2 * (n * 39 % 64) - 63) / 256 * z)


def admm(A: Tensor, s: Tensor, z: Tensor | None, iterations: int, relaxed: bool = False) -> Tensor:
    """``relaxed`` solves the convex problem on the disc."""
    nearest = into_disc if relaxed else unit
    users = A.shape[-2]
    regularizer = energy(A).unsqueeze(-1) / (24 * users)
    regularizer = torch.where(regularizer > 0, regularizer, 1)
    identity = torch.eye(users, dtype=A.dtype, device=A.device)
    G, _ = torch.linalg.inv_ex(A @ A.mH + regularizer * identity)

    if z is None:
        z = unit(adjoint(A, multiply(G, s)))
        z = stagger(z) if iterations and not relaxed else z
    u = torch.zeros_like(z)
    for k in range(iterations):
        rho = 1 if k else FIRST_RHO
        v = z - u
        w = v - rho * adjoint(A, multiply(G, multiply(A, v) - s))
        z = nearest(w + u)
        u = u + w - z
    return z


def polish(A: Tensor, s: Tensor, z: Tensor, x0: Tensor | None, iterations: int) -> Tensor:
    """RMO-CG with exact steps, unless they lose to ``z`` or to the plain start.

    An exact step ignores the bend of the circle, and overshoots when much of ``s`` is out of reach.
    """
    if not iterations:
        return z
    x = rmo_cg(A, s, z, iterations, None)
    least, power = cost(A, s, x), inner(s, s)
    far = 16 * least > power
    for candidate in (z, matched_filter(A, s) if x0 is None else x0):
        f = cost(A, s, candidate)
        better = far & (f + 64 * torch.finfo(f.dtype).eps * (least + power) < least)
        x, least = torch.where(better, candidate, x), torch.where(better, f, least)
    return x
