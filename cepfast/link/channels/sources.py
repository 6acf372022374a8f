"""The three things that ``train`` and ``simulate`` accept as channels."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cepfast.arguments.band import FLAT, Band, check_count
from cepfast.arguments.diagnosis import check_values, warn_if_blocked, warn_if_overloaded
from cepfast.arguments.limits import check_size, one_of, whole_number
from cepfast.arguments.problem import checked_channel
from cepfast.link.channels.models import MODEL_NAMES, MODELS, tdl


class Source:
    """A model's name, a function ``(count, generator) -> H``, or an array ``[..., Nu, Nt]``.

    Attributes:
        name: of the model, or ``"custom"``.
        stored: the caller's array as ``[channels, *shape]``; ``None`` if channels are drawn.
        batch: the leading axes that it came with.
        band: with its bins, which the channels decide if nothing else has.
        shape: of one channel: ``[S, Nu, Nt]``, or ``[1, Nu, Nt]`` if it is flat.
    """

    def __init__(
        self, channels: Any, users: int | None, antennas: int | None, band: Band = FLAT
    ) -> None:
        users = None if users is None else whole_number("users", users, 1)
        antennas = None if antennas is None else whole_number("antennas", antennas, 1)
        self.name = "custom"
        self.stored: Tensor | None = None
        self.batch: tuple[int, ...] = ()
        self._function: Callable[[int, torch.Generator], Any] = channels
        if isinstance(channels, str):
            self.band = band.fitted(None)
            self._use_model(channels, users or 16, antennas or 64)
        else:
            example = _checked(channels(1, torch.Generator()) if callable(channels) else channels)
            example = band.from_caller(example, 2)
            self.shape = tuple(example.shape[-3:])
            self.band = band.fitted(self.shape[0] if self.shape[0] > 1 else None)
            check_count("H", tuple(example.shape), 2, len(self.band.bins))
            if not callable(channels):
                self.stored = example.reshape(-1, *self.shape)
                self.batch = tuple(example.shape[:-3])
        self.users, self.antennas = self.shape[-2:]
        if users not in (None, self.users) or antennas not in (None, self.antennas):
            raise ValueError(
                f"the channels have {self.users} users and {self.antennas} antennas, but "
                f"users={users} and antennas={antennas}; leave those out, or check the axis order"
            )
        warn_if_overloaded(self.users, self.antennas, given=self.name == "custom")
        self._warned = self.stored is not None and warn_if_blocked(self.stored)

    def _use_model(self, name: str, users: int, antennas: int) -> None:
        self.name, band = one_of("channel model", name, MODEL_NAMES), self.band
        check_size(users, antennas)
        self.shape = (1, users, antennas)
        if name != "tdl":
            self._function = lambda count, seed: MODELS[name](count, users, antennas, seed=seed)
        elif band is not FLAT:
            self.shape = (len(band.bins), users, antennas)
            self._function = lambda count, seed: tdl(
                count, users, antennas, fft_size=band.fft_size, subcarriers=band.bins, seed=seed
            )
        else:
            raise ValueError(
                'the model "tdl" is wideband: simulate it with an OFDM precoder or an fft_size, '
                'or take "rayleigh", which is any one of its subcarriers'
            )

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        H = self._function(count, generator)
        if self.name != "custom":
            return H.view(count, *self.shape)
        H = _checked(H)
        if H.shape[-2:] != self.shape[-2:] or H.numel() != count * math.prod(self.shape):
            wanted = self.band.for_caller(H.new_empty(0, *self.shape), 2).shape[1:]
            raise ValueError(
                f"the channel function was asked for {count} channels and must return shape "
                f"{(count, *wanted)}, not {tuple(H.shape)}"
            )
        H = H.reshape(count, *self.shape)
        self._warned = self._warned or warn_if_blocked(H)
        return H


def _checked(channels: Any) -> Tensor:
    H = checked_channel(channels)[0].detach().cpu()
    if not H.numel():
        raise ValueError(f"there are no channels in an array of shape {tuple(H.shape)}")
    check_values(tuple(H.shape[:-2]), H=H)
    return H
