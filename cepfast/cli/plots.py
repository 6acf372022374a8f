"""The commands' plots, as PNG files in memory."""

import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from cepfast.link.metrics import Estimate, Floats
from cepfast.link.simulation import Curve

LABELS = {
    "cepnet": "CEPNet",
    "cepnet_rayleigh": "CEPNet trained on Rayleigh",
    "rmo_cg": "RMO-CG",
    "sequential_gd": "Sequential GD",
    "cross_entropy": "Cross-entropy",
    "admm": "ADMM",
    "admm_gain": "ADMM with choose_gain",
    "rzf": "Zero forcing (envelope free)",
}

# Okabe and Ito's colours, with a marker each for print. A method looks the same in every plot.
STYLES: dict[str, dict[str, Any]] = {
    LABELS[name]: {"color": color, "marker": marker, "linestyle": line, "markersize": 4.5}
    for name, color, marker, line in (
        ("cepnet", "#D55E00", "o", "-"),
        ("cepnet_rayleigh", "#E69F00", "x", "--"),
        ("rmo_cg", "#009E73", "s", "-"),
        ("sequential_gd", "#CC79A7", "^", "-"),
        ("cross_entropy", "#999999", "v", "-"),
        ("admm", "#56B4E9", "D", "-"),
        ("admm_gain", "#0072B2", "P", "-"),
        ("rzf", "#000000", ".", ":"),
    )
}


def short_name(path: str) -> str:
    return os.path.basename(path)[-40:].replace("$", "")


def new_axes(title: str, x_label: str, y_label: str) -> Any:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7.2, 4.6), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, fontsize=11)
    axes.grid(alpha=0.3)
    return axes


def as_png(axes: Any) -> bytes:
    axes.legend(fontsize=9)
    file = io.BytesIO()
    axes.figure.savefig(file, format="png", dpi=120, metadata={"Software": None})
    return file.getvalue()


def _draw(axes: Any, x: Floats, label: str, estimate: Estimate, shown: Any = True) -> None:
    order = np.argsort(x)
    value, low, high = (
        np.where(shown, y, np.nan)[order] for y in (estimate.value, estimate.low, estimate.high)
    )
    axes.plot(x[order], value, label=label, **STYLES[label])
    axes.fill_between(x[order], low, high, color=STYLES[label]["color"], alpha=0.15, linewidth=0)


def ber(snr_db: Floats, curves: Mapping[str, Curve], title: str) -> bytes:
    x_label = "SNR, dB (bands are 95% intervals; points with no errors are left out)"
    axes = new_axes(title, x_label, "Bit error rate")
    least = min(curve.ber.value[curve.bit_errors > 0].min(initial=0.1) for curve in curves.values())
    axes.set(yscale="log", ylim=(least / 2, 1))
    for label, curve in curves.items():
        _draw(axes, snr_db, label, curve.ber, curve.bit_errors > 0)
    return as_png(axes)


def rate(x: Floats, rates: Mapping[str, Estimate], title: str, x_label: str = "SNR, dB") -> bytes:
    axes = new_axes(title, x_label, "Rate per user, bit/s/Hz")
    for label, estimate in rates.items():
        _draw(axes, x, label, estimate)
    axes.set_ylim(bottom=0)
    return as_png(axes)
