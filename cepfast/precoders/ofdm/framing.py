"""How OFDM symbols are joined into a burst: cyclic prefixes, and a window where they meet."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.limits import whole_number

NORMAL_PREFIX = 144 / 2048  # of fft_size, in LTE and NR


class Framing(NamedTuple):
    """Lengths count the standard's samples, of which a symbol has ``fft_size``."""

    fft_size: int
    prefix: int | tuple[int, ...]  # for all symbols, or for each
    window: int

    def of(self, symbols: slice) -> "Framing":
        """For some of the symbols."""
        return self if isinstance(self.prefix, int) else self._replace(prefix=self.prefix[symbols])

    def shortest(self) -> "Framing":
        """With the shortest prefix for all symbols, however many."""
        return self if isinstance(self.prefix, int) else self._replace(prefix=min(self.prefix))

    def _lengths(self, symbols: int, rate: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Of each symbol with its prefix, and the place in the burst at which that prefix ends."""
        prefixes = rate * torch.tensor(self.prefix, device=device).expand(symbols)
        lengths = prefixes + rate * self.fft_size
        return lengths, lengths.cumsum(0) - rate * self.fft_size

    def joined(self, x: Tensor) -> Tensor:
        """``[..., symbols, samples]`` to ``[..., time]``, at any multiple of the standard's rate.

        Each symbol runs on into the next one's prefix, and fades out there as that one fades in.
        The last runs on into the first, so the burst has its nominal length and can be looped.
        """
        symbols, size = x.shape[-2:]
        rate = size // self.fft_size
        lengths, bodies = self._lengths(symbols, rate, x.device)
        prefixes = symbols * self.prefix if isinstance(self.prefix, int) else sum(self.prefix)
        total = symbols * size + rate * prefixes
        symbol = torch.repeat_interleave(lengths, output_size=total)
        within = (torch.arange(total, device=x.device) - bodies[symbol]) % size
        signal = x.flatten(-2).index_select(-1, symbol * size + within)
        if not self.window:
            return signal
        steps = torch.arange(rate * self.window, device=x.device)
        places = ((bodies + size - lengths)[:, None] + steps).flatten()
        rising = (math.pi / 2 * (steps.to(x.real.dtype) + 0.5) / len(steps)).sin().square()
        heads = signal.index_select(-1, places).unflatten(-1, (symbols, -1))
        tails = x[..., : len(steps)].roll(1, -2)
        return signal.index_copy(-1, places, (tails + rising * (heads - tails)).flatten(-2))

    def split(self, signal: Tensor, symbols: int, size: int) -> Tensor:
        """What a receiver keeps of a burst: ``[..., symbols, size]``."""
        bodies = self._lengths(symbols, size // self.fft_size, signal.device)[1]
        places = bodies[:, None] + torch.arange(size, device=signal.device)
        return signal.index_select(-1, places.flatten()).unflatten(-1, (symbols, size))


def framing_option(prefix: Any, window: Any, fft_size: int, symbols: int, smooth: bool) -> Framing:
    """With ``smooth``, the window is by default half of the shortest prefix, and else none."""
    if prefix is None:
        prefix = round(NORMAL_PREFIX * fft_size)
    if isinstance(prefix, (Tensor, np.ndarray)):
        prefix = prefix.tolist()
    if isinstance(prefix, (list, tuple, range)):
        if len(prefix) != symbols:
            raise ValueError(
                f"prefix has {len(prefix)} lengths, but the burst has {symbols} symbols; give one "
                "length for each symbol, or one number for all"
            )
        prefix = tuple(whole_number("prefix", length, 0, fft_size) for length in prefix)
        shortest = min(prefix)
    else:
        prefix = shortest = whole_number("prefix", prefix, 0, fft_size)
    if window is None:
        window = shortest // 2 if smooth else 0
    if (window := whole_number("window", window, 0)) > shortest:
        raise ValueError(
            f"a window of {window} samples is longer than the prefix of {shortest}, so it would "
            "distort the symbols; shorten the window, or lengthen the prefix"
        )
    return Framing(fft_size, prefix, window)
