"""The receive gain for a channel and a noise power."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.arrays import Array, as_tensor, broadcast, cast, distinct
from cepfast.arguments.diagnosis import can_inspect, check_values
from cepfast.arguments.limits import MAX_PHASE_BITS, positive_number, share, whole_number
from cepfast.arguments.modulations import is_psk, modulation_name, squared_margin
from cepfast.arguments.problem import checked_channel
from cepfast.ops import gain as native
from cepfast.ops import launch, library, routing
from cepfast.ops.launch import Settings
from cepfast.reference import gain as reference


def choose_gain(
    H: Any,
    noise_power: Any,
    *,
    power: float = 1.0,
    per_user: bool = False,
    phase_bits: int | None = None,
    estimation_error: float = 0.0,
    modulation: str = "16qam",
    backend: str = "auto",
) -> Any:
    """The gain that gives the default precoder its least BER, for a whole fading block.

    Users divide what they receive by the gain. A large one shrinks the noise and puts symbols
    out of reach; a small one does the opposite, until interference that no gain removes takes
    over. It scales with ``H``, so raw path loss needs no other treatment.

    Args:
        H: channels, ``[..., Nu, Nt]``, as the transmitter knows them.
        noise_power: per user, linear; a number, or an array that broadcasts against ``[...]``.
        power: the total transmit power.
        per_user: give each user a gain in proportion to the norm of its row, for users whose
            channels differ much in strength.
        phase_bits: as will be given to ``precode``.
        estimation_error: the share of the power in ``H`` that is error, from 0 to 1.
        modulation: of the symbols.
        backend: as for ``precode``. Gradients go through the reference.

    Returns:
        ``[..., 1]``, or ``[..., Nu]`` with ``per_user``, to pass to ``precode`` as ``gain``. It is
        expanded along the axes that ``H`` is.
    """
    known, per_user = conditions(modulation, phase_bits, estimation_error), bool(per_user)
    settings: Any = {"solver": "gain", "scale": 1.0, "per_user": per_user, **known}
    settings["power"] = positive_number("power", power)
    if isinstance(noise_power, (float, int, np.floating)):
        settings["noise"] = positive_number("noise_power", noise_power)
        inputs = {"H": H}
        shape = None if backend == "reference" else launch.gate(inputs)
        if shape is not None and not _is_expanded(H) and routing.has_kernels(backend, H):
            return native.forward(inputs, settings, (*shape[:-1], H.shape[-2] if per_user else 1))

    channel, numpy = checked_channel(H)
    noise = None if "noise" in settings else checked_noise(noise_power, channel)
    batch = channel.shape[:-2] if noise is None else noise_batch(channel, noise)
    gain = _solved(distinct(channel, 2), noise, settings, known, backend)
    gain = gain.expand(*batch, gain.shape[-1])
    if not numpy or isinstance(noise_power, Tensor):
        return gain
    return gain.numpy() if gain.is_contiguous() else np.broadcast_to(gain.numpy(), gain.shape)


def conditions(modulation: Any, phase_bits: Any, estimation_error: Any) -> dict[str, Any]:
    """What the rule needs to know of these."""
    name, distortion = modulation_name(modulation), 0.0
    if phase_bits is not None:
        half_step = math.pi / 2 ** whole_number("phase_bits", phase_bits, 1, MAX_PHASE_BITS)
        distortion = 1 - (math.sin(half_step) / half_step) ** 2
    return {
        "margin": squared_margin(name),
        "psk": is_psk(name),
        "distortion": distortion,
        "estimation_error": share("estimation_error", estimation_error),
    }


def _is_expanded(H: Array) -> bool:
    strides = H.strides if type(H) is np.ndarray else H.stride()
    return 0 in strides and any(
        n > 1 and not step for n, step in zip(H.shape, strides, strict=True)
    )


def checked_noise(noise_power: Any, H: Tensor) -> Tensor:
    """``[..., 1]``, in float64."""
    noise = as_tensor("noise_power", noise_power)
    if noise.is_complex():
        raise TypeError("noise_power must be real")
    if not H.is_cpu and can_inspect(noise):
        check_values(tuple(noise.shape), noise_power=noise.unsqueeze(-1))
    return cast(noise, torch.float64, H.device).unsqueeze(-1)


def noise_batch(H: Tensor, noise: Tensor) -> tuple[int, ...]:
    batch = broadcast(H.shape[:-2], noise.shape[:-1])
    if batch is None:
        raise ValueError(
            f"noise_power has shape {tuple(noise.shape[:-1])}, which does not broadcast against "
            f"the leading axes of H, of shape {tuple(H.shape)}"
        )
    return batch


def _solved(
    H: Tensor, noise: Tensor | None, settings: Settings, known: dict[str, Any], backend: str
) -> Tensor:
    noise = None if noise is None else distinct(noise)
    batch = tuple(H.shape[:-2]) if noise is None else noise_batch(H, noise)
    inputs = [H] if noise is None else [H, noise]
    differentiate = library.differentiating(inputs) or library.is_transformed()
    if routing.has_kernels(backend, H) and not differentiate:
        shape = (*batch, H.shape[-2] if settings["per_user"] else 1)
        if launch.gate({"H": H}) is not None:
            return native.kernel(shape, H, noise, **settings)
        return torch.ops.cepfast.choose_gain(shape, H, noise, **settings)
    if backend == "native":
        raise routing.no_native_backward("choose_gain")
    if can_inspect(H):
        check_values(batch, H=H, noise_power=noise)
    power, networks = settings["power"], native.networks_on(H.device)
    relative = (settings["noise"] if noise is None else noise) / power
    gain = reference.gain(H, relative, settings["per_user"], networks, **known)
    return (gain * power**0.5).to(H.real.dtype)
