"""The ops ``cepfast::solve`` and ``cepfast::solve_backward``, and their place in autograd."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from cepfast.arguments.arrays import Array
from cepfast.arguments.limits import MAX_TAPE
from cepfast.arguments.problem import Problem
from cepfast.ops import gradients, launch
from cepfast.ops.launch import Settings

# An op takes its tensors in this order, and the settings by keyword.
INPUTS = ("s", "H", "gain", "x0", "w_alpha", "w_beta")
_TENSORS = ", ".join(f"Tensor? {name}" for name in INPUTS)
_SETTINGS = ", ".join(
    f"{kind.__name__} {name}={kind()!r}" for name, kind in Settings.__annotations__.items()
)
_USE_REFERENCE = 'pass backend="reference", which is plain PyTorch'


def _named(tensors: Sequence[Tensor | None]) -> dict[str, Tensor]:
    return {name: t for name, t in zip(INPUTS, tensors, strict=True) if t is not None}


def _solve(shape: list[int], *tensors: Tensor | None, **settings: Any) -> Tensor:
    return launch.forward(launch.resolved(_named(tensors)), cast(Settings, settings), tuple(shape))


def _solve_backward(
    v_x: Tensor, wanted: list[bool], *tensors: Tensor | None, **settings: Any
) -> list[Tensor]:
    names = [name for name, want in zip(INPUTS, wanted, strict=True) if want]
    found = gradients.backward(v_x, _named(tensors), cast(Settings, settings), names)
    return [found[name] for name in names]


# torch.library.register_fake would do the same, after importing torch._dynamo for a second.
def _solve_meta(shape: list[int], s: Tensor, *_: Tensor | None, **__: Any) -> Tensor:
    return s.new_empty(shape)


def _solve_backward_meta(v_x: Tensor, wanted: list[bool], *tensors: Any, **_: Any) -> list[Tensor]:
    return [t.new_empty(t.shape) for t, want in zip(tensors, wanted, strict=True) if want]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: Settings, shape: list[int], *tensors: Any) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.settings = settings
        with torch._C._AutoDispatchBelowAutograd():
            return torch.ops.cepfast.solve(shape, *tensors, **settings)

    @staticmethod
    def backward(ctx: Any, v_x: Tensor) -> tuple[Tensor | None, ...]:
        if hasattr(ctx, "twin") and (torch.is_grad_enabled() or _is_batched(v_x)):
            return None, None, *_through_twin(ctx, v_x)
        iterations = ctx.settings.get("iterations", 0) + ctx.settings.get("polish", 0)
        if iterations * v_x.shape[-1] > MAX_TAPE:
            raise ValueError(
                f"a backward pass through {iterations:,} iterations and {v_x.shape[-1]} antennas "
                f"is past the limit of {MAX_TAPE:,} for their product; use fewer iterations"
            )
        wanted = list(ctx.needs_input_grad[-len(INPUTS) :])
        found = iter(
            torch.ops.cepfast.solve_backward(v_x, wanted, *ctx.saved_tensors, **ctx.settings)
        )
        return tuple(next(found) if want else None for want in ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        raise RuntimeError(f"the native kernels have no forward-mode derivative; {_USE_REFERENCE}")


def _is_batched(v_x: Tensor) -> bool:
    return is_transformed() or torch._C._functorch.is_legacy_batchedtensor(v_x)


def _through_twin(ctx: Any, v_x: Tensor) -> list[Tensor | None]:
    wanted, nested = ctx.needs_input_grad[-len(INPUTS) :], torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, because one input may have been computed from another.
        tensors = [None if t is None else t.view_as(t) for t in ctx.saved_tensors]
        x = ctx.twin(_named(tensors))
    leaves = [t for t, want in zip(tensors, wanted, strict=True) if want and t is not None]
    found = iter(torch.autograd.grad(x, leaves, v_x, create_graph=nested, allow_unused=True))
    return [next(found) if want else None for want in wanted]


def offer_twin(x: Tensor, problem: Problem, reference: Callable[[Problem], Tensor]) -> None:
    """Let the backward pass of ``x`` go through ``reference``, if it is itself differentiated."""

    if hasattr(x.grad_fn, "settings"):
        bare = problem.with_arrays({})  # the graph decides how long they live
        x.grad_fn.twin = lambda tensors: reference(bare.with_arrays(tensors))  # type: ignore[union-attr]


class _SolveBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: Settings, *arguments: Any) -> tuple[Tensor, ...]:
        with torch._C._AutoDispatchBelowAutograd():
            return tuple(torch.ops.cepfast.solve_backward(*arguments, **settings))

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise RuntimeError(f"the native kernels have no second derivative; {_USE_REFERENCE}")

    jvp = backward


_library = torch.library.Library("cepfast", "DEF")


def define(name: str, arguments: str, result: str, kernel: Any, meta: Any, autograd: Any) -> None:
    """Register an op that takes ``arguments``, and then the settings."""
    _library.define(f"{name}({arguments}, *, {_SETTINGS}) -> {result}")
    # The dispatcher would resolve a lazy conjugate by copying out its expanded axes.
    as_it_is = dict.fromkeys(("Conjugate", "Negative"), torch.library.fallthrough_kernel)
    functions = {"CPU": kernel, "CUDA": kernel, "Meta": meta, "Autograd": autograd, **as_it_is}
    for key, function in functions.items():
        _library.impl(name, function, key)


define(
    "solve",
    f"SymInt[] shape, {_TENSORS}",
    "Tensor",
    _solve,
    _solve_meta,
    lambda *arguments, **settings: _Solve.apply(settings, *arguments),
)
define(
    "solve_backward",
    f"Tensor v_x, bool[] wanted, {_TENSORS}",
    "Tensor[]",
    _solve_backward,
    _solve_backward_meta,
    lambda *arguments, **settings: list(_SolveBackward.apply(settings, *arguments)),
)


def differentiating(tensors: Collection[Tensor]) -> bool:
    """Whether autograd follows a call on these tensors, in either mode."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    )


def solve(problem: Problem, settings: Settings) -> Array:
    """Run a native solver: through the dispatcher only if something needs to see the call.

    ``settings`` gets the problem's own added to it.
    """
    settings["scale"], settings["amplitude"] = problem.scale, problem.amplitude
    if problem.direct:
        return launch.forward(problem.arrays, settings, problem.shape)
    if is_transformed():
        raise RuntimeError(f"the native kernels do not work under torch.func; {_USE_REFERENCE}")
    return torch.ops.cepfast.solve(
        problem.shape, *[problem.arrays.get(n) for n in INPUTS], **settings
    )


def is_transformed() -> bool:
    """Whether this runs under ``torch.func``."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_exotic() -> bool:
    """Whether derivatives are taken in a way that the kernels cannot follow."""
    return is_transformed() or forward_ad._current_level >= 0
