"""Options that several commands turn into the same objects."""

from argparse import Namespace

import torch

import cepfast
from cepfast._precoders import METHODS, CEPNet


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
    return (
        CEPNet.load(options.weights).requires_grad_(False) if options.weights else METHODS["cepnet"]
    )
