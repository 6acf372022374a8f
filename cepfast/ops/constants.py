"""The one cache of what a GPU needs in every call and never changes."""

import copy
from typing import Any, TypeVar

import torch

Constant = TypeVar("Constant", torch.Tensor, torch.nn.Module)
_copies: dict[tuple[int, torch.device], Any] = {}


def on(device: torch.device, constant: Constant) -> Constant:
    """``constant`` lives as long as the process. A copy in each call would spoil a CUDA graph."""
    if device.type != "cuda" or torch.compiler.is_compiling():
        return constant.to(device) if isinstance(constant, torch.Tensor) else constant
    if (key := (id(constant), device)) not in _copies:
        with torch.inference_mode(False):
            _copies[key] = copy.deepcopy(constant).to(device)
    return _copies[key]
