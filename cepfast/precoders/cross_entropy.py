"""Cross-entropy search, which has no kernel."""

import math

import torch
from torch import Tensor

from cepfast.arguments.arrays import pieces
from cepfast.arguments.limits import iteration_count, real_number, whole_number
from cepfast.arguments.problem import Problem
from cepfast.ops import routing
from cepfast.precoders.base import Precoder
from cepfast.reference.cross_entropy import cross_entropy
from cepfast.reference.scaling import Scaled


class CrossEntropy(Precoder):
    """Random search that refits its distribution to the best draws: a slow baseline.

    It runs in PyTorch and has no gradient. The defaults are ours, not its authors'.

    Args:
        iterations: rounds of drawing and refitting.
        samples: phase vectors drawn in a round.
        elite: the share of them that the distribution is refitted to.
        smoothing: the weight of the new fit against the old one.
        seed: every call with one seed draws the same numbers.
    """

    def __init__(
        self,
        iterations: int = 60,
        *,
        samples: int = 200,
        elite: float = 0.1,
        smoothing: float = 0.8,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.iterations = iteration_count("iterations", iterations)
        self.samples = whole_number("samples", samples, 1, 10_000)
        self.elite = real_number("elite", elite)
        self.smoothing = real_number("smoothing", smoothing)
        self.seed = whole_number("seed", seed, 0, 2**63 - 1)
        if not (0 < self.elite <= 1 and 0 < self.smoothing <= 1):
            raise ValueError(
                f"elite and smoothing must be in (0, 1], not {self.elite} and {self.smoothing}"
            )

    def extra_repr(self) -> str:
        names = ("iterations", "samples", "elite", "smoothing", "seed")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _solve(self, problem: Problem, backend: str, native: bool, differentiate: bool) -> Tensor:
        if backend == "native":
            raise RuntimeError('CrossEntropy has no native kernel; leave backend="auto"')
        with torch.no_grad():
            x = super()._solve(problem, backend, False, False)
        inputs = problem.arrays.values()
        return routing.refusing_gradients(x, "CrossEntropy", *inputs) if differentiate else x

    def _reference(self, task: Scaled, problem: Problem) -> Tensor:
        start = task.start()
        *batch, antennas = start.shape
        A = task.A.flatten(0, -3) if task.A.dim() > 2 else task.A.unsqueeze(0)
        channel = torch.arange(len(A), device=A.device).view(task.A.shape[:-2])
        channel = channel.expand(batch).flatten()
        s, x = task.s.reshape(-1, A.shape[-2]), start.reshape(-1, antennas).clone()
        elites = math.ceil(self.elite * self.samples)
        options = (self.iterations, self.samples, elites, self.smoothing, self.seed)
        # Each problem holds all its draws at once, so only a few are solved together.
        for part in pieces(len(x), max(1, 2**19 // ((self.samples + A.shape[-2]) * antennas))):
            x[part] = cross_entropy(A[channel[part]], s[part], x[part], *options)
        return x.view(start.shape)
