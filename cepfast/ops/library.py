"""The ops ``cepfast::solve`` and ``cepfast::solve_backward``, and their place in autograd."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from cepfast.arguments.limits import MAX_TAPE
from cepfast.arguments.problem import Problem
from cepfast.ops import launch

_USE_REFERENCE = 'pass backend="reference", which is plain PyTorch'
_PROBLEM = (
    "Tensor s, Tensor H, Tensor? gain, Tensor? x0, Tensor? w_alpha, Tensor? w_beta, "
    "int[] solver, float scale, float amplitude"
)

_library = torch.library.Library("cepfast", "DEF")
_library.define(f"solve({_PROBLEM}, SymInt[] shape) -> Tensor")
_library.define(f"solve_backward(Tensor v_x, {_PROBLEM}, bool[] wanted) -> Tensor[]")
for _key in ("CPU", "CUDA"):
    _library.impl("solve", launch.forward, _key)
    _library.impl("solve_backward", launch.backward, _key)


# torch.library.register_fake would do the same, after importing torch._dynamo for a second.
def _solve_meta(s: Tensor, *arguments: Any) -> Tensor:
    return s.new_empty(arguments[-1])


def _solve_backward_meta(v_x: Tensor, *arguments: Any) -> list[Tensor]:
    inputs = zip(arguments[:6], arguments[-1], strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, wanted in inputs if wanted]


_library.impl("solve", _solve_meta, "Meta")
_library.impl("solve_backward", _solve_backward_meta, "Meta")
# The dispatcher would resolve a lazy conjugate by copying out its expanded axes.
for _name in ("solve", "solve_backward"):
    for _key in ("Conjugate", "Negative"):
        _library.impl(_name, torch.library.fallthrough_kernel, _key)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        ctx.save_for_backward(*arguments[:6])
        ctx.settings = arguments[6:9]
        with torch._C._AutoDispatchBelowAutograd():
            return torch.ops.cepfast.solve(*arguments)

    @staticmethod
    def backward(ctx: Any, v_x: Tensor) -> tuple[Tensor | None, ...]:
        method, iterations, *_ = ctx.settings[0]
        if method > launch.Method.EXACT:
            raise RuntimeError(f"this method has no native backward pass; {_USE_REFERENCE}")
        if iterations * v_x.shape[-1] > MAX_TAPE:
            raise ValueError(
                f"a backward pass through {iterations:,} iterations and {v_x.shape[-1]} antennas "
                f"is past the limit of {MAX_TAPE:,} for their product; use fewer iterations"
            )
        wanted = list(ctx.needs_input_grad[:6])
        found = iter(
            torch.ops.cepfast.solve_backward(v_x, *ctx.saved_tensors, *ctx.settings, wanted)
        )
        return tuple(next(found) if want else None for want in ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        raise RuntimeError(f"the native kernels have no forward-mode derivative; {_USE_REFERENCE}")


class _SolveBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        with torch._C._AutoDispatchBelowAutograd():
            return tuple(torch.ops.cepfast.solve_backward(*arguments))

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise RuntimeError(f"the native kernels have no second derivative; {_USE_REFERENCE}")

    jvp = backward


_library.impl("solve", _Solve.apply, "Autograd")
_library.impl("solve_backward", lambda *inputs: list(_SolveBackward.apply(*inputs)), "Autograd")


def differentiating(problem: Problem, w_alpha: Tensor | None, w_beta: Tensor | None) -> bool:
    """Whether autograd follows this call, in either mode."""
    if problem.numpy:
        return False
    tensors = (problem.s, problem.H, problem.gain, problem.x0, w_alpha, w_beta)
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor is not None and tensor.requires_grad:
                return True
    return forward_ad._current_level >= 0 and any(
        tensor is not None and forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def solve(
    problem: Problem,
    solver: launch.Solver,
    w_alpha: Tensor | None = None,
    w_beta: Tensor | None = None,
    differentiate: bool = False,
) -> Tensor:
    """Run a native solver: through the dispatcher only if something needs to see the call."""
    s, H, gain, x0, scale, amplitude, shape, _ = problem
    call: Any = torch.ops.cepfast.solve
    if not torch.compiler.is_compiling():
        if torch._C._are_functorch_transforms_active():
            raise RuntimeError(f"the native kernels do not work under torch.func; {_USE_REFERENCE}")
        if (
            type(s) is type(H) is Tensor
            and not (differentiate or s.is_meta)
            and not (torch._C._len_torch_dispatch_stack() or torch._C._is_tracing())
        ):
            call = launch.forward
    return call(s, H, gain, x0, w_alpha, w_beta, solver, scale, amplitude, shape)
