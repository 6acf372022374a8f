"""Turns timings into the tables and the plot of docs/performance.md."""

import math
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import cepfast
from bench.measuring import Case, Timing
from cepfast.cli import plots
from cepfast.cli.report import Table, markdown
from cepfast.ops import extension

METHODS = ("cepnet", "rmo_cg", "sequential_gd", "admm")
SIZES = ((16, 64), (8, 32), (13, 50), (32, 128), (16, 256))
BATCHES = (1, 64, 4000, 40_000)
TRADEOFF = {
    "RMO-CG": [f"RMOCG({n})" for n in (10, 20, 40, 80)],
    "RMO-CG, exact steps": [f"RMOCG({n}, 'exact')" for n in (10, 20, 40, 80)],
    "Sequential GD": [f"SequentialGD({n})" for n in (8, 20, 40, 80)],
    "ADMM": [
        f"ADMM({a}, {b})" for a, b in ((3, 2), (4, 2), (5, 2), (5, 3), (8, 4), (12, 8), (30, 20))
    ],
}
_NAMES = {
    **plots.LABELS,
    "eager": "CEPNet, eager PyTorch",
    "compiled": "CEPNet, torch.compile",
    "pymanopt": "Pymanopt, 20 iterations",
    "sionna": "Sionna's rzf_precoder",
    "CEPNet(200)": "CEPNet, 200 units",
}
_MISSING = Timing(math.nan, math.nan, math.nan, None, None)


class Report:
    """A figure whose case was not run is NaN."""

    def __init__(self, timings: dict[Case, Timing], device: str) -> None:
        self.timings, self.device = timings, device
        self.peak = extension.load().peak_flops()

    def timing(self, *case: Any, **fields: Any) -> Timing:
        return self.timings.get(Case(*case, **fields, device=self.device), _MISSING)

    def best(self, *case: Any, **fields: Any) -> float:
        return self.timing(*case, **fields).best

    def share(self, size: tuple[int, int], shared: bool) -> float:
        """Of one core's FMA peak. CEPNet makes 41 products, of 8 Nu Nt operations each."""
        seconds = self.best("cepnet", size=size, shared=shared, threads=1)
        return 4000 * 41 * 8 * math.prod(size) / seconds / self.peak

    def hardware(self) -> str:
        facts, cpu = cepfast.info(), Path("/proc/cpuinfo")
        names = re.findall(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else []
        gpu = f"{torch.cuda.get_device_name()}; " if self.device == "cuda" else ""
        return (
            f"{gpu}{names[0] if names else platform.processor()}, {facts['threads']} threads, "
            f"{facts['instruction_set']}, {self.peak / 1e9:.0f} GFLOP/s FMA peak per core; "
            f"torch {facts['torch_version']}, Python {platform.python_version()}."
        )

    def targets(self) -> Iterator[tuple[str, str, str]]:
        best, ours = self.best, self.best("cepnet")
        for peer, target in (("eager", "≥ 20×"), ("compiled", "≥ 4×")):
            ratios = [best(peer, threads=n) / best("cepnet", threads=n) for n in (1, 2)]
            text = "{:.1f}× on one thread, {:.1f}× on two".format(*ratios)
            text = text if self.device == "cpu" else f"{best(peer) / ours:.1f}×"
            yield f"Against {_NAMES[peer]}", target, text
        if self.device == "cpu":
            yield "FMA peak, a channel per vector", "≥ 60%", f"{self.share(SIZES[0], False):.0%}"
            yield "FMA peak, shared channel", "≥ 70%", f"{self.share(SIZES[0], True):.0%}"
            least = min(
                self.share(n, b) / self.share(SIZES[0], b) for n in SIZES for b in (False, True)
            )
            yield "Slowest size's flop rate, over that at 16 × 64", "≥ 60%", f"{least:.0%}"
            ratio = best("cepnet", threads=1) / best("cepnet", threads=2)
            yield "Two threads against one", "≥ 1.8×", f"{ratio:.2f}×"
        ratio = self.timing("eager", 1).median / self.timing("cepnet", 1).median
        yield "Batch of one against eager PyTorch, medians", "≥ 120×", f"{ratio:.0f}×"
        for method, shared, target in (
            ("rmo_cg", False, 1.8),
            ("sequential_gd", False, 4),
            ("admm", False, 2),
            ("admm", True, 1.5),
        ):
            ratio = best(method, shared=shared) / best("cepnet", shared=shared)
            name = f"{_NAMES[method]}'s time over CEPNet's{', shared channel' * shared}"
            yield name, f"≤ {target}×", f"{ratio:.2f}×"
        ratio = best("cepnet", 400_000, shared=True) / 100 / best("cepnet", shared=True)
        yield "Time per vector at 400,000 over that at 4,000, shared", "about 1×", f"{ratio:.2f}×"
        both = best("cepnet", gradient="weights")
        ratio = best("eager", gradient="weights") / both
        yield "Forward and backward against eager PyTorch", "≥ 18×", f"{ratio:.1f}×"
        yield "Forward and backward over forward", "≤ 3.5×", f"{both / ours:.2f}×"

    def latencies(self, cases: list[Case]) -> Iterator[tuple[str, ...]]:
        for case in cases:
            timing = self.timing(*case[:-1])
            ours = self.timing(*case._replace(method="cepnet")[:-1])
            if timing is not _MISSING:
                yield (
                    f"{case.batch:,}",
                    _NAMES[case.method]
                    + ", shared channel" * case.shared
                    + f", gradients of {case.gradient}" * bool(case.gradient),
                    *(f"{1e6 * seconds / case.batch:,.1f}" for seconds in timing[:3]),
                    "" if ours is _MISSING else f"{timing.median / ours.median:.1f}",
                    "" if timing.peak_bytes is None else f"{timing.peak_bytes / 1e6:,.1f}",
                )

    def tables(self) -> Iterator[Table]:
        yield "Targets", ("16 × 64, batch 4,000", "Target", "Measured"), self.targets()
        header = ("Batch", "Method", "Best", "Median", "p99", "Median over CEPNet's", "Peak MB")
        cases = [case for case in self.timings if case.device == self.device and not case.threads]
        cases = [case for case in cases if case.method in _NAMES and case.size == SIZES[0]]
        cases.sort(key=lambda case: case.batch)
        forward = [c for c in cases if not c.gradient and (not c.shared or c.batch == 400_000)]
        yield "Forward, µs per vector", header, self.latencies(forward)
        backward = [case for case in cases if case.gradient]
        yield "Forward and backward, µs per vector", header, self.latencies(backward)
        rows = [
            (
                "{} × {}".format(*size),
                "shared" if shared else "per vector",
                *(f"{self.best(name, size=size, shared=shared) / 4e-3:.1f}" for name in METHODS),
                f"{self.share(size, shared):.0%}" if self.device == "cpu" else "",
            )
            for size in SIZES
            for shared in (False, True)
        ]
        names = (*(_NAMES[name] for name in METHODS), "CEPNet's share of FMA peak")
        yield "Sizes, best µs per vector in a batch of 4,000", ("Size", "Channel", *names), rows

    def tradeoff(self) -> bytes:
        title = "Multipath, 16 users, 64 antennas, 16-QAM, a channel per vector"
        axes = plots.new_axes(title, "Time per vector, µs (labels are iterations)", "MUI, dB")
        for label, names in {"CEPNet": ["cepnet"], **TRADEOFF}.items():
            timings = [self.timing(name) for name in names]
            points = [(timing.best / 4e-3, timing.mui_db or math.nan) for timing in timings]
            style = plots.STYLES.get(label, {**plots.STYLES["RMO-CG"], "linestyle": "--"})
            axes.plot(*zip(*points, strict=True), label=label, **style)
            for name, point in zip(names, points, strict=True):
                text = "+".join(re.findall(r"\d+", name)) or "20"
                axes.annotate(text, point, (4, 3), textcoords="offset points", fontsize=8)
        s, H = cepfast.channels.symbols(4000, seed=0), cepfast.channels.multipath(4000, seed=0)
        bound = 10 * cepfast.mui_lower_bound(s, H).mean().log10().item()
        axes.axhline(bound, color="black", linestyle=":", label="Lower bound")
        axes.set_xlim(left=0)
        return plots.as_png(axes)


def write(folder: Path, timings: dict[Case, Timing], device: str) -> str:
    report = Report(timings, device)
    text = f"{report.hardware()}\n\n{markdown(report.tables())}"
    folder.mkdir(exist_ok=True)
    (folder / f"latency-{device}.md").write_text(text)
    (folder / f"tradeoff-{device}.png").write_bytes(report.tradeoff())
    return text
