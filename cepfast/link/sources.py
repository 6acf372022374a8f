"""The three things that ``train`` and ``simulate`` accept as channels."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cepfast.arguments.diagnosis import check_values, warn_if_blocked, warn_if_overloaded
from cepfast.arguments.limits import check_size, one_of, whole_number
from cepfast.arguments.problem import checked_channel
from cepfast.link.models import MODELS


class Source:
    """A model's name, a function ``(count, generator) -> H``, or an array ``[..., Nu, Nt]``.

    Attributes:
        name: of the model, or ``"custom"``.
        stored: the caller's array as ``[channels, Nu, Nt]``; ``None`` if channels are drawn.
        batch: the leading axes that it came with.
    """

    def __init__(self, channels: Any, users: int | None, antennas: int | None) -> None:
        users = None if users is None else whole_number("users", users, 1)
        antennas = None if antennas is None else whole_number("antennas", antennas, 1)
        self.name = "custom"
        self.stored: Tensor | None = None
        self.batch: tuple[int, ...] = ()
        self._function: Callable[[int, torch.Generator], Any] = channels
        if isinstance(channels, str):
            self.name = one_of("channel model", channels, MODELS)
            size = (users or 16, antennas or 64)
            check_size(*size)
            self._function = lambda count, seed: MODELS[channels](count, *size, seed=seed)
        else:
            example = _checked(channels(1, torch.Generator()) if callable(channels) else channels)
            size = (example.shape[-2], example.shape[-1])
            if not callable(channels):
                self.stored, self.batch = example.reshape(-1, *size), tuple(example.shape[:-2])
        self.users, self.antennas = size
        if users not in (None, self.users) or antennas not in (None, self.antennas):
            raise ValueError(
                f"the channels have {self.users} users and {self.antennas} antennas, but "
                f"users={users} and antennas={antennas}; leave those out, or check the axis order"
            )
        warn_if_overloaded(*size, given=self.name == "custom")
        self._warned = self.stored is not None and warn_if_blocked(self.stored)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        H = self._function(count, generator)
        if self.name != "custom":
            return H
        H = _checked(H)
        H = H.reshape(-1, *H.shape[-2:])
        if H.shape != (count, self.users, self.antennas):
            raise ValueError(
                f"the channel function was asked for {count} channels and must return shape "
                f"{(count, self.users, self.antennas)}, not {tuple(H.shape)}"
            )
        self._warned = self._warned or warn_if_blocked(H)
        return H


def _checked(channels: Any) -> Tensor:
    H = checked_channel(channels)[0].detach().cpu()
    if not H.numel():
        raise ValueError(f"there are no channels in an array of shape {tuple(H.shape)}")
    check_values(tuple(H.shape[:-2]), H=H)
    return H
