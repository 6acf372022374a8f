"""The call that all precoders share."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from cepfast.arguments.limits import MAX_PHASE_BITS, whole_number
from cepfast.arguments.problem import Problem, checked
from cepfast.files import pickles
from cepfast.ops import library, routing, shortcut
from cepfast.ops.launch import Method, Solver
from cepfast.reference import scaling
from cepfast.reference.sequential import sequential

GRID_SWEEPS = 4

Weights = tuple[Tensor, Tensor] | tuple[None, None]


class Precoder(torch.nn.Module):
    """A subclass names its kernel in ``_solver`` and gives the kernel's twin in ``_reference``."""

    _native_names: ClassVar[tuple[str, ...]] = ("auto", "native")  # back ends that mean its kernel
    _native_backward: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("cepfast."):
            cls.__module__ = "cepfast"  # a pickle then names the class by its public path

    @classmethod
    def _by_name(cls) -> "Precoder":
        """The precoder that this class's name in the registry stands for."""
        return cls()

    def forward(
        self,
        s: Any,
        H: Any,
        *,
        gain: Any = 1.0,
        power: float = 1.0,
        x0: Any = None,
        phase_bits: int | None = None,
        backend: str = "auto",
    ) -> Any:
        """Find the transmit vectors. The arguments are those of :func:`cepfast.precode`."""
        weights = None
        if x0 is phase_bits is None and backend in self._native_names:
            shape = shortcut.shape_of_x(s, H, gain, power)
            if shape is not None:
                weights = w_alpha, w_beta = self._weights(s, shape[-1])
                solver = self._solver(weights)
                x = shortcut.solve(s, H, gain, power, shape, solver, w_alpha, w_beta)
                if x is not None:
                    return x

        problem = checked(s, H, gain, power, x0)
        native = routing.has_kernels(backend, problem.s)
        weights = weights or self._weights(problem.s, problem.shape[-1])
        differentiate = library.differentiating(problem, *weights)
        if phase_bits is None:
            return problem.returned(self._solve(problem, weights, backend, native, differentiate))

        phase_bits = whole_number("phase_bits", phase_bits, 1, MAX_PHASE_BITS)
        with torch.no_grad():
            x = self._solve(problem, weights, backend, native, False)
            x = _on_grid(problem._replace(x0=x), phase_bits, native)
        if differentiate:
            x = routing.refusing_gradients(x, "phase_bits", *problem[:4], *weights)
        return problem.returned(x)

    def _solve(
        self, problem: Problem, weights: Weights, backend: str, native: bool, differentiate: bool
    ) -> Tensor:
        if native and (self._native_backward or not differentiate):
            return library.solve(
                problem, self._solver(weights), weights[0], weights[1], differentiate
            )
        if backend == "native":
            raise RuntimeError(
                f'{type(self).__name__} has no native backward pass; leave backend="auto" to '
                "differentiate through its reference, or call it under torch.no_grad()"
            )
        task = scaling.scaled(problem)
        return scaling.finished(problem, task, self._reference(task, weights))

    def _weights(self, s: Tensor, antennas: int) -> Weights:
        return None, None

    def _solver(self, weights: Weights) -> Solver:
        raise NotImplementedError

    def _reference(self, task: scaling.Scaled, weights: Weights) -> Tensor:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return pickles.stamped(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.opened(state, "precoder"))


def _on_grid(problem: Problem, phase_bits: int, native: bool) -> Tensor:
    """Round ``problem.x0`` to the grid, and improve it there."""
    if native:
        return library.solve(problem, (Method.SEQUENTIAL, GRID_SWEEPS, 0, phase_bits))
    task = scaling.scaled(problem, warn=False)
    x = sequential(task.A, task.s, task.start(), GRID_SWEEPS, phase_bits)
    return scaling.finished(problem, task, x)
