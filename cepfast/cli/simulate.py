"""``cepfast simulate``"""

import json
from argparse import Namespace
from collections.abc import Iterator

from cepfast.cli import choices, report
from cepfast.link import plots
from cepfast.link.metrics import decibels
from cepfast.link.simulation import Simulation, simulate

_FILES = ("simulation.json", "ber.png", "rate.png")
_PASSED_ON = (
    "snr_db",
    "vectors",
    "users",
    "antennas",
    "modulation",
    "block_length",
    "estimation_error",
    "gain",
    "phase_bits",
    "seed",
)


def run(options: Namespace) -> None:
    net = choices.cepnet(options, "cepnet" in options.methods)
    channels = choices.channels(options)
    folder = report.folder(options.output) if options.output else None
    if folder:
        report.protect([options.channels, options.weights], [folder / name for name in _FILES])
    result = simulate(
        {name: net if name == "cepnet" else name for name in options.methods},
        channels,
        device=choices.device(options),
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    if not report.leads():
        return
    settings = result.settings
    settings.update(channels=options.channels, normalize=options.normalize, weights=options.weights)
    if options.spectral:
        settings["spectral"] = True
    report.show(options, result.to_dict(), _tables(result))
    if folder:
        title = (
            f"{plots.short_name(options.channels)}, {settings['users']} users, "
            f"{settings['antennas']} antennas, {settings['modulation'].upper()}, "
            f"gain {settings['gain']}"
        )
        curves = {plots.LABELS[name]: curve for name, curve in result.curves.items()}
        contents = (
            json.dumps(result.to_dict(), indent=1).encode(),
            plots.ber(result.snr_db, curves, title),
            plots.rate(result.snr_db, {name: curve.rate for name, curve in curves.items()}, title),
        )
        report.write_all(folder, dict(zip(_FILES, contents, strict=True)))


def _tables(result: Simulation) -> Iterator[report.Table]:
    header = ("SNR, dB", "BER", "95% interval", "SER", "Rate, bit", "MUI, dB")
    for name, curve in result.curves.items():
        rows = [
            (
                f"{snr:g}",
                f"{curve.ber.value[i]:.2e}",
                f"{curve.ber.low[i]:.2e} to {curve.ber.high[i]:.2e}",
                f"{curve.ser.value[i]:.2e}",
                f"{curve.rate.value[i]:.3f}",
                f"{decibels(curve.mui.value[i]):.1f}",
            )
            for i, snr in enumerate(result.snr_db)
        ]
        yield f"{plots.LABELS[name]}, {result.settings['vectors']:,} vectors", header, rows
