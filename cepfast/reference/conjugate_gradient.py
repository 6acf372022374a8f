"""Riemannian conjugate gradient, and CEPNet, which is the same with learned steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cepfast.reference.geometry import (
    adjoint,
    energy,
    inner,
    multiply,
    project,
    ratio,
    served,
    unit,
)

ROW_ENERGY = 64  # of the paper's channels, for which `normalize` changes nothing
SPECTRAL_SIZE = 300  # of those channels too, roughly


# W r, for the cost r^H W r.
Metric = Callable[[Tensor], Tensor]
# The step that a line search takes, from the exact one.
Search = Callable[[Tensor], Tensor]


def euclidean(r: Tensor) -> Tensor:
    return r


def gradient(A: Tensor, s: Tensor, x: Tensor, metric: Metric = euclidean) -> Tensor:
    return project(x, 2 * adjoint(A, metric(multiply(A, x) - s)))


def polak_ribiere(x: Tensor, g: Tensor, g_old: Tensor) -> Tensor:
    return ratio(inner(g, g - project(x, g_old)), inner(g_old, g_old))


def rounding_noise(A: Tensor, s: Tensor) -> Tensor:
    """The size of ``<g, g>`` below which ``g`` is only rounding error."""
    users, antennas = A.shape[-2:]
    size = energy(A)
    return (16 * torch.finfo(A.dtype).eps) ** 2 * size * (inner(s, s) + size / antennas) / users


def settled(noise: Tensor, g: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """``g`` and ``d``, held constant for autograd where the problem has converged."""
    if not d.requires_grad:
        return g, d
    live = inner(g.detach(), g.detach()) > noise
    return torch.where(live, g, g.detach()), torch.where(live, d, d.detach())


def rigid_where(condition: Tensor, x: Tensor, d: Tensor) -> Tensor:
    """``d``, with its coordinate on the tangent at ``x`` held constant for autograd."""
    coordinate = x.shape[-1] * (d * x.conj()).imag
    return torch.where(condition, 1j * coordinate.detach() * x, d)


def cepnet(
    A: Tensor, s: Tensor, x: Tensor, w_alpha: Tensor, w_beta: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """A unit for each weight, with the steps ``scale * w_alpha``; and where they have diverged."""
    g = gradient(A, s, x)
    d, noise = -g, rounding_noise(A.detach(), s.detach())
    last = least = inner(g.detach(), g.detach())
    for k in range(len(w_alpha)):
        if k:
            g, g_old = gradient(A, s, x), g
            d = -g + w_beta[k - 1] * polak_ribiere(x, g, g_old) * project(x, d)
            g, d = settled(noise, g, d)
            last = inner(g.detach(), g.detach()).nan_to_num(torch.inf, torch.inf)
            least = torch.minimum(last, least)
        x = unit(x + scale * w_alpha[k] * d)
    harmless = 8e-4 * energy(A) / served(A) * inner(s, s)
    return x, (last > 2 * least) & (last > harmless)


def normalizing_scale(A: Tensor) -> Tensor:
    return ratio(ROW_ENERGY * served(A), energy(A))


def spectral_scale(A: Tensor) -> Tensor:
    """Over a smooth bound on the largest eigenvalue of ``A A^H``, which sets a safe step."""
    gram = A @ A.mH
    fourth = energy(gram @ gram)
    return torch.where(fourth > 0, SPECTRAL_SIZE * torch.where(fourth > 0, fourth, 1) ** -0.25, 0)


def rmo_cg(
    A: Tensor,
    s: Tensor,
    x: Tensor,
    iterations: int,
    search: Search | None,
    metric: Metric = euclidean,
    size: Tensor | float = 1,
    longest: Tensor | None = None,
) -> Tensor:
    """With the steps of ``search``, or exact steps without one.

    ``size`` is roughly that of ``metric``. To autograd, a step over ``longest`` is a fixed turn.
    """
    g = gradient(A, s, x, metric)
    d, noise = -g, size**2 * rounding_noise(A.detach(), s.detach())
    for k in range(iterations):
        if k:
            g, g_old = gradient(A, s, x, metric), g
            d = -g + polak_ribiere(x, g, g_old) * project(x, d)
            # Restart unless d descends. Past convergence beta is noise and can double d again
            # and again, so restart too once g is lost in the rounding of d.
            lost = torch.finfo(d.dtype).eps * d
            d = torch.where((inner(g, d) < 0) & (inner(lost, lost) < inner(g, g)), d, -g)
            g, d = settled(noise, g, d)
        # Armijo's search has no derivative, so gradients hold all steps constant.
        alpha = exact_step(A.detach(), g.detach(), d.detach(), metric)
        alpha = search(alpha) if search else alpha
        x = unit(x + alpha * (d if longest is None else rigid_where(alpha > longest, x, d)))
    return x


def exact_step(A: Tensor, g: Tensor, d: Tensor, metric: Metric) -> Tensor:
    """The minimiser of ``f(x + alpha d) - f(x) = alpha <g, d> + alpha^2 |A d|^2``."""
    Ad = multiply(A, d)
    return ratio(-inner(g, d), 2 * inner(Ad, metric(Ad).detach()))


def armijo(sigma: Tensor, slope: float, shrink: float) -> Search:
    """The first of the steps 1, ``shrink``, ``shrink^2``, ... that passes Armijo's test.

    Those are steps on the caller's problem, of which this one is ``sigma`` times the size.
    """
    first, log_first = 1 / sigma / sigma, -2 * sigma.double().log()

    def search(exact: Tensor) -> Tensor:
        longest = 2 * (1 - slope) * exact  # up to which the test holds
        if shrink == 0.5:  # which needs no rounded logarithm
            step = ratio(longest, 2 * torch.frexp(longest)[0])
        else:
            times = (longest.double().log() - log_first) / math.log(shrink)
            step = (log_first + times.ceil() * math.log(shrink)).exp()
        return torch.minimum(step.to(exact.dtype), first)

    return search
