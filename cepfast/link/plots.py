"""Plots of a link's results, as PNG files in memory."""

import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from cepfast.link.metrics import Estimate, Floats
from cepfast.link.simulation import Curve
from cepfast.precoders.registry import REGISTRY

# A label, a colour, a marker and a line for each curve. A method looks the same in every plot.
_LOOKS = {
    **{name: (entry.label, entry.color, entry.marker, "-") for name, entry in REGISTRY.items()},
    "cepnet_rayleigh": ("CEPNet trained on Rayleigh", "#E69F00", "x", "--"),
    "spectral": ("Spectral CEPNet", "#882255", "*", "-"),
    "spectral_rayleigh": ("Spectral CEPNet trained on Rayleigh", "#AA4499", "+", "--"),
    "admm_gain": ("ADMM with choose_gain", "#0072B2", "P", "-"),
    "rzf": ("Zero forcing (envelope free)", "#000000", ".", ":"),
}
LABELS = {name: label for name, (label, *_) in _LOOKS.items()}
STYLES: dict[str, dict[str, Any]] = {
    label: {"color": color, "marker": marker, "linestyle": line, "markersize": 4.5}
    for label, color, marker, line in _LOOKS.values()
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
