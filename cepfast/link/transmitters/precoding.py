"""Our precoders and the caller's functions, which both see arrays in the caller's shapes."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from cepfast.arguments.arrays import as_tensor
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
                x = _from_function(name, precoder, s, A, core, options)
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
) -> Tensor:
    given = (s[:, 0], A[:, 0]) if s.shape[1] == 1 else (s, A)
    with torch.enable_grad(), callers_default(s.device):
        found = precoder(given[0].clone(), given[1], **options)
    x = as_tensor(f"the result of {name}", found).detach()
    shape = (*given[0].shape[: -len(core)], *core)
    if x.shape != shape:
        raise ValueError(f"{name} must return x of shape {shape}, not {tuple(x.shape)}")
    if not x.isfinite().all():
        raise ValueError(f"{name} returned NaN or infinity")
    return x.to(s).reshape(*s.shape[:2], *core)
