"""Every timing of the latency report. Cases that are compared run next to each other."""

import functools
import time

import numpy as np
import pytest
import torch

import cepfast
from bench import peers
from bench.measuring import Case, Timing, peak_bytes
from bench.report import BATCHES, METHODS, SIZES, TRADEOFF

CASES = [
    *(
        Case("cepnet", size=size, shared=shared, threads=1)
        for size in SIZES
        for shared in (False, True)
    ),
    *(
        Case(method, threads=threads)
        for threads in (1, 2)
        for method in ("cepnet", "eager", "compiled")
    ),
    *(
        Case(method, shared=shared, size=size)
        for size in SIZES
        for shared in (False, True)
        for method in METHODS
    ),
    *(Case(method, batch) for batch in BATCHES for method in (*METHODS, "eager", "sionna")),
    Case("compiled"),
    Case("pymanopt", 1),
    Case("cross_entropy", 16),
    *(Case("cepnet", batch, shared=True) for batch in (40_000, 400_000)),
    *(
        Case(method, gradient=gradient)
        for gradient in ("weights", "weights and H")
        for method in ("cepnet", "eager", "CEPNet(200)")
    ),
    *(Case("cepnet", batch, gradient="weights") for batch in BATCHES),
    *(Case(name) for names in TRADEOFF.values() for name in names),
]


@functools.lru_cache(1)
def problem(batch, size, shared, device):
    H = cepfast.channels.multipath(() if shared else batch, *size, seed=0)
    return cepfast.channels.symbols(batch, size[0], seed=0).to(device), H.to(device)


def forward(case, s, H, net):
    weights = (net.w_alpha, net.w_beta)
    if case.method == "eager":
        return lambda: peers.eager_cepnet(s, H, *weights)
    if case.method == "compiled":
        torch.compiler.reset()  # its code is made for one number of threads
        return peers.compiled_cepnet(s, H, *weights)
    if case.method == "pymanopt":
        return peers.pymanopt_cg(s, H)
    if case.method == "sionna":
        rzf_precoder = pytest.importorskip("sionna.phy.mimo").rzf_precoder
        return lambda: rzf_precoder(s, H, alpha=0.1)
    if case.gradient:
        return lambda: net(s, H)
    method = eval(case.method, {}, cepfast_names()) if "(" in case.method else case.method
    return lambda: cepfast.precode(s, H, method)


def cepfast_names():
    return {name: getattr(cepfast, name) for name in cepfast.__all__}


@pytest.mark.parametrize("case", dict.fromkeys(CASES), ids=str)
def test_latency(benchmark, timings, set_threads, device, case):
    if device == "cuda" and (case.threads or case.method == "pymanopt"):
        pytest.skip("for the CPU only")
    set_threads(case.threads or torch.get_num_threads())
    s, H = problem(case.batch, case.size, case.shared, device)
    net = cepfast.CEPNet(200) if case.method == "CEPNet(200)" else cepfast.CEPNet.pretrained()
    net.to(device).requires_grad_(bool(case.gradient))
    H = H.detach().requires_grad_("H" in case.gradient)
    solve = forward(case, s, H, net)
    x = solve()
    leaves = [leaf for leaf in (*net.parameters(), H) if leaf.requires_grad]
    cotangent = torch.randn_like(x) if leaves else None

    def with_backward():
        return torch.autograd.grad(solve(), leaves, cotangent)

    work = with_backward if leaves else solve
    call = work if device == "cpu" else lambda: (work(), torch.cuda.synchronize())

    mui_db = None
    if case.method not in ("pymanopt", "sionna"):
        assert torch.allclose(x.abs(), torch.tensor(case.size[1] ** -0.5), rtol=1e-4)
        mui_db = 10 * cepfast.mui(s, H, x).mean().log10().item()
    if case.method in ("eager", "compiled"):  # a peer that solved another problem would be no peer
        assert (x - net(s, H)).abs().amax(-1).median() < 1e-4
    del x

    memory = peak_bytes(call, device)
    start = time.perf_counter()
    call()
    rounds = int(np.clip(0.5 / (time.perf_counter() - start), 5, 5000))
    benchmark.group = f"{device}, batch {case.batch}, {case.size[0]} x {case.size[1]}"
    benchmark.pedantic(call, rounds=rounds)
    if benchmark.stats:
        percentiles = np.percentile(benchmark.stats.stats.data, [0, 50, 99]).tolist()
        timings[case._replace(device=device)] = timing = Timing(*percentiles, memory, mui_db)
        benchmark.extra_info.update(timing._asdict())
