"""Decides between the native kernels and the PyTorch reference."""

import functools

import torch
from numpy import ndarray
from torch import Tensor

from cepfast.arguments.arrays import Array
from cepfast.arguments.diagnosis import warn
from cepfast.arguments.limits import one_of
from cepfast.ops import extension


def has_kernels(backend: str, array: Array) -> bool:
    """Whether ``backend`` means the native kernels on the device of ``array``."""
    if (
        backend != "auto"
        and one_of("backend", backend, ("auto", "native", "reference")) != "native"
    ):
        return False
    return (
        type(array) is ndarray
        or array.is_cpu
        or array.is_meta
        or _serves(array.device.type, array.device.index or 0, backend == "native")
    )


def _serves(device_type: str, index: int, required: bool) -> bool:
    obstacle = extension.device_obstacle(device_type, index)
    if obstacle and required:
        raise RuntimeError(f'backend="native" cannot run: {obstacle}')
    if obstacle:
        _warn_once(f"running the much slower PyTorch reference, because {obstacle}")
    return not obstacle


# What torch.compiler.assume_constant_result does, without its import of torch._dynamo.
_serves._dynamo_marked_constant = True  # type: ignore[attr-defined]
_warn_once = functools.cache(warn)


def no_native_backward(what: str) -> RuntimeError:
    return RuntimeError(
        f'{what} has no native backward pass; leave backend="auto" to differentiate through its '
        "reference, or call it under torch.no_grad()"
    )


class _Undifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: object, result: Tensor, what: str, *inputs: Tensor | None) -> Tensor:
        ctx.what = what  # type: ignore[attr-defined]
        return result.clone()

    @staticmethod
    def backward(ctx: object, *_: Tensor) -> None:
        raise RuntimeError(
            f"{ctx.what} has no useful gradient; train without it, "  # type: ignore[attr-defined]
            "or detach its result"
        )


def refusing_gradients(result: Tensor, what: str, *inputs: Tensor | None) -> Tensor:
    """``result``, tied to ``inputs`` so that a backward pass raises and does not skip it."""
    return _Undifferentiable.apply(result, what, *inputs)
