"""The band of an OFDM precoder, and what can be measured on its symbols."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from cepfast.arguments.arrays import shaped
from cepfast.arguments.band import (
    Band,
    centred,
    check_count,
    checked_bins,
    fft_size_option,
    no_room,
)
from cepfast.arguments.conversion import converted
from cepfast.arguments.diagnosis import can_inspect, check_values
from cepfast.arguments.limits import whole_number
from cepfast.arguments.problem import Problem
from cepfast.precoders.base import Precoder
from cepfast.precoders.mui import residual


class Wideband(Precoder):
    """The part of ``OFDM`` that does not depend on how ``x`` was found.

    ``x`` is ``[..., fft_size, Nt]``, and each figure is for one symbol: ``[...]``.
    """

    subcarriers: Tensor | None

    def __init__(self, fft_size: int, subcarriers: Any = None) -> None:
        super().__init__()
        self.fft_size = fft_size_option(fft_size)
        bins = None if subcarriers is None else checked_bins(subcarriers, self.fft_size)
        self.register_buffer("subcarriers", bins, persistent=False)

    def extra_repr(self) -> str:
        count = None if self.subcarriers is None else len(self.subcarriers)
        return f"fft_size={self.fft_size}, subcarriers={count}"

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> Any:
        """The bins follow to a device, but keep their values, which no state dict restores."""
        bins = self.subcarriers
        super()._apply(fn, recurse)
        if bins is not None and (moved := self.subcarriers) is not None:
            self.subcarriers = bins if moved.is_meta else bins.to(moved.device)
        return self

    def receive(self, H: Any, x: Any, *, gain: Any = 1.0) -> Any:
        """What the users get before noise, ``H_k X_k / gain``: ``[..., S, Nu]``."""
        H = shaped("H", H)
        count = self._count(H.shape[-3] if H.ndim > 2 and H.shape[-3] > 1 else None)
        nothing = np.zeros((count, *H.shape[-2:-1]), bool)
        return _like(*self._misses(nothing, H, x, gain))

    def evm_db(self, s: Any, H: Any, x: Any, *, gain: Any = 1.0) -> Any:
        """The mean of ``|H_k X_k / gain - s_k|^2`` over the band and the users, in dB."""
        misses, numpy = self._misses(s, H, x, gain)
        return _like(10 * misses.abs().square().mean((-2, -1)).log10(), numpy)

    def spectrum(self, x: Any) -> Any:
        """The power in each bin, summed over the antennas: ``[..., fft_size]``, in DFT order."""
        signal, numpy = self._signal(x)
        return _like(self._band().spectrum(signal), numpy)

    def aclr_db(self, x: Any, subcarriers: int | None = None) -> Any:
        """The power in the band over that in the worse of the two bands moved by 1.11 ``S``.

        ``subcarriers`` is ``S``, for a precoder that was made without it.
        """
        signal, numpy = self._signal(x)
        given = None if subcarriers is None else whole_number("subcarriers", subcarriers, 1)
        if given not in (None, count := self._count(given)):
            raise ValueError(f"this precoder has {count} subcarriers, not {given}; leave it out")
        band = self._band(count)
        if (ratio := band.aclr_db(band.spectrum(signal))) is None:
            raise no_room(band)
        return _like(ratio, numpy)

    def papr_db(self, x: Any, oversampling: int = 1) -> Any:
        """The peak power of any antenna over the mean of all, in dB.

        With ``oversampling``, it is that of the signal that an ideal low-pass filter draws
        through the samples.
        """
        signal, numpy = self._signal(x)
        if (factor := whole_number("oversampling", oversampling, 1, 64)) > 1:
            bins, size = centred(self.fft_size, self.fft_size), factor * self.fft_size
            X = Band(self.fft_size, bins).to_band(signal)
            signal = Band(size, bins).to_time(X)
        squares = signal.abs().square()
        return _like(10 * (squares.amax((-2, -1)) / squares.mean((-2, -1))).log10(), numpy)

    def _misses(self, s: Any, H: Any, x: Any, gain: Any) -> tuple[Tensor, bool]:
        s, H, count = self._fitted(s, H, gain)
        signal, numpy = self._signal(x)
        X = self._band(count).to_band(signal)
        problem = Problem({"s": s, "H": H, "x": _like(X, numpy)}, gain)
        return residual(problem, wideband=True), problem.numpy

    def _count(self, found: int | None) -> int:
        if self.subcarriers is not None:
            return len(self.subcarriers)
        if found is None:
            raise ValueError("the number of subcarriers is unknown; make OFDM with subcarriers=")
        return found

    def _band(self, count: int | None = None) -> Band:
        """``count`` is the number of subcarriers, for a precoder that was made without it."""
        band = Band(self.fft_size, self.subcarriers)
        return band if count is None else band.fitted(count)

    def _mui(self, s: Tensor, H: Tensor, x: Tensor, gain: Any) -> Tensor:
        return 10 ** (self.evm_db(s, H, x, gain=gain) / 10)

    def _emissions(self, x: Tensor) -> dict[str, Tensor]:
        band = self._band()
        found = {"papr_db": self.papr_db(x), "aclr_db": band.aclr_db(band.spectrum(x))}
        return {name: values for name, values in found.items() if values is not None}

    def _fitted(self, s: Any, H: Any, gain: Any) -> tuple[Any, Any, int]:
        """The two as arrays, and the number of subcarriers."""
        s, H = shaped("s", s), shaped("H", H)
        if s.ndim < 2:
            raise ValueError(f"s must be [..., subcarriers, users], but has shape {tuple(s.shape)}")
        count = self._count(s.shape[-2])
        check_count("s", tuple(s.shape), 1, count)
        check_count("H", tuple(H.shape), 2, count)
        check_count("gain", tuple(getattr(gain, "shape", ())), 1, count)
        return s, H, count

    def _signal(self, x: Any) -> tuple[Tensor, bool]:
        tensors, numpy = converted({"s": shaped("x", x)})
        signal = tensors["s"]
        if signal.dim() < 2 or signal.shape[-2] != self.fft_size or not signal.numel():
            raise ValueError(
                f"x must be [..., {self.fft_size}, antennas], with no cyclic prefix and not "
                f"empty, but has shape {tuple(signal.shape)}"
            )
        if can_inspect(signal):
            check_values(tuple(signal.shape[:-2]), x=signal.flatten(-2))
        return signal, numpy


def _like(result: Tensor, numpy: bool) -> Any:
    return result.numpy() if numpy else result
