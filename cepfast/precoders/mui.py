"""The interference that a transmit vector leaves, and the least that any could."""

from typing import Any

import torch
from torch import Tensor

from cepfast.arguments.arrays import distinct
from cepfast.arguments.diagnosis import can_inspect, check_values
from cepfast.arguments.problem import Problem, checked
from cepfast.ops import library, routing
from cepfast.ops.launch import Method
from cepfast.reference import scaling
from cepfast.reference.admm import admm
from cepfast.reference.geometry import adjoint, inner, multiply, ratio

_RELAXATION_ITERATIONS = 300


def mui(s: Any, H: Any, x: Any, *, gain: Any = 1.0) -> Any:
    """The multiuser interference of each problem, ``|H x / gain - s|^2 / Nu``.

    Args:
        s: symbols, ``[..., Nu]``.
        H: channels, ``[..., Nu, Nt]``.
        x: transmit vectors, ``[..., Nt]``.
        gain: as given to the precoder.

    Returns:
        Linear values, ``[...]``. Over a set, quote ``10 log10`` of their mean.
    """
    if x is None:
        raise TypeError("x must be an array or a tensor, not None")
    problem = checked(s, H, gain, x0=x, x0_name="x")
    assert problem.x0 is not None
    residual = _received(problem, problem.x0) - problem.s
    result = inner(residual, residual).squeeze(-1) / residual.shape[-1]
    if can_inspect(result):
        # NaN or infinity in s, H or x reaches the result, so they are searched only if it has.
        suspects = (
            {} if result.isfinite().all() else {"s": problem.s, "H": problem.H, "x": problem.x0}
        )
        check_values(problem.shape[:-1], gain=problem.gain, **suspects)
    return problem.returned(result.expand(problem.shape[:-1]).contiguous())


def _received(problem: Problem, x: Tensor) -> Tensor:
    y = multiply(distinct(problem.H, 2), x)
    y = y if problem.scale == 1 else y * problem.scale
    return y if problem.gain is None else y / problem.gain


def mui_lower_bound(s: Any, H: Any, *, gain: Any = 1.0, power: float = 1.0) -> Any:
    """For each problem, an interference that no constant-envelope vector gets below.

    A bound near a solver's MUI shows that the target is out of reach and the solver is not to
    blame. For any ``r``, ``|A x - s|`` is at least ``(Re(r^H s) - |A^H r|_1 / sqrt(Nt)) / |r|``.
    This takes ``r`` from the convex relaxation and evaluates that in float64, so it is a proof
    whether or not the relaxation has converged.

    Args:
        s, H, gain, power: as for ``precode``.

    Returns:
        Linear values, ``[...]``, comparable with those of ``mui``.
    """
    problem = checked(s, H, gain, power)
    antennas = problem.shape[-1]
    with torch.no_grad():
        if routing.has_kernels("auto", problem.s):
            solver = (Method.RELAXATION, _RELAXATION_ITERATIONS, 0, 0)
            x = library.solve(problem._replace(amplitude=antennas**-0.5), solver)
        else:
            task = scaling.scaled(problem, warn=False)
            x = admm(task.A, task.s, None, _RELAXATION_ITERATIONS, relaxed=True)
    epsilon = torch.finfo(problem.s.dtype).eps
    return problem.returned(_dual_value(problem, x, epsilon).to(problem.s.real.dtype))


def _dual_value(problem: Problem, x: Tensor, epsilon: float) -> Tensor:
    s, H = problem.s.to(torch.complex128), distinct(problem.H, 2).to(torch.complex128)
    users, antennas = H.shape[-2:]
    rows = problem.scale if problem.gain is None else problem.scale / problem.gain.double()
    r = (s - rows * multiply(H, x.to(torch.complex128))).detach()
    r = r * ratio(1, r.abs().amax(-1, keepdim=True))
    reach = adjoint(H, rows * r).abs().sum(-1, keepdim=True) / antennas**0.5
    # Where the bound is tight, rounding in x or in `mui` must not put a solver under it.
    rounding = 8 * epsilon * ((r.abs() * s.abs()).sum(-1, keepdim=True) + reach)
    gap = (inner(r, s) - reach - rounding).clamp(min=0)
    return ratio(gap.square(), users * inner(r, r)).squeeze(-1)
