"""The native gain, and the op ``cepfast::choose_gain``, which has no gradient."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.arrays import Array, Arrays
from cepfast.files.weights import gain as shipped
from cepfast.ops import launch, library
from cepfast.ops.launch import Settings

# Read at import, because torch.compile cannot trace that, and in a mode that leaves no mark.
with torch.inference_mode(False):
    _ON_CPU = shipped.read()
_on_gpu: dict[torch.device, Tensor] = {}


def networks_on(device: torch.device) -> Tensor:
    """Copying them to a GPU in every call would wait for it, and spoil a CUDA graph."""
    if device.type != "cuda" or torch.compiler.is_compiling():
        return _ON_CPU.to(device)
    if device not in _on_gpu:
        with torch.inference_mode(False):
            _on_gpu[device] = _ON_CPU.to(device)
    return _on_gpu[device]


def forward(inputs: Arrays, settings: Settings, shape: tuple[int, ...]) -> Array:
    H = inputs["H"]
    if type(H) is np.ndarray:
        gain, networks = np.empty(shape, "d" if H.itemsize == 16 else "f"), _ON_CPU
    else:
        gain = _empty(shape, H)
        networks = _ON_CPU if H.is_cpu else networks_on(H.device)
    if 0 not in shape:
        invalid, *_ = launch.run(settings, {**inputs, "networks": networks, "chosen_gain": gain})
        if invalid:
            launch.raise_fault(inputs, shape, settings)
    return gain


def _empty(shape: Any, H: Tensor, *_: Any, **__: Any) -> Any:
    return H.new_empty(size=shape, dtype=H.dtype.to_real())


def kernel(shape: Sequence[int], H: Tensor, noise_power: Tensor | None, **settings: Any) -> Tensor:
    inputs = {"H": H} if noise_power is None else {"H": H, "noise_power": noise_power}
    return forward(launch.resolved(inputs), cast(Settings, settings), tuple(shape))


library.define(
    "choose_gain",
    "SymInt[] shape, Tensor H, Tensor? noise_power",
    "Tensor",
    kernel,
    _empty,
    torch.library.fallthrough_kernel,
)
