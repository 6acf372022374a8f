"""Options that several commands turn into the same objects."""

import os
from argparse import Namespace
from typing import Any

import torch

import cepfast
from cepfast.cli import report
from cepfast.files.arrays.channels import Data, read
from cepfast.link.models import MODELS
from cepfast.precoders.cepnet import CEPNet
from cepfast.precoders.precode import METHODS


def device(options: Namespace) -> torch.device:
    kind, _, index = options.device.partition(":")
    if kind not in ("cpu", "cuda") or not (index or "0").isdigit():
        raise ValueError(f"--device must be cpu, cuda or cuda:N, not {options.device!r}")
    if kind == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"--device cuda cannot be used: {cepfast.info()['cuda_unusable_reason']}")
    return torch.device(options.device)


def cepnet(options: Namespace, used: bool) -> torch.nn.Module:
    if options.weights and not used:
        raise ValueError("--weights is for the method cepnet; choose that, or leave it out")
    if options.spectral and not used:
        raise ValueError("--normalize spectral is for the method cepnet; choose that")
    if options.weights:
        return load(options.weights, options).requires_grad_(False)
    return CEPNet.pretrained(normalize="spectral") if options.spectral else METHODS["cepnet"]


def load(path: str, options: Namespace) -> CEPNet:
    return CEPNet.load(path, normalize="spectral" if options.spectral else None)


def data(options: Namespace, **symbols: Any) -> Data:
    return read(
        options.channels,
        note=report.note,
        variable=options.h_var,
        axes=options.axes,
        users=options.users,
        normalize=options.normalize,
        **symbols,
    )


def channels(options: Namespace) -> Any:
    """What ``train`` and ``simulate`` take as their channels."""
    if options.channels not in MODELS:
        if not os.path.exists(options.channels):
            raise ValueError(f"{options.channels} is neither a file nor {' or '.join(MODELS)}")
        return data(options).H
    if options.h_var or options.axes or options.normalize:
        raise ValueError(
            f"--h-var, --axes and --normalize are for a file, not for {options.channels}"
        )
    return options.channels
