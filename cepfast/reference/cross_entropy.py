"""Cross-entropy search, after Chen, Wen and Wong, with a wrapped normal phase on each antenna."""

import torch
from torch import Tensor

from cepfast.reference.geometry import cost, unit

FIRST_CONCENTRATION = 0.6  # |E exp(j phase)|: a spread of one radian


def cross_entropy(
    A: Tensor,
    s: Tensor,
    x: Tensor,
    iterations: int,
    samples: int,
    elites: int,
    smoothing: float,
    seed: int,
) -> Tensor:
    """All problems use the same random numbers, so that none depends on its place in a batch."""
    generator = torch.Generator().manual_seed(seed)
    antennas = x.shape[-1]
    A, s, best = A.unsqueeze(-3), s.unsqueeze(-2), x.unsqueeze(-2)
    least = cost(A, s, best)
    moment = FIRST_CONCENTRATION * antennas**0.5 * best
    for _ in range(iterations):
        spread = (-2 * moment.abs().clamp(1e-3, 1).log()).sqrt()
        noise = torch.randn(samples, antennas, generator=generator, device="cpu").to(spread)
        angles = moment.angle() + spread * noise
        draws = torch.complex(angles.cos(), angles.sin())
        costs, order = cost(A, s, draws * antennas**-0.5).topk(elites, -2, largest=False)
        elite = draws.take_along_dim(order, -2)
        moment = torch.lerp(moment, elite.mean(-2, keepdim=True), smoothing)
        best = torch.where(costs[..., :1, :] < least, unit(elite[..., :1, :]), best)
        least = torch.minimum(costs[..., :1, :], least)
    return best.squeeze(-2)
