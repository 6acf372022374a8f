"""Compares a kernel with its reference, at sizes that reach each team and in each way to run it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from cepfast.checking import judging, ways
from cepfast.checking.calls import Call, calls
from cepfast.link.channels.models import rayleigh, stream, symbols

__all__ = ["Parity", "calls", "compare", "describe"]

# Each team of the CPU and of CUDA takes at least one of these.
SIZES = ((5, 20), (16, 64), (27, 100), (40, 140), (64, 1024))
# Small ones for CUDA's teams, so that tens of thousands of problems need little memory.
BATCH_SIZES = ((5, 20), (10, 40), (6, 65), (6, 129))
WORST = 1e30  # stands for an infinite error, which JSON cannot hold


class Parity(NamedTuple):
    """Of the problem whose error is largest beside its limit, or of the first case that raised."""

    kernel: str
    dtype: str
    error: float  # over the norm of the right result
    limit: float
    case: str
    exception: str | None = None

    def verdict(self) -> str:
        return "RAISED" if self.exception else "ok" if self.error <= self.limit else "WRONG"


class _Case(NamedTuple):
    size: tuple[int, int]
    manner: str = "own channels"
    way: ways.Way = ways.plainly
    shares: bool = False


def _cases(device: torch.device) -> Iterator[_Case]:
    for size in SIZES:
        yield _Case(size)
        yield _Case(size, "one channel", shares=True)
    for size in BATCH_SIZES:
        yield _Case(size, "a large batch", ways.in_a_large_batch)
    if device.type == "cuda":
        yield _Case(SIZES[0], "a side stream", ways.on_a_side_stream)
        yield _Case(SIZES[0], "a CUDA graph", ways.in_a_graph)


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def compare(name: str, call: Call, dtype: torch.dtype, device: torch.device) -> Parity:
    """The kernel on ``device``, against the reference in float64 on the CPU."""
    precision, found = str(dtype).removeprefix("torch."), []
    for case in _cases(device):
        label = "{} × {}, {}".format(*case.size, case.manner)
        try:
            found.append(Parity(name, precision, *_worst(call, case, dtype, device), label))
        except Exception as error:  # the other kernels may still be sound
            return Parity(name, precision, WORST, judging.TOLERANCES[dtype], label, describe(error))
    return max(found, key=lambda parity: parity.error / parity.limit)


def _worst(
    call: Call, case: _Case, dtype: torch.dtype, device: torch.device
) -> tuple[float, float]:
    users, antennas = case.size
    count = 19 if antennas <= 200 else 3
    s = symbols(count, users, seed=stream(0, users), dtype=dtype)
    H = rayleigh(count, users, antennas, seed=stream(1, users), dtype=dtype)
    H = H[0] if case.shares else H
    errors, limits = judging.errors_and_limits(
        case.way(call, s, H, device), lambda s, H: call(s, H, "reference"), (s, H)
    )
    worst = (errors / limits).argmax()
    return min(WORST, errors.flatten()[worst].item()), limits.flatten()[worst].item()
