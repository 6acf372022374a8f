"""What reaches the users, before noise, when a precoder sends over fading blocks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from cepfast.arguments.band import Band
from cepfast.reference.geometry import multiply

GainRule = Callable[..., Any]  # a choose_gain


class Fading(NamedTuple):
    """The channels of some blocks, and the transmitter's idea of them.

    They are ``[blocks, 1, S or 1, Nu, Nt]``.
    """

    H: Tensor
    estimate: Tensor
    noises: Sequence[float]
    band: Band
    gains: Callable[[GainRule], Sequence[Tensor | float]]  # one for each SNR, or one for all

    def through(self, x: Tensor) -> Tensor:
        return multiply(self.H, self.band.to_band(x))

    def pooled(self, values: Tensor) -> Tensor:
        """The mean over the band of ``values``, which have one more axis after it."""
        return values.mean(-2, keepdim=True)


class Arrival(NamedTuple):
    x: Tensor  # in time
    y: Tensor  # H x / gain
    gain: Tensor | float
    snrs: Sequence[int]  # the SNRs, by index, at which this arrives
    linear: bool = False  # it is sent through perfect amplifiers


Transmitter = Callable[[Tensor, Fading], Iterator[Arrival]]
