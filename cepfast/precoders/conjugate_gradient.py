"""RMO-CG, the baseline of the CEPNet paper."""

from torch import Tensor

from cepfast.arguments.limits import iteration_count, one_of
from cepfast.arguments.problem import Problem
from cepfast.ops.launch import Settings
from cepfast.precoders.base import Precoder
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

    def _settings(self, problem: Problem) -> Settings:
        armijo = self.line_search == "armijo"
        return {"solver": "rmo_cg", "iterations": self.iterations, "armijo": armijo}

    def _reference(self, task: Scaled, problem: Problem) -> Tensor:
        first_step = task.unit_step if self.line_search == "armijo" else None
        return rmo_cg(task.A, task.s, task.start(), self.iterations, first_step)
