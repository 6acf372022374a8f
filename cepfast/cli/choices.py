"""Options that several commands turn into the same objects."""

import os
from argparse import Namespace
from typing import Any

import torch

import cepfast
from cepfast.cli import report
from cepfast.files.arrays.channels import Data, read
from cepfast.files.arrays.pool import Pool
from cepfast.link.models import MODEL_NAMES, MODELS
from cepfast.precoders.cepnet import CEPNet
from cepfast.precoders.ofdm import OFDM
from cepfast.precoders.precode import METHODS, for_modulation
from cepfast.precoders.registry import BASELINES
from cepfast.runs.devices import local_device


def device(options: Namespace) -> torch.device:
    kind, _, index = options.device.partition(":")
    if kind not in ("cpu", "cuda") or not (index or "0").isdigit():
        raise ValueError(f"--device must be cpu, cuda or cuda:N, not {options.device!r}")
    if kind == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"--device cuda cannot be used: {cepfast.info()['cuda_unusable_reason']}")
    return local_device(options.device)


def check_methods(options: Namespace, methods: list[str]) -> None:
    """Refuse the options that none of these methods would use."""
    if options.weights and "cepnet" not in methods:
        raise ValueError("--weights is for the method cepnet; choose that, or leave it out")
    if options.spectral and "cepnet" not in methods:
        raise ValueError("--normalize spectral is for the method cepnet; choose that")
    if options.iterations is not None and not set(methods) - {"cepnet", *BASELINES}:
        raise ValueError(
            "cepnet's weights fix its iterations, and zero forcing has none; leave --iterations out"
        )
    wideband = ("subcarriers", "envelope", "leakage_weight", "taps")
    if options.fft_size is None:
        given = [f"--{key}" for key in wideband if getattr(options, key, None) is not None]
        if given := given + ["the method ofdm"] * ("ofdm" in methods):
            raise ValueError(f"{given[0].replace('_', '-')} is for OFDM; add --fft-size")
    elif flat := set(methods) - {"admm", "ofdm", *BASELINES}:
        raise ValueError(f"{min(flat)} is for flat channels; with --fft-size, the method is ofdm")


def precoder(
    options: Namespace, method: str, modulation: str, subcarriers: int | None = None
) -> torch.nn.Module:
    """``subcarriers`` is their number unless the options give one; ``simulate`` finds its own."""
    if options.fft_size is not None:
        return OFDM(
            options.fft_size,
            options.subcarriers or subcarriers,
            envelope=options.envelope or "constant",
            leakage_weight=options.leakage_weight,
            iterations=options.iterations,
        )
    if method != "cepnet":
        count = {} if options.iterations is None else {"iterations": options.iterations}
        return for_modulation(method, modulation, **count)
    if options.weights:
        return load(options.weights, options).requires_grad_(False)
    return CEPNet.pretrained(normalize="spectral") if options.spectral else METHODS["cepnet"]


def load(path: str, options: Namespace) -> CEPNet:
    return CEPNet.load(path, normalize="spectral" if options.spectral else None)


def data(options: Namespace, **symbols: Any) -> Data:
    found = read(
        options.channels,
        note=report.note,
        variable=options.h_var,
        axes=options.axes,
        users=options.users,
        normalize=options.normalize,
        **symbols,
    )
    if getattr(options, "fft_size", None) and not options.axes and "batch" in found.axes:
        raise ValueError(
            "with --fft-size, say which axis is the band, as in --axes batch,subcarriers,users,"
            "antennas; without one in --axes, each channel is flat over the band"
        )
    return found


def channels(options: Namespace) -> Any:
    """What ``train`` and ``simulate`` take as their channels."""
    wideband = getattr(options, "fft_size", None) is not None
    if options.channels is None:
        options.channels = "tdl" if wideband else "multipath"
    if options.channels not in MODELS and (options.channels != "tdl" or os.path.isfile("tdl")):
        if not os.path.exists(options.channels):
            raise ValueError(f"{options.channels} is neither a file nor {' or '.join(MODEL_NAMES)}")
        found = data(options)
        H = found.H
        if not wideband:
            return H.by_subcarrier() if isinstance(H, Pool) else H
        if "subcarriers" in found.axes:
            return H
        return (lambda *draw: H(*draw).unsqueeze(1)) if isinstance(H, Pool) else H.unsqueeze(-3)
    if options.h_var or options.axes or options.normalize:
        raise ValueError(
            f"--h-var, --axes and --normalize are for a file, not for {options.channels}"
        )
    return options.channels
