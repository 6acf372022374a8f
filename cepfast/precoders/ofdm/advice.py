"""Warnings for OFDM calls whose result would mislead."""

import math

import torch
from torch import Tensor

from cepfast.arguments.band import Band
from cepfast.arguments.diagnosis import UNDELIVERED, warn
from cepfast.arguments.limits import MAX_FFT_SIZE
from cepfast.reference.geometry import squares

# For each subcarrier. With fewer, the peaks between the samples cost more than the mask allows.
LEAST_SAMPLES = 3
WORST_EVM_DB = -15.1  # QPSK's limit in TS 38.104
# A symbol is like an impulse if IMPULSE_SHARE of its energy lies above PEAK times its mean power in
# time. Random symbols have 2% there at most, and it is too large from LOUD times unit energy.
PEAK, IMPULSE_SHARE, LOUD = 4, 0.25, 3


def warn_if_coarse(band: Band) -> None:
    """For a peak limit. An oversampling of 1 that the caller has asked for is taken as meant."""
    if band.given_oversampling == 1 or torch.compiler.is_compiling():
        return
    width = band.width if band.bins.is_cpu else len(band.bins)  # a GPU's bins cannot be read
    if band.samples >= LEAST_SAMPLES * width:
        return
    needed = math.ceil(LEAST_SAMPLES * width / band.fft_size)
    remedy = f"pass oversampling={needed}"
    if needed * band.fft_size > MAX_FFT_SIZE:
        remedy = f"oversampling={needed} would pass the limit of {MAX_FFT_SIZE:,} samples"
    warn(
        f"this grid is too coarse for a peak limit: with {band.samples / width:.2g} samples for "
        "each subcarrier, the signal peaks between them, and an amplifier that saturates at the "
        f"limit breaks the spectrum mask; {remedy}. To keep the standard's samples and have no "
        "warning, pass oversampling=1"
    )


def suspects(s: Tensor) -> Tensor:
    """Which OFDM symbols no limited envelope is likely to carry, judged by ``s`` alone."""
    power = squares(torch.fft.ifft(s.mT, norm="ortho")).mean(-2)
    mean = power.mean(-1, keepdim=True)
    above = (power - PEAK * mean).clamp_(min=0).mean(-1, keepdim=True)
    return ((above > IMPULSE_SHARE * mean) | (mean > LOUD))[..., 0]


def warn_if_undelivered(suspect: Tensor, evm_db: Tensor) -> None:
    failed = suspect & (evm_db > WORST_EVM_DB)
    if not failed.any():
        return
    index = tuple(int(i) for i in failed.nonzero()[0])
    first = f" The first is symbol {index[0] if len(index) == 1 else index}." if index else ""
    warn(
        f"{UNDELIVERED}: {int(failed.sum()):,} of {failed.numel():,}, with an EVM of up to "
        f"{float(evm_db[failed].max()):.1f} dB.{first} Symbols that are alike on all subcarriers, "
        "as all-ones pilots are, make an impulse in time, which no limited envelope can send. "
        "Scramble them, as with random QPSK pilots, and keep their mean energy at 1"
    )
