"""RMO-CG, the baseline of the CEPNet paper."""

from torch import Tensor

from cepfast.arguments.limits import iteration_count, one_of
from cepfast.ops.launch import Method, Solver
from cepfast.precoders.base import Precoder, Weights
from cepfast.reference.conjugate_gradient import rmo_cg
from cepfast.reference.scaling import Scaled


class RMOCG(Precoder):
    """Riemannian conjugate gradient on the circles of the antennas' phases.

    Args:
        iterations: steps to take.
        line_search: ``"armijo"`` halves from 1, as in the paper. ``"exact"`` minimises along the
            tangent, which costs the same and leaves less interference.

    Gradients hold the steps and the restarts constant.
    """

    _native_backward = True

    def __init__(self, iterations: int = 20, line_search: str = "armijo") -> None:
        super().__init__()
        self.iterations = iteration_count("iterations", iterations)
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
