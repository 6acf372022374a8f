"""``cepfast train``"""

import os
from argparse import Namespace

from cepfast.cli import choices, report
from cepfast.files import documents, weights
from cepfast.precoders.cepnet import CEPNet
from cepfast.training.loop import train

FORMAT_VERSION = 1
_PASSED_ON = (
    "antennas",
    "modulation",
    "gain",
    "recipe",
    "units",
    "epochs",
    "batch_size",
    "training_size",
    "validation_size",
    "learning_rate",
    "seed",
    "checkpoint",
)


def run(options: Namespace) -> None:
    weights.check_destination(options.output)
    report.protect([options.channels, options.start], [options.output, options.checkpoint])
    if options.checkpoint and os.path.realpath(options.checkpoint) == os.path.realpath(
        options.output
    ):
        raise ValueError("--checkpoint and --output name one file; give each its own")
    result = train(
        choices.channels(options),
        users=options.users,
        start=CEPNet.load(options.start) if options.start else None,
        device=choices.device(options),
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    if not report.leads():
        return
    result.net.save(options.output)
    content = {
        "weights": options.output,
        "validation_db": result.validation_db,
        "history": result.history,
    }
    rows = [
        ("epochs", len(result.history["validation_db"])),
        ("best validation MUI", f"{result.validation_db:.2f} dB"),
        ("steps skipped as not finite", sum(result.history["skipped_steps"])),
        ("weights", options.output),
    ]
    document = documents.document("training", FORMAT_VERSION, content)
    report.show(options, document, [(f"Trained {result.net}", ("", ""), rows)])
