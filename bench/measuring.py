"""What a benchmark measures, and what it keeps for the report."""

import contextlib
import ctypes
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch


class Case(NamedTuple):
    """``threads`` is 0 for torch's default; ``gradient`` is "", "weights" or "weights and H"."""

    method: str
    batch: int = 4000
    size: tuple[int, int] = (16, 64)
    shared: bool = False
    threads: int = 0
    gradient: str = ""
    device: str = "cpu"

    def __str__(self) -> str:
        parts = (
            self.method,
            f"{self.batch}x{self.size[0]}x{self.size[1]}",
            "shared" * self.shared,
            f"{self.threads}threads" * bool(self.threads),
            self.gradient,
        )
        return "-".join(filter(None, parts))


class Timing(NamedTuple):
    """Seconds per call."""

    best: float
    median: float
    p99: float
    peak_bytes: int | None
    mui_db: float | None


def peak_bytes(call: Callable[[], Any], device: str) -> int | None:
    """How far one call raises the peak of resident memory, or of torch's on a GPU."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before

    def peak() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    with contextlib.suppress(OSError, AttributeError):  # this needs Linux and glibc
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = peak()
        call()
        return peak() - before
    return None
