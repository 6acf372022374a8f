"""The receive gain for a channel and a noise power."""

from typing import Any

import torch
from torch import Tensor

from cepfast.arguments.arrays import as_tensor, broadcast, distinct
from cepfast.arguments.diagnosis import can_inspect, check_values
from cepfast.arguments.limits import positive_number
from cepfast.arguments.problem import checked_channel


def choose_gain(H: Any, noise_power: Any, *, power: float = 1.0, per_user: bool = False) -> Any:
    """The gain that balances interference against noise, for a whole fading block.

    Users divide what they receive by the gain. A large one shrinks the noise and puts symbols
    out of reach; a small one does the opposite. It scales with ``H``, so raw path loss needs no
    other treatment.

    Args:
        H: channels, ``[..., Nu, Nt]``.
        noise_power: per user, linear; a number, or an array that broadcasts against ``[...]``.
        power: the total transmit power.
        per_user: give each user a gain in proportion to the norm of its row, for users whose
            channels differ much in strength.

    Returns:
        ``[..., 1]``, or ``[..., Nu]`` with ``per_user``, to pass to ``precode`` as ``gain``.
    """
    power = positive_number("power", power)
    channel, numpy = checked_channel(H)
    noise = as_tensor("noise_power", noise_power)
    if noise.is_complex():
        raise TypeError("noise_power must be real")
    batch = broadcast(channel.shape[:-2], noise.shape)
    if batch is None:
        raise ValueError(
            f"noise_power has shape {tuple(noise.shape)}, which does not broadcast against the "
            f"leading axes of H, of shape {tuple(channel.shape)}"
        )
    noise = noise.double().unsqueeze(-1)
    if can_inspect(noise):
        check_values(batch, H=channel if can_inspect(channel) else None, noise_power=noise)
    gain = GainRule(distinct(channel, 2), per_user)(noise.to(channel.device) / power) * power**0.5
    gain = gain.to(channel.real.dtype).expand(*batch, gain.shape[-1]).contiguous()
    return gain.detach().numpy() if numpy and not isinstance(noise_power, Tensor) else gain


def precise_gram(a: Tensor, b: Tensor) -> Tensor:
    """``a b^H`` in complex128, a few channels at a time so that the wide copies stay in cache."""
    step = max(1, 2**16 // (a.shape[-2] * a.shape[-1]))
    left, right = (H.reshape(-1, *H.shape[-2:]).split(step) for H in (a, b))
    parts = [
        one.to(torch.complex128) @ other.conj().to(torch.complex128).mT
        for one, other in zip(left, right, strict=True)
    ]
    return torch.cat(parts).view(*a.shape[:-1], a.shape[-2])


class GainRule:
    """The gain at unit power, as a function of the noise. docs/gain.md has the reasoning."""

    def __init__(self, H: Tensor, per_user: bool) -> None:
        self.users, self.antennas = H.shape[-2:]
        gram = precise_gram(H, H)
        rows = gram.diagonal(dim1=-2, dim2=-1).real / self.antennas
        mean = rows.mean(-1, keepdim=True)
        mean = torch.where(mean == 0, 1, mean)
        self.row_power = torch.where(rows == 0, mean, rows) if per_user else mean
        scale = self.row_power.rsqrt()
        gram = gram * (scale.unsqueeze(-1) * scale.unsqueeze(-2))
        self.eigenvalues = torch.linalg.eigvalsh(gram.nan_to_num(0, 0, 0)).clamp(min=0)

    def __call__(self, noise_power: Tensor | float) -> Tensor:
        users, eigenvalues = self.users, self.eigenvalues
        # Users who are lost in noise anyway must not push the others into interference.
        noises = noise_power / self.row_power
        tolerated = noises.amin(-1, keepdim=True).clamp(min=self.antennas / users / 400)
        noise = torch.minimum(noises.mean(-1, keepdim=True), tolerated)

        # What a regularised zero-forcing precoder would afford, and a share of it that falls as
        # its SNR rises: the best shares for uncoded QAM lie near this line on every channel tried.
        cost = (eigenvalues / (eigenvalues + users * noise) ** 2).sum(-1, keepdim=True)
        linear = 1 / cost.clamp(min=1e-300)
        snr_db = 10 * (linear / noise).log10()
        share = (0.70 - 0.029 * (snr_db - 14.5)).clamp(0.25, 0.70)
        # Deep in noise that grows without end, while no phases reach beyond pi/4 Nt / Nu.
        reach = 0.6 * self.antennas / users
        return ((share * linear).clamp(max=reach) * self.row_power).sqrt()
