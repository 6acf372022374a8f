"""Hands tensors to the kernels. The CPU and CUDA part ways only in ``_run``."""

import math

import torch
from torch import Tensor

from cepfast.arguments.arrays import distinct
from cepfast.arguments.diagnosis import check_values, check_weights, warn_if_out_of_reach
from cepfast.ops import extension


class Method:
    """In the order of ``Method`` in csrc/job.h. An ``IntEnum`` would be slower to look up."""

    CEPNET = 0
    CEPNET_UNNORMALIZED = 1
    ARMIJO = 2
    EXACT = 3
    SEQUENTIAL = 4
    ADMM = 5
    RELAXATION = 6


Optional = Tensor | None
Solver = tuple[int, int, int, int]  # method, iterations, polish, phase bits


def forward(
    s: Tensor,
    H: Tensor,
    gain: Optional,
    x0: Optional,
    w_alpha: Optional,
    w_beta: Optional,
    solver: Solver,
    scale: float,
    amplitude: float,
    shape: tuple[int, ...],
) -> Tensor:
    x = s.new_empty(size=shape)
    if 0 in shape:
        return x
    invalid, out_of_reach = _run((s, H, gain, x0, x), w_alpha, w_beta, solver, scale, amplitude)
    if invalid:
        check_weights(w_alpha, w_beta)
        check_values(tuple(shape[:-1]), s=s, H=H, gain=gain, x0=x0)
        raise ValueError("the inputs changed while they were being read; do not write to them")
    # Sweeps on a grid follow a solver that has warned, and the bound is there to measure reach.
    if out_of_reach and not solver[3] and solver[0] != Method.RELAXATION:
        warn_if_out_of_reach(out_of_reach, math.prod(shape[:-1]))
    return x


def backward(
    v_x: Tensor,
    s: Tensor,
    H: Tensor,
    gain: Optional,
    x0: Optional,
    w_alpha: Optional,
    w_beta: Optional,
    solver: Solver,
    scale: float,
    amplitude: float,
    wanted: list[bool],
) -> list[Tensor]:
    """The gradients of those of ``s``, ``H``, ``gain``, ``x0`` and the weights that are wanted."""
    inputs = [
        tensor
        for tensor, want in zip((s, H, gain, x0, w_alpha, w_beta), wanted, strict=True)
        if want and tensor is not None
    ]
    if not v_x.numel():
        return [tensor.new_zeros(tensor.shape) for tensor in inputs]

    for_s, for_H, for_gain, for_x0, for_alpha, for_beta = wanted
    per_user = (*v_x.shape[:-1], s.shape[-1])
    chunk_size, chunks, slices = _partition(v_x, H if for_H else None)
    v_s = s.new_empty(per_user) if for_s else None
    v_H = H.new_empty((slices, *H.shape)) if for_H else None
    v_log_scale = gain.new_empty(per_user) if for_gain and gain is not None else None
    v_x0 = v_x.new_empty(v_x.shape) if for_x0 else None
    v_w = _weight_sums(s, chunks, solver) if any(wanted[4:]) else None

    arrays = (s, H, gain, x0, v_x, v_s, None if v_H is None else v_H[0], v_log_scale, v_x0)
    _run(arrays, w_alpha, w_beta, solver, scale, amplitude, v_w, chunk_size)

    if v_H is not None:
        v_H = v_H[0] if slices == 1 else v_H.sum(0)
    v_gain = None
    if v_log_scale is not None and gain is not None:
        v_gain = -v_log_scale.double().sum_to_size(gain.shape) / gain
    v_w = None if v_w is None else v_w.sum(0)
    v_alpha = v_w[: solver[1]] if v_w is not None and for_alpha else None
    v_beta = v_w[solver[1] : -1].clone() if v_w is not None and for_beta else None
    gradients = [v for v in (v_s, v_H, v_gain, v_x0, v_alpha, v_beta) if v is not None]
    return [
        gradient.sum_to_size(tensor.shape).to(tensor.dtype).contiguous()
        for gradient, tensor in zip(gradients, inputs, strict=True)
    ]


def mui_and_gradient(
    s: Tensor, H: Tensor, w_alpha: Tensor, w_beta: Tensor, solver: Solver
) -> Tensor:
    """The gradients of ``w_alpha`` and ``w_beta`` for a batch's summed MUI, then that sum.

    A backward pass repeats the forward pass anyway, so training needs no other.
    """
    x = s.new_empty(()).expand(len(s), H.shape[-1])  # only its shape is read
    if not len(s):
        return _weight_sums(s, 1, solver)[0]
    chunk_size, chunks, _ = _partition(x, None)
    sums = _weight_sums(s, chunks, solver)
    invalid, _ = _run(
        (s, H, None, None, x), w_alpha, w_beta, solver, 1.0, 1.0, sums, chunk_size, True
    )
    return sums.sum(0) + (math.nan if invalid else 0)


def _weight_sums(s: Tensor, chunks: int, solver: Solver) -> Tensor:
    return s.new_zeros((chunks, 2 * solver[1] + 1), dtype=torch.float64)


def _partition(x: Tensor, H: Optional) -> tuple[int, int, int]:
    """Problems per chunk, chunks, and slices per gradient of ``H``, as ``cut`` in describe.cpp.

    Each chunk sums its gradients in turn, and the chunks are added afterwards. They depend on
    the shapes alone, so the order of every sum is the same for any number of threads.
    """
    problems = math.prod(x.shape[:-1])
    size = -(-problems // (4096 if x.is_cuda else 128))
    if not x.is_cuda and problems >= 256:
        size = -(-size // 16) * 16  # whole SIMD vectors of problems
    if H is None:
        return size, -(-problems // size), 1
    channels = math.prod(H.shape[:-2])
    repeats = problems // channels
    # Slices let many threads serve few channels, at a copy of the gradient each: 32 MB at most.
    slices = min(repeats // max(size, 16), 2**21 // H.numel())
    if slices <= 1:
        size = max(size // repeats, 1) * repeats
        return size, -(-problems // size), 1
    size = -(-repeats // slices)
    slices = -(-repeats // size)
    return size, channels * slices, slices


def _run(
    arrays: tuple[Optional, ...],
    w_alpha: Optional,
    w_beta: Optional,
    solver: Solver,
    scale: float,
    amplitude: float,
    v_w: Optional = None,
    chunk_size: int = 0,
    of_mui: bool = False,
) -> tuple[int, int]:
    """Run a kernel, and return how many problems were invalid and how many out of reach."""
    native = extension.load()
    alive = []  # what the addresses point into
    views: list[tuple[int, torch.Size, tuple[int, ...]] | None] = []
    for tensor in arrays:
        if tensor is None:
            views.append(None)
            continue
        if tensor.is_conj() or tensor.is_neg():
            tensor = distinct(tensor.detach()).resolve_conj().resolve_neg().expand(tensor.shape)
            alive.append(tensor)
        views.append((tensor.data_ptr(), tensor.shape, tensor.stride()))
    weights = (0, 0)
    if w_alpha is not None and w_beta is not None:
        if w_alpha.is_neg() or w_beta.is_neg():
            w_alpha, w_beta = w_alpha.resolve_neg(), w_beta.resolve_neg()
        w_alpha, w_beta = w_alpha.contiguous(), w_beta.contiguous()
        weights = (w_alpha.data_ptr(), w_beta.data_ptr())
    s = arrays[0]
    assert s is not None
    wide = s.dtype is torch.complex128
    sums = 0 if v_w is None else v_w.data_ptr()
    settings = (*solver, scale, amplitude, wide, *weights, sums, chunk_size, of_mui)
    if s.is_cpu:
        return native.run_cpu(settings, tuple(views), torch.get_num_threads())

    def allocate(size: int) -> int:
        alive.append(s.new_empty(size, dtype=torch.uint8))
        return alive[-1].data_ptr()

    stream = torch.cuda.current_stream(s.device).cuda_stream
    native.run_cuda(settings, tuple(views), s.device.index, stream, allocate)
    return 0, 0
