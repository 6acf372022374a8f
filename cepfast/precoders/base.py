"""The call that all precoders share."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from cepfast.arguments.arrays import Array
from cepfast.arguments.limits import MAX_PHASE_BITS, whole_number
from cepfast.arguments.problem import Problem
from cepfast.files import pickles
from cepfast.ops import launch, library, routing
from cepfast.ops.launch import Settings
from cepfast.reference import scaling
from cepfast.reference.sequential import sequential

GRID_SWEEPS = 4


class Picklable(torch.nn.Module):
    """A public module whose pickle carries a format version."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("cepfast."):
            cls.__module__ = "cepfast"  # a pickle then names the class by its public path

    def _format_version(self) -> int:
        return 1

    def __getstate__(self) -> dict[str, Any]:
        return pickles.stamped(super().__getstate__(), self._format_version())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.opened(state, "precoder"))


class Precoder(Picklable):
    """A subclass names its kernel in ``_settings``, and gives its twin in ``_reference``."""

    _native_backward: ClassVar[bool] = False  # there is a kernel "<name>_backward" too
    _falls_back: ClassVar[bool] = False  # to its reference, for derivatives that kernel lacks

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
        arrays = {"s": s, "H": H, **self._weights()}
        if x0 is not None:
            arrays["x0"] = x0
        bits = (
            0 if phase_bits is None else whole_number("phase_bits", phase_bits, 1, MAX_PHASE_BITS)
        )
        problem = Problem(
            arrays, gain, power, None if backend == "reference" else launch.gate, bits
        )
        native = routing.has_kernels(backend, problem.arrays["H"])
        differentiate = not problem.direct and library.differentiating(problem.arrays.values())
        if not bits:
            return problem.returned(self._solve(problem, backend, native, differentiate))

        with torch.no_grad():
            x = self._solve_on_grid(problem, backend, native, False)
        if differentiate:
            x = routing.refusing_gradients(x, "phase_bits", *problem.arrays.values())
        return problem.returned(x)

    def _solve_on_grid(self, problem: Problem, backend: str, native: bool, _: bool, /) -> Array:
        """Round the free answer, and improve it on the grid."""
        problem = problem.starting_at(self._solve(problem, backend, native, False))
        if native:
            sweeps: Settings = {
                "solver": "sequential",
                "iterations": GRID_SWEEPS,
                "phase_bits": problem.phase_bits,
                "quiet": True,  # the solver has warned
            }
            return library.solve(problem, sweeps)
        task = scaling.scaled(problem, warn=False)
        x = sequential(task.A, task.s, task.start(), GRID_SWEEPS, problem.phase_bits)
        return scaling.finished(problem, task, x)

    def _solve(self, problem: Problem, backend: str, native: bool, differentiate: bool) -> Array:
        if native and not differentiate:
            return library.solve(problem, self._settings(problem))
        falls_back = self._falls_back and backend == "auto"
        if native and self._native_backward and not (falls_back and library.is_exotic()):
            x = library.solve(problem, self._settings(problem))
            if falls_back and not torch.compiler.is_compiling():
                library.offer_twin(x, problem, self._by_reference)
            return x
        if backend == "native":
            raise routing.no_native_backward(type(self).__name__)
        return self._by_reference(problem)

    def _by_reference(self, problem: Problem) -> Tensor:
        task = scaling.scaled(problem)
        return scaling.finished(problem, task, self._reference(task, problem))

    def _weights(self) -> dict[str, Tensor]:
        return {}

    def _settings(self, problem: Problem) -> Settings:
        raise NotImplementedError

    def _reference(self, task: scaling.Scaled, problem: Problem) -> Tensor:
        raise NotImplementedError
