"""``cepfast check``"""

import platform
import warnings
from argparse import Namespace

import torch

import cepfast
from cepfast.checking import kernels, latency
from cepfast.cli import choices, report
from cepfast.files import documents
from cepfast.ops import routing
from cepfast.runs.progress import progress_bar

FORMAT_VERSION = 1


def run(options: Namespace) -> None:
    facts = {**cepfast.info(), "python": platform.python_version(), "machine": platform.machine()}
    if options.device is None:
        options.device = "cuda" if torch.cuda.is_available() else "cpu"
        if options.device == "cpu":
            report.note(f"Checking the CPU, because {facts['cuda_unusable_reason']}")
    device = choices.device(options)
    routing.has_kernels("native", torch.empty(0, device=device))
    facts["device"] = str(
        torch.cuda.get_device_properties(device) if device.type == "cuda" else device
    )

    calls, parities = kernels.calls(), []
    with warnings.catch_warnings(), progress_bar("Checking", len(calls) + 1, None) as advance:
        warnings.simplefilter("ignore")  # these problems are hard on purpose
        for name, call in calls.items():
            for dtype in (torch.complex64, torch.complex128):
                parities.append(kernels.compare(name, call, dtype, device))
            advance(1)
        times = list(latency.measure(device))

    failed = [f"{one.kernel} in {one.dtype}" for one in parities if not one.error <= one.limit]
    content = {
        "info": facts,
        "parity": [one._asdict() | {"error": min(1e30, one.error)} for one in parities],
        "latency": [one._asdict() for one in times],
    }
    tables: list[report.Table] = [
        ("cepfast", ("", ""), facts.items()),
        (
            "Each kernel against its reference",
            ("Kernel", "Precision", "Error", ""),
            [(*p[:2], f"{p.error:.0e}", "ok" if p.error <= p.limit else "WRONG") for p in parities],
        ),
        (
            "Median µs per vector or OFDM symbol, in complex64",
            ("Method", "Size", "Alone", "Batch", "In that batch", "On one channel"),
            [(*t[:2], *(f"{n:,.2f}".removesuffix(".00") for n in t[2:])) for t in times],
        ),
    ]
    report.show(options, documents.document("check", FORMAT_VERSION, content), tables)
    if failed:
        raise RuntimeError(
            f'wrong results from {", ".join(failed)}; use backend="reference" for those, and '
            "send us this report"
        )
