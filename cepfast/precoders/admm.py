"""The default precoder."""

from torch import Tensor

from cepfast.arguments.limits import iteration_count
from cepfast.arguments.problem import Problem
from cepfast.ops.launch import Settings
from cepfast.precoders.base import Precoder
from cepfast.reference.admm import admm, polish, whitening
from cepfast.reference.scaling import Scaled


class ADMM(Precoder):
    """ADMM on the whitened channel, then RMO-CG with exact steps. The default of ``precode``.

    Args:
        iterations: ADMM iterations, which do the work on hard channels.
        polish: RMO-CG iterations, which do it on easy ones.

    Gradients are native, and hold the steps of the polish constant.
    """

    _native_backward = _falls_back = True

    def __init__(self, iterations: int = 12, polish: int = 8) -> None:
        super().__init__()
        self.iterations = iteration_count("iterations", iterations)
        self.polish = iteration_count("polish", polish)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, polish={self.polish}"

    def _settings(self, problem: Problem) -> Settings:
        return {"solver": "admm", "iterations": self.iterations, "polish": self.polish}

    def _reference(self, task: Scaled, problem: Problem) -> Tensor:
        G, regularizer = whitening(task.A, task.sigma)
        z, p = admm(task.A, G, task.s, task.x0, self.iterations)
        target = task.s + regularizer * p if self.iterations else None
        return polish(task.A, G, task.s, z, target, task.x0, self.polish)
