"""The native OFDM precoder, and the op ``cepfast::solve_ofdm``, which has no gradient."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from cepfast.arguments.diagnosis import warn_if_out_of_reach
from cepfast.arguments.limits import check_memory
from cepfast.ops import launch, library
from cepfast.ops.launch import Settings


def _empty(shape: Sequence[int], s: Tensor, *_: Any, **settings: Any) -> Tensor:
    return s.new_empty((*shape[:-2], settings["fft_size"], shape[-1]))


def kernel(
    shape: Sequence[int], s: Tensor, H: Tensor, gain: Tensor | None, bins: Tensor, **settings: Any
) -> Tensor:
    """``shape`` is ``[..., S, Nt]``, and ``bins`` is float64."""
    if s.is_cpu:
        _check_room(shape, s, H, gain, settings["fft_size"])
    x = _empty(shape, s, **settings)
    if not x.numel():
        return x
    inputs = launch.resolved({"s": s, "H": H} | ({} if gain is None else {"gain": gain}))
    invalid, out_of_reach, _ = launch.run(cast(Settings, settings), inputs | {"bins": bins, "x": x})
    if invalid:
        launch.raise_fault(inputs, tuple(shape), cast(Settings, settings))
    if not settings.get("quiet"):
        warn_if_out_of_reach(out_of_reach, math.prod(shape[:-1]))
    return x


def _check_room(
    shape: Sequence[int], s: Tensor, H: Tensor, gain: Tensor | None, fft_size: int
) -> None:
    """The workspace is about one whitened channel, and as much again for the symbols under way."""
    *batch, subcarriers, antennas = shape
    varies = any(
        a is not None and a.dim() >= back and a.shape[-back] > 1 and a.stride(-back)
        for a, back in ((H, 3), (gain, 2))
    )
    users = s.shape[-1]
    channel = (subcarriers if varies else 1) * users * (antennas + users + 32)
    entries = (math.prod(batch) + 3) * fft_size * antennas + 2 * channel
    remedy = "check that s and H broadcast as meant, or go in batches"
    check_memory("this OFDM call", entries * s.itemsize, remedy)


library.define(
    "solve_ofdm",
    "SymInt[] shape, Tensor s, Tensor H, Tensor? gain, Tensor bins",
    "Tensor",
    kernel,
    _empty,
    torch.library.fallthrough_kernel,
)
