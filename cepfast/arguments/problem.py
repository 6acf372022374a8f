"""The one place where arguments are checked and brought to one type, device and batch."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling

from cepfast.arguments.arrays import as_tensor, broadcast, cast
from cepfast.arguments.diagnosis import can_inspect, warn
from cepfast.arguments.limits import check_memory, check_size, positive_number

_CPU = torch.device("cpu")
_COMPLEX = (torch.complex64, torch.complex128)


class Problem(NamedTuple):
    """A batch of problems with ``A = scale * H / gain`` and ``|x_n| = amplitude``."""

    s: Tensor
    H: Tensor
    gain: Tensor | None  # a plain number is part of `scale`
    x0: Tensor | None
    scale: float
    amplitude: float
    shape: tuple[int, ...]  # of x
    numpy: bool  # no argument was a tensor

    def returned(self, result: Tensor) -> Any:
        """``result`` in the caller's kind of array."""
        return result.numpy(force=True) if self.numpy else result


def checked(
    s: Any, H: Any, gain: Any = 1.0, power: Any = 1.0, x0: Any = None, x0_name: str = "x0"
) -> Problem:
    """Check all but the values in arrays, which the kernels check as they read them."""
    scale = amplitude = math.sqrt(positive_number("power", power))
    if type(gain) is float or not (isinstance(gain, Tensor) or _is_array(gain)):
        scale, gain = amplitude / positive_number("gain", gain), None

    # The everyday arguments skip the general conversion, which takes longer than a few problems.
    numpy = gain is x0 is None and type(s) is type(H) is np.ndarray
    if numpy and s.dtype is H.dtype and s.dtype.kind == "c":
        s, H = as_tensor("s", s), as_tensor("H", H)
    elif not (
        gain is x0 is None
        and type(s) is type(H) is Tensor
        and s.dtype is H.dtype
        and s.dtype in _COMPLEX
        and s.is_cpu
        and H.is_cpu
        and s.layout is H.layout is torch.strided
    ):
        (s, H, gain, x0), numpy = _converted({"s": s, "H": H, "gain": gain, x0_name: x0})

    shape = _shape_of_x(tuple(s.shape), tuple(H.shape))
    if gain is not None:
        shape = _with_gain(shape, tuple(s.shape), tuple(gain.shape))
    if x0 is not None:
        shape = _with_signal(shape, x0_name, tuple(x0.shape))
    if not is_compiling() and (entries := math.prod(shape)) > 2**24 and s.is_cpu:
        remedy = "check that s and H broadcast as meant, or go in batches"
        check_memory("the result", entries * s.element_size(), remedy)
    return Problem(s, H, gain, x0, scale, amplitude / math.sqrt(shape[-1]), shape, numpy)


def checked_channel(H: Any) -> tuple[Tensor, bool]:
    """``H`` alone as a complex tensor, and whether it came from NumPy."""
    (channel,), numpy = _converted({"H": H})
    if channel.dim() < 2:
        raise ValueError(f"H must be [..., users, antennas], but has shape {tuple(channel.shape)}")
    check_size(*channel.shape[-2:])
    return channel, numpy


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _converted(arguments: dict[str, Any]) -> tuple[list[Any], bool]:
    device = None
    tensors = {}
    for name, value in arguments.items():
        if isinstance(value, Tensor) and not (name == "gain" and value.is_cpu and not value.dim()):
            if device is None:
                device, first = value.device, name
            elif value.device != device:
                raise ValueError(
                    f"{first} is on {device} and {name} is on {value.device}; "
                    "move them to one device with .to()"
                )
        if value is not None or name in ("s", "H"):
            tensors[name] = as_tensor(name, value)
    numpy = device is None and not isinstance(arguments.get("gain"), Tensor)

    # s and H set the precision. Integers follow the other one, or else their library's default.
    kinds = [tensors[name].dtype for name in ("s", "H") if name in tensors]
    wide = torch.complex128 in kinds or torch.float64 in kinds
    if numpy and not wide:
        wide = not any(kind.is_complex or kind.is_floating_point for kind in kinds)
    real, whole = (torch.float64, torch.complex128) if wide else (torch.float32, torch.complex64)

    if "gain" in tensors and tensors["gain"].is_complex():
        raise TypeError("gain must be real; divide H by a complex gain yourself")
    if "x0" in tensors and not tensors["x0"].is_complex():
        _warn_of_angles(tensors["x0"])
    return [
        cast(tensors[name], real if name == "gain" else whole, device or _CPU)
        if name in tensors
        else None
        for name in arguments
    ], numpy


def _warn_of_angles(x0: Tensor) -> None:
    if (
        can_inspect(x0)
        and x0.is_floating_point()
        and x0.numel()
        and x0.abs().min() < x0.abs().max()
    ):
        warn("x0 is real, so its phases are 0 or pi; if it holds angles, pass exp(1j * x0)")


def _shape_of_x(s: tuple[int, ...], H: tuple[int, ...]) -> tuple[int, ...]:
    batch = None
    if s and len(H) >= 2 and s[-1] == H[-2]:
        batch = s[:-1] if len(H) == 2 or s[:-1] == H[:-2] else broadcast(s[:-1], H[:-2])
    if batch is None:
        raise ValueError(
            f"s has shape {s} and H has shape {H}, but s must be [..., users] and H must be "
            f"[..., users, antennas]. {_likely_cause(s, H)}"
        )
    check_size(H[-2], H[-1])
    return (*batch, H[-1])


def _likely_cause(s: tuple[int, ...], H: tuple[int, ...]) -> str:
    def fit(s: tuple[int, ...], H: tuple[int, ...]) -> bool:
        return bool(s) and len(H) >= 2 and s[-1] == H[-2] and broadcast(s[:-1], H[:-2]) is not None

    if len(s) >= 2 and s[-1] == 1 and fit(s[:-1], H):
        return "s looks like a column: pass s[..., 0]."
    if len(H) == 3 and s[:1] in (H[:1], H[1:2]) and s[1:] == H[2:] and H[2] > H[1]:
        return "The batch axis looks to be last, as in MATLAB: move it to the front."
    if len(H) >= 2 and fit(s, (*H[:-2], H[-1], H[-2])):
        return "H looks transposed: pass H.swapaxes(-1, -2)."
    if fit(H, s) and len(s) >= len(H):
        return "s and H look swapped: the symbols come first."
    if len(s) >= 2 and len(H) >= 3 and fit((*s[:-2], s[-1], s[-2]), (*H[:-2], 1, *H[-2:])):
        return "If s has a column for each vector, pass s.swapaxes(-1, -2) and H[..., None, :, :]."
    if len(s) >= 2 and fit((*s[:-2], s[-1], s[-2]), H):
        return "s looks transposed, with a column for each vector: pass s.swapaxes(-1, -2)."
    if len(s) >= len(H) >= 2 and fit(s, (*H[:-2], 1, *H[-2:])):
        return "For many vectors over each channel, pass H[..., None, :, :]."
    if s and len(H) >= 2 and s[-1] == H[-2]:
        return "Their leading axes do not broadcast: give them one length, or length 1."
    return "They must agree on the number of users."


def _with_gain(x: tuple[int, ...], s: tuple[int, ...], gain: tuple[int, ...]) -> tuple[int, ...]:
    batch = broadcast(x[:-1], gain[:-1])
    if batch is None or gain[-1:] not in ((), (1,), s[-1:]):
        raise ValueError(
            f"gain has shape {gain}, which does not broadcast against s of shape {s} and the "
            f"batch {x[:-1]}. Its last axis is the users: for a gain per problem, pass "
            "gain[..., None]."
        )
    return (*batch, x[-1])


def _with_signal(x: tuple[int, ...], name: str, signal: tuple[int, ...]) -> tuple[int, ...]:
    shape = broadcast(x, signal)
    if shape is None or signal[-1:] != x[-1:]:
        raise ValueError(
            f"{name} has shape {signal}, but must be [..., antennas] and broadcast against {x}"
        )
    return shape
