"""What reaches the users, before noise, when a precoder sends over fading blocks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cepfast.arguments.arrays import as_tensor
from cepfast.link.grid import Grid
from cepfast.precoders.base import Precoder
from cepfast.precoders.ofdm import OFDM
from cepfast.reference import geometry
from cepfast.reference.geometry import adjoint, energy, multiply
from cepfast.runs.devices import callers_default


class Fading(NamedTuple):
    """The channels of some blocks, and the transmitter's idea of them.

    They are ``[blocks, 1, Nu, Nt]``, or with a grid ``[blocks, 1, S or 1, Nu, Nt]``.
    """

    H: Tensor
    estimate: Tensor
    noises: Sequence[float]
    grid: Grid | None
    gains: Callable[[OFDM | None], Sequence[Tensor | float]]  # one for each SNR, or one for all

    def through(self, x: Tensor) -> Tensor:
        return multiply(self.H, self.grid.to_band(x) if self.grid else x)

    def pooled(self, values: Tensor) -> Tensor:
        """The mean over the band of ``values``, which have one more axis after it."""
        return values.mean(-2, keepdim=True) if self.grid else values


class Arrival(NamedTuple):
    x: Tensor  # with a grid, in time
    y: Tensor  # H x / gain
    gain: Tensor | float
    snrs: Sequence[int]  # the SNRs, by index, at which this arrives


Transmitter = Callable[[Tensor, Fading], Iterator[Arrival]]


def is_ours(precoder: Any) -> bool:
    return isinstance(precoder, (Precoder, OFDM))


def precoding(
    name: str, precoder: Callable[..., Any], phase_bits: int | None, ofdm: OFDM | None
) -> Transmitter:
    """``ofdm`` chooses the gains of a wideband link."""
    options = {} if phase_bits is None else {"phase_bits": phase_bits}

    def transmit(s: Tensor, fading: Fading) -> Iterator[Arrival]:
        gains = fading.gains(ofdm)
        for index, gain in enumerate(gains):
            if is_ours(precoder):
                x = precoder(s, fading.estimate, gain=gain, **options)
            else:
                A = fading.estimate / (gain.unsqueeze(-1) if isinstance(gain, Tensor) else gain)
                x = _from_callable(name, precoder, s, A, fading.grid, options)
            snrs = range(len(fading.noises)) if len(gains) == 1 else [index]
            yield Arrival(x, fading.through(x) / gain, gain, snrs)

    return transmit


def _from_callable(
    name: str,
    precoder: Callable[..., Any],
    s: Tensor,
    A: Tensor,
    grid: Grid | None,
    options: dict[str, int],
) -> Tensor:
    given = (s[:, 0], A[:, 0]) if s.shape[1] == 1 else (s, A)
    with torch.enable_grad(), callers_default(s.device):
        found = precoder(given[0].clone(), given[1], **options)
    x = as_tensor(f"the result of {name}", found).detach()
    core = (grid.fft_size, A.shape[-1]) if grid else (A.shape[-1],)
    shape = (*given[0].shape[: -len(core)], *core)
    if x.shape != shape:
        raise ValueError(f"{name} must return x of shape {shape}, not {tuple(x.shape)}")
    if not x.isfinite().all():
        raise ValueError(f"{name} returned NaN or infinity")
    return x.to(s).reshape(*s.shape[:2], *core)


def precise_gram(a: Tensor, b: Tensor) -> Tensor:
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
    gram = precise_gram(fading.estimate, fading.estimate)
    cross = gram if fading.estimate is fading.H else precise_gram(fading.H, fading.estimate)
    users = gram.shape[-1]
    identity = torch.eye(users, dtype=gram.dtype, device=gram.device)
    for index, noise in enumerate(fading.noises):
        inverse = geometry.inverse(gram + users * noise * identity)
        own = (gram * inverse.mT).sum(-1).real.clamp(min=1e-30)
        # c^2 is the trace of inverse (I - Nu noise inverse), with the diagonal's terms apart.
        diagonal = inverse.diagonal(dim1=-2, dim2=-1).real
        beside = users * noise * energy(inverse * (1 - identity))
        c = fading.pooled((diagonal * own).sum(-1, keepdim=True) - beside).clamp(min=1e-300).sqrt()
        p = multiply(inverse, s.to(gram.dtype))
        y = multiply(cross, p) / own
        x = adjoint(fading.estimate, (p / c).to(s.dtype))
        x = fading.grid.to_time(x) if fading.grid else x
        yield Arrival(x, y.to(s.dtype), (own / c).to(s.real.dtype).clamp(1e-30, 1e30), [index])
