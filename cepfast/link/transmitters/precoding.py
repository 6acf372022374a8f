"""Our precoders and the caller's functions, which both see arrays in the caller's shapes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.arrays import as_tensor, broadcast
from cepfast.link.transmitters.fading import Arrival, Fading, GainRule, Transmitter
from cepfast.precoders.base import Precoder
from cepfast.runs.devices import callers_default


def precoding(
    name: str, precoder: Callable[..., Any], phase_bits: int | None, rule: GainRule
) -> Transmitter:
    options = {} if phase_bits is None else {"phase_bits": phase_bits}

    def transmit(s: Tensor, fading: Fading) -> Iterator[Arrival]:
        band, gains = fading.band, fading.gains(rule)
        s, H = band.for_caller(s, 1), band.for_caller(fading.estimate, 2)
        for index, gain in enumerate(gains):
            if isinstance(precoder, Precoder):
                x = precoder(s, H, gain=gain, **options)
            else:
                A = H / (gain.unsqueeze(-1) if isinstance(gain, Tensor) else gain)
                core = (*[band.samples] * len(band.time_axes), A.shape[-1])
                x, own = _from_function(name, precoder, s, A, core, options)
                gain = gain if own is None else gain * own
            x = band.from_caller(x, 1)
            gain = band.from_caller(gain, 1) if isinstance(gain, Tensor) else gain
            snrs = range(len(fading.noises)) if len(gains) == 1 else [index]
            yield Arrival(x, fading.through(x) / gain, gain, snrs)

    return transmit


def _from_function(
    name: str,
    precoder: Callable[..., Any],
    s: Tensor,
    A: Tensor,
    core: tuple[int, ...],
    options: dict[str, int],
) -> tuple[Tensor, Tensor | None]:
    """x, and the gain that users divide ``A x`` by, if the function gives one."""
    given = (s[:, 0], A[:, 0]) if s.shape[1] == 1 else (s, A)
    with torch.enable_grad(), callers_default(s.device):
        found = precoder(given[0].clone(), given[1], **options)
    own = None
    if isinstance(found, tuple) and len(found) == 2 and np.ndim(found[0]) == given[0].dim():
        found, own = found[0], _own_gain(name, found[1], given[0])
        own = own.reshape(*s.shape[:-1], -1)
    x = as_tensor(f"the result of {name}", found).detach()
    shape = (*given[0].shape[: -len(core)], *core)
    if x.shape != shape:
        raise ValueError(f"{name} must return x of shape {shape}, not {tuple(x.shape)}")
    if not x.isfinite().all():
        raise ValueError(f"{name} returned NaN or infinity")
    return x.to(s).reshape(*s.shape[:2], *core), own


def _own_gain(name: str, value: Any, s: Tensor) -> Tensor:
    gain = as_tensor(f"the gain of {name}", value).detach().to(s.device)
    if gain.is_complex() or not ((gain > 0) & gain.isfinite()).all():
        raise ValueError(f"the gain that {name} returns must be real, positive and finite")
    if broadcast(gain.shape, s.shape) != s.shape:
        raise ValueError(
            f"{name} returned a gain of shape {tuple(gain.shape)}, which does not broadcast to "
            f"that of s, {tuple(s.shape)}. Its last axis is the users: for one gain a vector, "
            "return gain[..., None]"
        )
    return gain.to(s.real.dtype).expand(s.shape)
