"""What reaches the users, before noise, when a precoder sends over fading blocks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cepfast.arguments.arrays import as_tensor
from cepfast.precoders.base import Precoder
from cepfast.reference import geometry
from cepfast.reference.geometry import energy, multiply


class Fading(NamedTuple):
    """The channels of some blocks, ``[blocks, 1, Nu, Nt]``, and the transmitter's idea of them."""

    H: Tensor
    estimate: Tensor
    noises: Sequence[float]
    gains: Callable[[], Sequence[Tensor | float]]  # one for each SNR, or a single one for all


class Arrival(NamedTuple):
    y: Tensor  # H x / gain
    gain: Tensor | float
    snrs: Sequence[int]  # the SNRs, by index, at which this arrives


Transmitter = Callable[[Tensor, Fading], Iterator[Arrival]]


def precoding(name: str, precoder: Callable[..., Any], phase_bits: int | None) -> Transmitter:
    options = {} if phase_bits is None else {"phase_bits": phase_bits}

    def transmit(s: Tensor, fading: Fading) -> Iterator[Arrival]:
        for index, gain in enumerate(fading.gains()):
            if isinstance(precoder, Precoder):
                x = precoder(s, fading.estimate, gain=gain, **options)
            else:
                A = fading.estimate / (gain.unsqueeze(-1) if isinstance(gain, Tensor) else gain)
                x = _from_callable(name, precoder, s, A, options)
            snrs = range(len(fading.noises)) if len(fading.gains()) == 1 else [index]
            yield Arrival(multiply(fading.H, x) / gain, gain, snrs)

    return transmit


def _from_callable(
    name: str, precoder: Callable[..., Any], s: Tensor, A: Tensor, options: dict[str, int]
) -> Tensor:
    given = (s[:, 0], A[:, 0]) if s.shape[1] == 1 else (s, A)
    x = as_tensor(f"the result of {name}", precoder(given[0].clone(), given[1], **options))
    shape = (*given[0].shape[:-1], A.shape[-1])
    if x.shape != shape:
        raise ValueError(f"{name} must return x of shape {shape}, not {tuple(x.shape)}")
    if not x.isfinite().all():
        raise ValueError(f"{name} returned NaN or infinity")
    return x.to(s).reshape(*s.shape[:-1], -1)


def _precise_gram(a: Tensor, b: Tensor) -> Tensor:
    """``a b^H`` in complex128, a few channels at a time so that the wide copies stay in cache."""
    step = max(1, 2**16 // (a.shape[-2] * a.shape[-1]))
    left, right = (H.reshape(-1, *H.shape[-2:]).split(step) for H in (a, b))
    parts = [
        one.to(torch.complex128) @ other.conj().to(torch.complex128).mT
        for one, other in zip(left, right, strict=True)
    ]
    return torch.cat(parts).view(*a.shape[:-1], a.shape[-2])


def zero_forcing(s: Tensor, fading: Fading) -> Iterator[Arrival]:
    """Regularised zero forcing, with no limit on the envelope and unit mean power per channel.

    ``x = H^H (H H^H + Nu noise I)^-1 s / c``, and each user divides by the share of its own symbol.
    """
    gram = _precise_gram(fading.estimate, fading.estimate)
    cross = gram if fading.estimate is fading.H else _precise_gram(fading.H, fading.estimate)
    users = gram.shape[-1]
    identity = torch.eye(users, dtype=gram.dtype, device=gram.device)
    for index, noise in enumerate(fading.noises):
        inverse = geometry.inverse(gram + users * noise * identity)
        own = (gram * inverse.mT).sum(-1).real.clamp(min=1e-30)
        # c^2 is the trace of inverse (I - Nu noise inverse), with the diagonal's terms apart.
        diagonal = inverse.diagonal(dim1=-2, dim2=-1).real
        beside = users * noise * energy(inverse * (1 - identity))
        c = ((diagonal * own).sum(-1, keepdim=True) - beside).clamp(min=1e-300).sqrt()
        y = multiply(cross, multiply(inverse, s.to(gram.dtype))) / own
        yield Arrival(y.to(s.dtype), (own / c).to(s.real.dtype).clamp(1e-30, 1e30), [index])
