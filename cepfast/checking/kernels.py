"""A call of each kernel, short enough that rounding errors stay small."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cepfast.link.channels.models import rayleigh, stream, symbols
from cepfast.precoders.admm import ADMM
from cepfast.precoders.cepnet import CEPNet
from cepfast.precoders.conjugate_gradient import RMOCG
from cepfast.precoders.gain.flat import choose_gain
from cepfast.precoders.margin import Margin
from cepfast.precoders.ofdm.precoder import OFDM
from cepfast.precoders.sequential import SequentialGD

# Each team of the CPU and of CUDA takes at least one of these.
SIZES = ((5, 20), (16, 64), (27, 100), (40, 140), (64, 1024))
Call = Callable[[Tensor, Tensor, str], Tensor]  # of s, H and the back end


class Parity(NamedTuple):
    kernel: str
    dtype: str
    error: float  # the median over the problems, of the largest entry's size; at the worst size
    limit: float


def _net(normalize: bool | str) -> CEPNet:
    net = CEPNet(3, normalize)  # type: ignore[arg-type]
    net.w_alpha.detach().fill_(0.005)
    return net.requires_grad_(False)


def _forward(precoder: torch.nn.Module, **options: int) -> Call:
    def call(s: Tensor, H: Tensor, backend: str) -> Tensor:
        gain = (H.shape[-1] / H.shape[-2]) ** 0.5  # so that s is just out of reach, with no ties
        return precoder(s, H, gain=gain, backend=backend, **options)

    return call


def _backward(precoder: torch.nn.Module) -> Call:
    def call(s: Tensor, H: Tensor, backend: str) -> Tensor:
        leaves = [a.detach().requires_grad_() for a in (s, H)]
        x = precoder(*leaves, backend=backend)
        v_s, v_H = torch.autograd.grad(x.real.sum(), leaves)
        return torch.cat([v_s, v_H.flatten(-2).expand(len(s), -1)], -1)

    return call


def _gain_backward(s: Tensor, H: Tensor, backend: str) -> Tensor:
    leaf = H.detach().requires_grad_()
    (v_H,) = torch.autograd.grad(choose_gain(leaf, 0.01, backend=backend).sum(), leaf)
    return v_H.flatten(-2)


def calls() -> dict[str, Call]:
    differentiable = {
        "ADMM": ADMM(3, 2),
        "CEPNet": _net(True),
        "Spectral CEPNet": _net("spectral"),
        "RMO-CG": RMOCG(3, "exact"),
    }
    return {
        **{name: _forward(method) for name, method in differentiable.items()},
        **{f"{name}, backward": _backward(method) for name, method in differentiable.items()},
        "Sequential GD": _forward(SequentialGD(2)),
        "Margin": _forward(Margin(iterations=4)),
        "Margin, 2 bits": _forward(Margin(iterations=4, sweeps=1), phase_bits=2),
        "choose_gain": lambda s, H, backend: choose_gain(H, 0.01, backend=backend).view(-1, 1),
        "choose_gain, backward": _gain_backward,
        "OFDM, backward": _backward(OFDM(60, iterations=3)),
        "OFDM, peak limit, backward": _backward(OFDM(77, envelope="peak", iterations=3)),
        "OFDM": _forward(OFDM(60, iterations=3)),
        "OFDM, peak limit": _forward(OFDM(77, envelope="peak", iterations=3)),
        "OFDM, 3 bits": _forward(OFDM(64, iterations=3), phase_bits=3),
    }


def compare(name: str, call: Call, dtype: torch.dtype, device: torch.device) -> Parity:
    """The kernel on ``device``, against the reference in float64 on the CPU."""
    errors = []
    for users, antennas in SIZES:
        count = 19 if antennas <= 100 else 3
        s = symbols(count, users, seed=stream(0, users), dtype=dtype)
        H = rayleigh(count, users, antennas, seed=stream(1, users), dtype=dtype)
        for channel in (H, H[0]):
            found = call(s.to(device), channel.to(device), "native").cpu()
            wanted = call(s.to(torch.complex128), channel.to(torch.complex128), "reference")
            misses = (found - wanted).abs().amax(-1) / wanted.abs().max()
            errors.append(misses.median() + 0 * misses.sum())  # NaN anywhere fails
    limit = 1e-8 if dtype == torch.complex128 else 1e-3
    return Parity(name, str(dtype).removeprefix("torch."), float(torch.stack(errors).max()), limit)
