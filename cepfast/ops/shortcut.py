"""A short way to the kernels for a lone problem, which takes less time to solve than to check.

It only recognises a call that is plainly in order. Anything else, and anything that the kernel
reports, takes the general way, which alone raises and warns.
"""

from math import inf, sqrt
from typing import Any

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch.autograd import forward_ad
from torch.compiler import is_compiling

from cepfast.arguments.limits import MAX_ANTENNAS, MAX_USERS
from cepfast.ops.extension import load
from cepfast.ops.launch import Solver

_IS_WIDE = {torch.complex64: False, torch.complex128: True}
_MOST_ENTRIES = 8192  # of H; past that, the general way's cost is lost in the kernel's


def shape_of_x(s: Any, H: Any, gain: Any, power: Any) -> tuple[int, ...] | None:
    """``None`` unless these are small, plain CPU tensors with one batch, and nothing is tracing."""
    if (
        is_compiling()
        or not (type(s) is type(H) is Tensor and type(gain) is type(power) is float)
        or not (0 < gain < inf and 0 < power < inf)
        or s.dtype is not H.dtype
        or s.dtype not in _IS_WIDE
        or not (s.is_cpu and H.is_cpu and s.layout is H.layout is torch.strided)
        or s.requires_grad
        or H.requires_grad
        or not 0 < H.numel() <= _MOST_ENTRIES
        or s.is_conj()
        or H.is_conj()
        or s.is_neg()
        or H.is_neg()
        or forward_ad._current_level >= 0
        or _len_torch_dispatch_stack()
        or _are_functorch_transforms_active()
        or _is_tracing()
    ):
        return None
    sizes, matrix = tuple(s.shape), tuple(H.shape)
    if not sizes or sizes != matrix[:-1] or sizes[-1] > MAX_USERS or matrix[-1] > MAX_ANTENNAS:
        return None
    return (*sizes[:-1], matrix[-1])


def solve(
    s: Tensor,
    H: Tensor,
    gain: float,
    power: float,
    shape: tuple[int, ...],
    solver: Solver,
    w_alpha: Tensor | None,
    w_beta: Tensor | None,
) -> Tensor | None:
    """``x``, or ``None`` if the general way is needed after all."""
    alpha = beta = 0
    if w_alpha is not None and w_beta is not None:
        if (
            ((w_alpha.requires_grad or w_beta.requires_grad) and torch.is_grad_enabled())
            or not (w_alpha.is_contiguous() and w_beta.is_contiguous())
            or w_alpha.is_neg()
            or w_beta.is_neg()
        ):
            return None
        alpha, beta = w_alpha.data_ptr(), w_beta.data_ptr()
    x, root = s.new_empty(size=shape), sqrt(power)
    scales = (root / gain, root / sqrt(shape[-1]))
    settings = (*solver, *scales, _IS_WIDE[s.dtype], alpha, beta, 0, 0, False)
    views = (
        (s.data_ptr(), s.shape, s.stride()),
        (H.data_ptr(), H.shape, H.stride()),
        None,
        None,
        (x.data_ptr(), shape, x.stride()),
    )
    return x if load().run_cpu(settings, views, torch.get_num_threads()) == (0, 0) else None
