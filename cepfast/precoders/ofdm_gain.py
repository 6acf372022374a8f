"""The gain of an OFDM precoder, as in docs/ofdm.md: a formula, which a few trials then correct."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cepfast.arguments.arrays import pieces
from cepfast.precoders.waveform import power_by_bin
from cepfast.reference.gain import interference_floor, marginal_noise
from cepfast.reference.geometry import multiply
from cepfast.reference.ofdm import to_band

TRIALS_DB = (-6.0, -3.75, -2.25, -1.25, -0.5, 0.5, 3.0, 8.0)  # from the formula's gain
PEAK_BACK_OFF_DB = 2.9
PEAK_TRIALS_DB = (-8.0, -5.0, -3.0, -1.5, -0.5, 0.0)
_MISS_DB, _LEAK_DB = -31.0, -45.0  # what a peak limit may leave; two adjacent bands share the leak
_TRIAL_FFT_SIZE, _TRIAL_SYMBOLS = 128, 1024

# x for symbols, channels and gains on some bins of some fft_size.
Solve = Callable[[Tensor, Tensor, Tensor, Tensor, int], Tensor]


class Conditions(NamedTuple):
    points: Tensor  # of the constellation
    margin: float  # these four are as for the flat rule
    psk: bool
    distortion: float
    estimation_error: float


class Link(NamedTuple):
    """Channels of unit mean power, ``[channels, S or 1, Nu, Nt]``, and what goes with them."""

    H: Tensor
    noises: Tensor  # over each user's power, or their mean's: [channels, cases, Nu or 1]
    bins: Tensor
    fft_size: int
    known: Conditions


def chosen(link: Link, solve: Solve, peak: bool, masked: bool) -> Tensor:
    """``[channels, cases, 1]``. A ``masked`` peak limit must not leak."""
    gain, sample = _formula(link, peak), _sample(link)
    trials = _trials(sample, gain if sample is link else _formula(sample, peak), solve, peak)
    return gain * (_within_limits(trials, masked) if peak else _least_ber(link, trials))


def _formula(link: Link, peak: bool) -> Tensor:
    """What regularised zero forcing could afford, less what the envelope costs: ``[..., 1]``."""
    (users, antennas), known = link.H.shape[-2:], link.known
    load, occupied = users / antennas, len(link.bins) / link.fft_size
    spectrum = _eigenvalues(link.H).unsqueeze(1)

    def moments(mu: Tensor) -> list[Tensor]:
        inverse = 1 / (spectrum + mu.unsqueeze(-1))
        f = spectrum * inverse
        return [terms.sum(-1).mean(-1, keepdim=True) for terms in (f, f * f, f * inverse)]

    floor = known.estimation_error
    floor += 1e-7 if peak else interference_floor(0.0, known.distortion, load * occupied)
    noises = link.noises.clamp(max=100 / load)
    noise = marginal_noise(known.margin, noises, floor, 0.3 / load)
    cost = moments(users * (noise + floor))[2].clamp(min=1e-30)
    noise = marginal_noise(known.margin, noises, floor, (0.5 / cost).clamp(max=1 / load))
    # A strained peak limit would leak, so that one stays near zero forcing at any noise.
    mu = users * (noise + floor)
    served, served_squared, cost = moments(mu.clamp(max=0.003 * antennas) if peak else mu)

    share: Tensor | float = 10 ** (-PEAK_BACK_OFF_DB / 10)
    if not peak:
        # A hard limiter scatters some of the power, and steering that past the users costs more.
        scattered = 1 - math.pi / 4 * (1 - known.distortion)
        used, squared = (moment * occupied / antennas for moment in (served, served_squared))
        steering = (squared - used**2) / (1 - used).clamp(min=0.05) ** 2
        share = (1 - scattered * (1 + steering)).clamp(min=0.2)
    return (share / cost.clamp(min=1e-30)).clamp(max=(1 if peak else 0.8) / load).sqrt()


def _eigenvalues(H: Tensor) -> Tensor:
    """Of each ``H H^H``, in float64, and in pieces whose wide copies stay in cache."""
    matrices = H.flatten(0, 1).split(max(1, 2**17 // math.prod(H.shape[-2:])))
    wide = (part.to(torch.complex128) for part in matrices)
    found = torch.cat([torch.linalg.eigvalsh(part @ part.mH) for part in wide])
    return found.clamp(min=0).unflatten(0, H.shape[:2])


class _Trials(NamedTuple):
    """What fixed symbols met with, along a last axis of rising gains."""

    multiples: Tensor  # of the formula's gain
    errors: Tensor  # their logarithm
    misses: Tensor  # mean power
    leaks: Tensor  # the power on the empty bins, over that on the band


def _least_ber(link: Link, trials: _Trials) -> Tensor:
    """The multiple of the formula's gain that has the least BER."""
    # Rare errors come from peaks that so few symbols do not show, so leave room for those.
    room = 0.005 * min(1, 2000 / (len(link.bins) * link.H.shape[-2]))
    return _fewest_errors(trials) * (1 - room * (-trials.errors.amin(-1, True) - 5).clamp(0, 10))


def _within_limits(trials: _Trials, masked: bool) -> Tensor:
    """1, or less where that would leak, or would miss by enough to raise the BER."""

    def highest(values: Tensor, limit_db: float) -> Tensor:
        allowed = torch.where(values <= 10 ** (limit_db / 10), trials.multiples, 0)
        return allowed.amax(-1, keepdim=True).maximum(trials.multiples[..., :1])

    best = highest(trials.misses, _MISS_DB).maximum(_fewest_errors(trials))
    return best.minimum(highest(trials.leaks, _LEAK_DB)) if masked else best


def _fewest_errors(trials: _Trials) -> Tensor:
    """A soft choice, so that the gain moves smoothly with the noise."""
    errors = trials.errors
    weights = (-120 * errors / errors.amin(-1, True).abs().clamp(min=3)).softmax(-1)
    return (weights * trials.multiples).sum(-1, keepdim=True)


def _trials(link: Link, gain: Tensor, solve: Solve, peak: bool) -> _Trials:
    """Precode fixed symbols at steps from the formula's ``gain``."""
    (channels, _, users, antennas), count = link.H.shape, len(link.bins)
    length = min(-(-_TRIAL_SYMBOLS // (count * users)), max(1, 512 // count))
    generator = torch.Generator().manual_seed(0)
    # Each point comes equally often, so that the trial's energy is the mean.
    labels = torch.randperm(length * count * users, generator=generator, device="cpu")
    labels = labels.view(length, count, users) % len(link.known.points)
    s = link.known.points[labels]
    s = (s / s.abs().square().mean().sqrt()).to(link.H)
    multiples = 10 ** (link.noises.new_tensor(PEAK_TRIALS_DB if peak else TRIALS_DB) / 20)
    gains = gain * multiples  # [channels, cases, trials]

    own, stray, leaks = (
        gains.new_empty(*gains.shape, *last) for last in ((1, users), (length, users), ())
    )
    entries = length * link.fft_size * antennas * math.prod(gains.shape[1:])
    for part in pieces(channels, max(1, 2**22 // entries)):
        H = link.H[part, None, None, None]
        tried = gains[part, ..., None, None, None].to(s.real.dtype)
        x = solve(s, H, tried, link.bins, link.fft_size)
        y = multiply(H, to_band(x, link.bins)) / tried
        share = (y * s.conj()).real.sum((-3, -2), True) / s.abs().square().sum((0, 1))
        # This is the power of Gaussian noise, and more where a few subcarriers take most of it.
        power = ((y - share * s).abs().double() ** 4).mean(-2).div(2).sqrt()
        own[part], stray[part] = share[..., 0, :], power
        leaks[part] = _leak(x, link.bins) if peak else 0

    # Between the trials, shares and the roots of powers are close to straight lines.
    def between(values: Tensor) -> Tensor:
        steps = torch.linspace(0, 1, 7, dtype=values.dtype, device=values.device)[:-1]
        steps = steps.view(-1, *[1] * (values.dim() - 3))
        inner = torch.lerp(values[:, :, :-1, None], values[:, :, 1:, None], steps).flatten(2, 3)
        return torch.cat([inner, values[:, :, -1:]], 2)

    own, stray = between(own), between(stray**0.25) ** 4
    return _Trials(
        between(multiples.view(1, 1, -1)),
        _log_errors(link, between(gains), own, stray),
        (stray + (1 - own) ** 2).mean((-2, -1)),
        between(leaks**0.25) ** 4,
    )


def _leak(x: Tensor, bins: Tensor) -> Tensor:
    spectrum = power_by_bin(x).sum(-2)
    return spectrum.index_fill(-1, bins, 0).sum(-1) / spectrum[..., bins].sum(-1).clamp(min=1e-30)


def _sample(link: Link) -> Link:
    """As many subcarriers as fill the same share of a short DFT, spread evenly over the band."""
    size = _TRIAL_FFT_SIZE
    while size < link.fft_size and len(link.bins) * size < 32 * link.fft_size:
        size *= 2
    if size >= link.fft_size:
        return link
    count = round(len(link.bins) * size / link.fft_size)
    places = torch.arange(count, device=link.H.device)
    by_frequency = ((link.bins + link.fft_size // 2) % link.fft_size).argsort()
    kept = by_frequency[(2 * places + 1) * len(link.bins) // (2 * count)]
    H = link.H[:, kept] if link.H.shape[1] > 1 else link.H
    return Link(H, link.noises, (places - count // 2) % size, size, link.known)


def _log_errors(link: Link, gains: Tensor, own: Tensor, stray: Tensor) -> Tensor:
    """The log of the errors, up to a constant, if what strays were Gaussian noise."""
    known = link.known
    rows = link.H.abs().square().mean((1, 3)).unsqueeze(1)
    noises = (link.noises + known.estimation_error * rows)[:, :, None, None]
    kept = 1 - known.estimation_error
    own, power = kept**0.5 * own, kept * stray + noises / gains[..., None, None] ** 2
    distance, deviation = known.margin**0.5, (power / 2).clamp(min=1e-30).sqrt()
    margins = [own * distance]
    if not known.psk:  # a level that shrinks comes nearer to one boundary, and leaves the other
        levels = range(1, math.isqrt(len(known.points)), 2)
        margins = [distance * (1 - level * (1 - own)) for level in levels]
        margins += [distance * (1 + level * (1 - own)) for level in levels[:-1]]
    tails = [torch.special.log_ndtr(-margin / deviation).logsumexp((-2, -1)) for margin in margins]
    return torch.stack(tails).logsumexp(0) - math.log(len(margins) * math.prod(stray.shape[-2:]))


def normalized(H: Tensor, per_user: bool) -> tuple[Tensor, Tensor]:
    """``H`` at unit mean power, and the root of the power that it had: ``[channels, Nu or 1]``.

    A user without a channel gets the mean user's.
    """
    peak = torch.view_as_real(H.resolve_conj()).abs().amax((1, 2, 3, 4)).double()
    size = torch.where(peak > 0, peak, 1).log2().round().exp2().unsqueeze(-1)
    half = size.rsqrt().to(H.real.dtype)[..., None, None]
    H = H * half * half
    rows = torch.view_as_real(H).square().sum(-1).mean((1, 3)).double()
    mean = rows.sum(-1, keepdim=True) / (rows > 0).sum(-1, keepdim=True).clamp(min=1)
    mean = torch.where(mean > 0, mean, 1)
    roots = (torch.where(rows > 0, rows, mean) if per_user else mean).sqrt()
    return H / roots[:, None, :, None].to(H.real.dtype), roots * size
