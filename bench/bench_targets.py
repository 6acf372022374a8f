"""The speed targets. The two sides of a ratio take turns, so that a busy machine slows both."""

import itertools
import math
import statistics

import pytest
import torch

from bench.cases import Case, prepared
from bench.measuring import seconds
from bench.report import SIZES
from cepfast.ops import extension

NET, SHARED, BOTH = Case("cepnet"), Case("cepnet", shared=True), Case("cepnet", gradient="weights")
ONE, TWO = Case("cepnet", threads=1), Case("cepnet", threads=2)
PEAK = None  # the time that the products would take at the FMA peak

# The time of the first case over that of the second, each per vector and matrix entry.
TARGETS = {
    "Eager PyTorch over CEPNet, one thread": ("≥ 20", ONE._replace(method="eager"), ONE),
    "Eager PyTorch over CEPNet": ("≥ 20", Case("eager"), NET),
    "torch.compile over CEPNet": ("≥ 4", Case("compiled"), NET),
    "Share of FMA peak, a channel per vector": ("≥ 0.6", PEAK, ONE),
    "Share of FMA peak, shared channel": ("≥ 0.7", PEAK, ONE._replace(shared=True)),
    "One thread over two": ("≥ 1.8", ONE, TWO),
    "Eager PyTorch over CEPNet, batch of one": ("≥ 120", Case("eager", 1), Case("cepnet", 1)),
    **{
        f"Batch of one: with {given} over plain tensors": (
            "≤ 1.2",
            Case("admm", 1, given=given),
            Case("admm", 1),
        )
        for given in ("NumPy", "gain", "NumPy and gain")
    },
    "RMO-CG over CEPNet": ("≤ 1.8", Case("rmo_cg"), NET),
    "Sequential GD over CEPNet": ("≤ 4", Case("sequential_gd"), NET),
    "ADMM over CEPNet": ("≤ 2", Case("admm"), NET),
    "ADMM over CEPNet, shared channel": ("≤ 1.5", Case("admm", shared=True), SHARED),
    **{
        f"choose_gain over ADMM, {users} × {antennas}, batch {batch:,}": (
            "≤ 1",
            Case("choose_gain", batch, (users, antennas)),
            Case("admm", batch, (users, antennas)),
        )
        for batch, users, antennas in ((1, 16, 64), (4000, 16, 64), (4000, 8, 32), (400, 64, 256))
    },
    "ADMM(5, 3), with 3 dB less MUI, over CEPNet": ("≤ 1", Case("ADMM", options=(5, 3)), NET),
    **{
        f"Flop rate at {users} × {antennas} over that at 16 × 64": (
            "≥ 0.6",
            NET,
            Case("cepnet", size=(users, antennas)),
        )
        for users, antennas in SIZES[1:]
    },
    "Batch 400,000 over batch 4,000, shared channel": (
        "about 1",
        SHARED._replace(batch=400_000),
        SHARED,
    ),
    "Forward and backward: eager PyTorch over CEPNet": (
        "≥ 18",
        BOTH._replace(method="eager"),
        BOTH,
    ),
    "Forward and backward over forward": ("≤ 3.5", BOTH, NET),
    "ADMM: forward and backward with H's gradient over forward": (
        "≤ 6",
        Case("admm", gradient="H"),
        Case("admm"),
    ),
    "Spectral CEPNet over CEPNet": ("≤ 1.35", Case("spectral"), NET),
    "Spectral CEPNet over CEPNet, shared channel": (
        "≤ 1.05",
        Case("spectral", shared=True),
        SHARED,
    ),
}


@pytest.mark.parametrize("name", TARGETS)
def test_target(benchmark, report, set_threads, device, name):
    target, other, own = TARGETS[name]
    if device == "cuda" and own.threads:
        pytest.skip("for the CPU only")
    default_threads = torch.get_num_threads()

    def ready(case):
        set_threads(case.threads or default_threads)
        return prepared(case, device)[0], case.batch * math.prod(case.size)

    (other_call, other_work), (own_call, own_work) = ready(other or own), ready(own)
    others, turns = [], itertools.count()
    pairs, repeats = (60, 50) if own.batch == 1 else (12, 4)

    def take_turn():
        if next(turns) % repeats:
            return
        if other is PEAK:  # CEPNet makes 41 products, of 8 operations an entry
            others.append(41 * 8 / extension.load().peak_flops())
        else:
            set_threads(other.threads or default_threads)
            count = repeats if other.method != "eager" and own.batch == 1 else 2
            others.extend(seconds(other_call) / other_work for _ in range(count))
        set_threads(own.threads or default_threads)

    benchmark.group = f"{device}, targets"
    benchmark.pedantic(own_call, setup=take_turn, rounds=pairs * repeats)
    if benchmark.stats:
        owns = [time / own_work for time in benchmark.stats.stats.data]
        ratios = [summary(others) / summary(owns) for summary in (min, statistics.median)]
        benchmark.extra_info.update(target=target, best=ratios[0], median=ratios[1])
        report.targets.append((name, target, *(f"{ratio:.3g}" for ratio in ratios)))
