"""The band of an OFDM precoder, and what can be measured on its symbols."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from cepfast.arguments.arrays import shaped
from cepfast.arguments.band import (
    ADJACENT_SPACING,
    Band,
    band_option,
    centred,
    check_count,
    no_room,
)
from cepfast.arguments.conversion import converted
from cepfast.arguments.diagnosis import can_inspect, check_values
from cepfast.arguments.limits import positive_number, real_number, whole_number
from cepfast.arguments.problem import Problem
from cepfast.arguments.schedule import mean_over, scheduled
from cepfast.precoders.base import Precoder
from cepfast.precoders.mui import residual
from cepfast.precoders.ofdm import air
from cepfast.precoders.ofdm.amplifier import amplifier_option
from cepfast.precoders.ofdm.framing import Framing, framing_option
from cepfast.reference.geometry import squares


class Wideband(Precoder):
    """The part of ``OFDM`` that does not depend on how ``x`` was found.

    ``x`` is ``[..., samples, Nt]``. But for ``on_air``, each figure is for one symbol: ``[...]``.
    """

    subcarriers: Tensor | None
    envelope: str
    _oversampling: int | None = None  # as it was given; older pickles have none

    def __init__(self, fft_size: int, subcarriers: Any, oversampling: int | None) -> None:
        super().__init__()
        band = band_option(fft_size, subcarriers, oversampling)
        self.fft_size, self._oversampling = band.fft_size, band.given_oversampling
        self.register_buffer("subcarriers", band.given_bins, persistent=False)

    @property
    def oversampling(self) -> int:
        return self._oversampling or 1

    def _format_version(self) -> int:
        return 3 if self.oversampling > 1 else 1

    def extra_repr(self) -> str:
        count = None if self.subcarriers is None else len(self.subcarriers)
        more = f", oversampling={self._oversampling}" if self._oversampling else ""
        return f"fft_size={self.fft_size}, subcarriers={count}{more}"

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
        problem = self._received(nothing, H, x, gain)
        return problem.returned(residual(problem, wideband=True))

    def evm_db(self, s: Any, H: Any, x: Any, *, gain: Any = 1.0) -> Any:
        """The mean of ``|H_k X_k / gain - s_k|^2`` over the scheduled entries, in dB."""
        problem = self._received(s, H, x, gain)
        misses, served = residual(problem, wideband=True), scheduled(problem.arrays["H"])
        return problem.returned(10 * mean_over(misses.abs().square(), served, (-2, -1)).log10())

    def spectrum(self, x: Any) -> Any:
        """The power in each bin, summed over the antennas: ``[..., samples]``, in DFT order."""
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
            size = signal.shape[-2]
            whole = Band(size, centred(size, size), factor)
            signal = whole.to_time(whole.to_band(signal))
        powers = signal.abs().square()
        return _like(10 * (powers.amax((-2, -1)) / powers.mean((-2, -1))).log10(), numpy)

    def waveform(self, x: Any, prefix: Any = None, window: int | None = None) -> Any:
        """Join the symbols of a burst, ``[..., symbols, samples, Nt]``, into ``[..., time, Nt]``.

        Args:
            x: as this precoder gives it.
            prefix: the length of the cyclic prefix, or one length for each symbol. It counts the
                standard's samples, as ``fft_size`` does. By default it is 7% of that.
            window: the samples at the start of each prefix in which the symbol before fades out,
                and this one in. The last symbol counts as the one before the first. By default it
                is half the prefix with a peak limit, and none with a constant envelope.
        """
        signal, numpy = self._signal(x)
        signal = signal if signal.dim() > 2 else signal[None]
        joined = self._framing(prefix, window, signal.shape[-3]).joined(signal.movedim(-1, -3))
        return _like(joined.mT.contiguous(), numpy)

    def on_air(
        self,
        s: Any,
        H: Any,
        x: Any,
        *,
        gain: Any = 1.0,
        power: float = 1.0,
        prefix: Any = None,
        window: int | None = None,
        amplifier: Callable[[Any], Any] | None = None,
        spacing: float = ADJACENT_SPACING,
    ) -> air.OnAir:
        """Measure a burst of symbols where it leaves the antennas, behind the amplifiers.

        Args:
            s, H, gain, power: as they were given to this precoder. They set the limit too.
            x, prefix, window: as for ``waveform``.
            amplifier: a function on complex samples, ``[..., time, Nt]``, that saturates at a
                magnitude of 1, which stands for our limit. By default it is ``Amplifier()``.
            spacing: from this carrier to the next, over the width of the band. The default is
                LTE's; a 100 MHz carrier of NR has ``100 / 98.28``.
        """
        if not 1 <= (spacing := real_number("spacing", spacing)) <= 2:
            raise ValueError(f"spacing must be from 1 to 2 widths of the band, not {spacing}")
        s, H, count = self._fitted(s, H, gain)
        signal, numpy = self._signal(x)
        signal, band = signal if signal.dim() > 2 else signal[None], self._band(count)
        # The arguments are checked before the work, with samples in the place of the subcarriers.
        problem = Problem({"s": s, "H": H, "x": _like(signal[..., :1, :], numpy)}, gain)
        if problem.shape[-3] != signal.shape[-3]:
            raise ValueError(
                f"x has {signal.shape[-3]} symbol(s), but s, H and gain have {problem.shape[-3]}"
            )
        framing = self._framing(prefix, window, signal.shape[-3])
        chain = air.Chain(band, framing, amplifier_option(amplifier), problem.numpy)
        share = positive_number("power", power) * count / signal.shape[-1]  # of an antenna
        given = problem.tensors()
        sent = chain.radiate(signal.to(given["x"]) * (band.samples / share) ** 0.5)
        y = residual(problem.with_arrays(given | {"x": share**0.5 * sent.tones}), True) + given["s"]
        served = scheduled(given["H"])
        kept = air.mean_gains(y, given["s"] * served)
        figures = (
            air.aclr_db(sent.spectrum, band, spacing),
            10 * mean_over(squares(y / kept - given["s"]), served, (-3, -2, -1)).log10(),
            -10 * mean_over(squares(kept).expand(y.shape), served, (-3, -2, -1)).log10(),
            10 * (sent.peak_square / sent.mean_square).log10(),
            math.pi / 4 * sent.mean_square / sent.mean_magnitude,
            share * signal.shape[-1] * sent.spectrum,
        )
        return air.OnAir(*map(problem.returned, figures))

    def _framing(self, prefix: Any, window: Any, symbols: int) -> Framing:
        return framing_option(prefix, window, self.fft_size, symbols, self.envelope == "peak")

    def _received(self, s: Any, H: Any, x: Any, gain: Any) -> Problem:
        s, H, count = self._fitted(s, H, gain)
        signal, numpy = self._signal(x)
        X = self._band(count).to_band(signal)
        return Problem({"s": s, "H": H, "x": _like(X, numpy)}, gain)

    def _count(self, found: int | None) -> int:
        if self.subcarriers is not None:
            return len(self.subcarriers)
        if found is None:
            raise ValueError("the number of subcarriers is unknown; make OFDM with subcarriers=")
        return found

    def _band(self, count: int | None = None) -> Band:
        """``count`` is the number of subcarriers, for a precoder that was made without it."""
        band = Band(self.fft_size, self.subcarriers, self._oversampling)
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
        samples = self.oversampling * self.fft_size
        if signal.dim() < 2 or signal.shape[-2] != samples or not signal.numel():
            raise ValueError(
                f"x must be [..., {samples}, antennas], with no cyclic prefix and not "
                f"empty, but has shape {tuple(signal.shape)}"
            )
        if can_inspect(signal):
            check_values(tuple(signal.shape[:-2]), x=signal.flatten(-2))
        return signal, numpy


def _like(result: Tensor, numpy: bool) -> Any:
    return result.numpy() if numpy else result
