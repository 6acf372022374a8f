"""The subcarriers of an OFDM symbol, and how arrays must fit them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.arrays import as_tensor
from cepfast.arguments.limits import MAX_FFT_SIZE, shown, whole_number


def fft_size_option(fft_size: Any) -> int:
    return whole_number("fft_size", fft_size, 1, MAX_FFT_SIZE)


def centred(count: int, fft_size: int, device: torch.device | str = "cpu") -> Tensor:
    if not 1 <= count <= fft_size:
        raise ValueError(
            f"{count:,} subcarriers do not fit an fft_size of {fft_size:,}: there must be from 1 "
            "to fft_size. Raise fft_size, or check that s is [..., subcarriers, users]"
        )
    return torch.arange(count, device=device) - count // 2


def checked_bins(subcarriers: Any, fft_size: int) -> Tensor:
    """The bins as they are given, or so many around bin 0."""
    if isinstance(subcarriers, (int, np.integer)):
        return centred(whole_number("subcarriers", subcarriers, 1), fft_size)
    given = as_tensor("subcarriers", subcarriers).detach().cpu()
    if given.dtype == torch.bool:
        raise TypeError("subcarriers holds the numbers of bins, not a mask; pass flatnonzero(mask)")
    if given.dim() == 2 and 1 in given.shape:  # a vector from MATLAB
        given = given.flatten()
    if given.dim() != 1 or given.is_complex() or (given.is_floating_point() and (given % 1).any()):
        raise TypeError(
            f"subcarriers must be a count, or a list of whole numbers, not {shown(subcarriers)}"
        )
    centred(len(given), fft_size)
    if len(outside := given[(given < -fft_size) | (given >= fft_size)]):
        raise ValueError(
            f"bin {outside[0].item()} is out of range: with fft_size={fft_size}, subcarriers must "
            f"be from {-fft_size} to {fft_size - 1}. Bins count from 0, not from 1"
        )
    bins = given.to(torch.int64, copy=True)
    if len(repeated := (torch.bincount(bins % fft_size) > 1).nonzero()):
        alike = bins[bins % fft_size == repeated[0]].tolist()
        raise ValueError(
            f"subcarriers has a repeated bin: {alike[0]} and {alike[1]} are the same with "
            f"fft_size={fft_size}; name each bin once"
        )
    return bins


def check_count(name: str, shape: tuple[int, ...], core: int, count: int) -> None:
    """``core`` axes follow the band. An ``H`` or a gain without one, or with one entry, is flat."""
    found = shape[-core - 1] if len(shape) > core else 1
    if found != count and (found != 1 or name == "s"):
        layout = "users, antennas]" if core == 2 else "users]"
        flat = ". For a flat channel per symbol, pass H[..., None, :, :]" * (name == "H")
        raise ValueError(
            f"there are {count:,} subcarriers, but {name} has {found:,}: its shape is {shape}, and "
            f"must be [..., subcarriers, {layout}{flat}"
        )


def adjacent_bands(bins: Tensor, fft_size: int) -> Tensor | None:
    """The bins moved by 1.11 times their count, down and up; ``None`` if there is no room."""
    shift = round(1.11 * len(bins))
    bands = torch.stack([bins, bins - shift, bins + shift]) % fft_size
    return bands[1:] if len(bands.unique()) == bands.numel() else None


def no_room(bins: Tensor, fft_size: int) -> ValueError:
    return ValueError(
        f"there is no room for the adjacent bands of ACLR: moved by 1.11 times their count, these "
        f"{len(bins):,} subcarriers overlap in {fft_size:,} bins. A contiguous band needs an "
        f"fft_size of at least {math.ceil(3.22 * len(bins)) + 2:,}"
    )
