"""The OFDM grid of a simulation."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cepfast.arguments import band
from cepfast.precoders.ofdm import OFDM
from cepfast.reference.ofdm import to_band, to_time


class Grid(NamedTuple):
    fft_size: int
    bins: Tensor  # from 0 to fft_size - 1

    def to_band(self, x: Tensor) -> Tensor:
        return to_band(x, self.bins.to(x.device))

    def to_time(self, X: Tensor) -> Tensor:
        return to_time(X, self.bins.to(X.device), self.fft_size)


class Wanted(NamedTuple):
    """A grid whose bins may be left to the channels."""

    fft_size: int
    bins: Tensor | None

    def with_count(self, count: int | None) -> Grid:
        if self.bins is not None:
            return Grid(self.fft_size, self.bins)
        bins = band.centred(count or self.fft_size, self.fft_size)
        return Grid(self.fft_size, bins % self.fft_size)


def wanted_grid(precoders: Iterable[Any], fft_size: Any, subcarriers: Any) -> Wanted | None:
    """The one that the options and the OFDM precoders agree on; ``None`` for a flat link."""
    given = [precoder for precoder in precoders if isinstance(precoder, OFDM)]
    sizes = {precoder.fft_size for precoder in given}
    sizes |= set() if fft_size is None else {band.fft_size_option(fft_size)}
    if not sizes:
        if subcarriers is not None:
            raise ValueError("subcarriers is for OFDM; give fft_size too")
        return None
    size, *others = sorted(sizes)
    lists = [precoder.subcarriers for precoder in given if precoder.subcarriers is not None]
    lists += [] if subcarriers is None else [band.checked_bins(subcarriers, size)]
    lists = [bins.cpu() % size for bins in lists]
    if others or not all(torch.equal(bins, lists[0]) for bins in lists):
        raise ValueError(
            "the precoders and options differ in fft_size or subcarriers, so they cannot share "
            "their draws; give them one grid, or simulate each apart"
        )
    return Wanted(size, lists[0] if lists else None)
