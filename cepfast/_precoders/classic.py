"""The precoders that need no training.

Each class sets ``__module__``, so that a pickle names it by its public path.
"""

import math

import torch
from torch import Tensor

from cepfast._arrays import pieces
from cepfast._limits import MAX_ITERATIONS, one_of, real_number, whole_number
from cepfast._precoders.base import Precoder, Weights
from cepfast._problem import Problem
from cepfast.ops import routing
from cepfast.ops.launch import Method, Solver
from cepfast.reference.admm import admm, polish
from cepfast.reference.conjugate_gradient import rmo_cg
from cepfast.reference.cross_entropy import cross_entropy
from cepfast.reference.scaling import Scaled
from cepfast.reference.sequential import sequential


def _iterations(name: str, value: int) -> int:
    return whole_number(name, value, 0, MAX_ITERATIONS)


class ADMM(Precoder):
    """ADMM on the whitened channel, then RMO-CG with exact steps. The default of ``precode``.

    Args:
        iterations: ADMM iterations, which do the work on hard channels.
        polish: RMO-CG iterations, which do it on easy ones.

    Gradients go through the PyTorch reference.
    """

    __module__ = "cepfast"

    def __init__(self, iterations: int = 12, polish: int = 8) -> None:
        super().__init__()
        self.iterations = _iterations("iterations", iterations)
        self.polish = _iterations("polish", polish)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, polish={self.polish}"

    def _solver(self, weights: Weights) -> Solver:
        return Method.ADMM, self.iterations, self.polish, 0

    def _reference(self, task: Scaled, weights: Weights) -> Tensor:
        z = admm(task.A, task.s, task.x0, self.iterations)
        return polish(task.A, task.s, z, task.x0, self.polish)


class RMOCG(Precoder):
    """Riemannian conjugate gradient on the circles of the antennas' phases.

    Args:
        iterations: steps to take.
        line_search: ``"armijo"`` halves from 1, as in the paper. ``"exact"`` minimises along the
            tangent, which costs the same and leaves less interference.

    Gradients hold the steps and the restarts constant.
    """

    __module__ = "cepfast"
    _native_backward = True

    def __init__(self, iterations: int = 20, line_search: str = "armijo") -> None:
        super().__init__()
        self.iterations = _iterations("iterations", iterations)
        self.line_search = one_of("line_search", line_search, ("armijo", "exact"))

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, line_search={self.line_search!r}"

    def _solver(self, weights: Weights) -> Solver:
        return (
            Method.ARMIJO if self.line_search == "armijo" else Method.EXACT,
            self.iterations,
            0,
            0,
        )

    def _reference(self, task: Scaled, weights: Weights) -> Tensor:
        first_step = task.unit_step if self.line_search == "armijo" else None
        return rmo_cg(task.A, task.s, task.start(), self.iterations, first_step)


class SequentialGD(Precoder):
    """Mohammed and Larsson's descent: each antenna in turn takes its best phase.

    Args:
        iterations: sweeps over the antennas.

    Gradients go through the PyTorch reference.
    """

    __module__ = "cepfast"

    def __init__(self, iterations: int = 20) -> None:
        super().__init__()
        self.iterations = _iterations("iterations", iterations)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"

    def _solver(self, weights: Weights) -> Solver:
        return Method.SEQUENTIAL, self.iterations, 0, 0

    def _reference(self, task: Scaled, weights: Weights) -> Tensor:
        return sequential(task.A, task.s, task.start(), self.iterations)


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

    __module__ = "cepfast"
    _native_names = ()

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
        self.iterations = _iterations("iterations", iterations)
        self.samples = whole_number("samples", samples, 1, 10_000)
        self.elite = real_number("elite", elite)
        self.smoothing = real_number("smoothing", smoothing)
        self.seed = whole_number("seed", seed, 0, 2**63 - 1)
        if not (0 < self.elite <= 1 and 0 < self.smoothing <= 1):
            raise ValueError(f"elite and smoothing must be in (0, 1], not {elite} and {smoothing}")

    def extra_repr(self) -> str:
        names = ("iterations", "samples", "elite", "smoothing", "seed")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _solve(
        self, problem: Problem, weights: Weights, backend: str, native: bool, differentiate: bool
    ) -> Tensor:
        if backend == "native":
            raise RuntimeError('CrossEntropy has no native kernel; leave backend="auto"')
        with torch.no_grad():
            x = super()._solve(problem, weights, backend, False, False)
        return routing.refusing_gradients(x, "CrossEntropy", *problem[:4]) if differentiate else x

    def _reference(self, task: Scaled, weights: Weights) -> Tensor:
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
