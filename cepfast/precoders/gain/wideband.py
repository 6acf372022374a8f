"""The gain of an OFDM precoder, as in docs/ofdm.md: a formula, which a few trials then correct."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cepfast.arguments.arrays import pieces
from cepfast.arguments.band import Band
from cepfast.precoders.gain.flat import noise_batch
from cepfast.reference import gain as flat
from cepfast.reference.geometry import multiply

PEAK_BACK_OFF_DB = 2.9  # under zero forcing's gain: where a peak limit keeps the mask at 16 x 64
PEAK_MOST_MU = 0.003  # times Nt. A peak limit that strained for more gain would leak
MOST_REACH = 0.8  # the squared gain times the load, with a constant envelope: just over pi / 4
LEAST_SHARE, LEAST_ROOM = 0.2, 0.05  # bound the envelope's cost near full load, where it diverges
# From the formula's gain, and densest where the best one usually is.
TRIALS_DB = (-6.0, -3.75, -2.25, -1.25, -0.5, 0.5, 3.0, 8.0)
PEAK_TRIALS_DB = (-8.0, -5.0, -3.0, -1.5, -0.5, 0.0)
STEPS_BETWEEN = 6  # interpolated from one trial to the next
MISS_DB, LEAK_DB = -31.0, -45.0  # what a peak limit may leave; two adjacent bands share the leak
# A trial is as small as still shows the statistics of the whole band.
TRIAL_FFT_SIZE, LEAST_TRIAL_BINS, TRIAL_SYMBOLS, MOST_TRIAL_VECTORS = 128, 32, 1024, 512
# A gain counts in the choice if its log BER is within about 1 / SHARPNESS of the best one's,
# taken as at least LEAST_DEPTH in size.
SHARPNESS, LEAST_DEPTH = 120, 3
# Rare errors come from peaks that trials do not show. So the gain gives way by ROOM for each neper
# of BER under exp(-RARE), up to MOST_NEPERS; less where more than FEW_SYMBOLS share the peaks.
ROOM, RARE, MOST_NEPERS, FEW_SYMBOLS = 0.005, 5, 10, 2000


class Rule(NamedTuple):
    band: Band
    solve: Callable[[Tensor, Tensor, Tensor, Band], Tensor]  # x for symbols, channels and gains
    peak: bool  # a peak limit, in place of a constant envelope
    masked: bool  # which must not leak
    points: Tensor  # of the constellation
    margin: float  # these four are as for the flat rule
    psk: bool
    distortion: float
    estimation_error: float


def gains(rule: Rule, H: Tensor, noise: Tensor, power: float, per_user: bool) -> Tensor:
    """Takes the channels a few at a time, each with all the noise powers that go with it."""
    batch = noise_batch(H[..., 0, :, :], noise)
    own = (1,) * (len(batch) + 3 - H.dim()) + tuple(H.shape[:-3])
    order = sorted(range(len(batch)), key=lambda axis: own[axis] == 1)
    noises = noise.expand(*batch, 1).permute(*order, -1)
    found = H.real.new_empty(*noises.shape[:-1], H.shape[-2] if per_user else 1)
    if found.numel():
        H, noises = H.reshape(-1, *H.shape[-3:]), noises.reshape(math.prod(own), -1, 1)
        listed = found.view(*noises.shape[:2], -1)
        for part in pieces(len(H), max(1, min(64, 2**22 // H[0].numel()))):
            unit, roots = _normalized(H[part], per_user)
            for cases in pieces(noises.shape[1], 16):
                gain = _chosen(rule, unit, noises[part, cases] / power / roots / roots)
                listed[part, cases] = gain * roots * power**0.5
    return found.movedim(tuple(range(len(batch))), tuple(order))


def _chosen(rule: Rule, H: Tensor, noises: Tensor) -> Tensor:
    """``[channels, cases, 1]``, for ``H`` of unit mean power: ``[channels, S or 1, Nu, Nt]``.

    ``noises`` is over each user's power, or their mean's: ``[channels, cases, Nu or 1]``.
    """
    gain, (small, sample) = _formula(rule, H, noises), _sample(rule, H)
    start = gain if small is rule else _formula(small, sample, noises)
    trials = _trials(small, sample, noises, start)
    if rule.peak:
        return gain * _within_limits(trials, rule.masked)
    room = ROOM * min(1, FEW_SYMBOLS / (len(rule.band.bins) * H.shape[-2]))
    rarity = (-trials.errors.amin(-1, True) - RARE).clamp(0, MOST_NEPERS)
    return gain * (_fewest_errors(trials) * (1 - room * rarity))


def _formula(rule: Rule, H: Tensor, noises: Tensor) -> Tensor:
    """What regularised zero forcing could afford, less what the envelope costs: ``[..., 1]``."""
    (users, antennas), peak = H.shape[-2:], rule.peak
    load, occupied = users / antennas, rule.band.occupied
    spectrum = _eigenvalues(H).unsqueeze(1)

    def moments(mu: Tensor) -> list[Tensor]:
        inverse = 1 / (spectrum + mu.unsqueeze(-1))
        f = spectrum * inverse
        return [terms.sum(-1).mean(-1, keepdim=True) for terms in (f, f * f, f * inverse)]

    floor = rule.estimation_error
    floor += (
        flat.LEAST_FLOOR if peak else flat.interference_floor(0.0, rule.distortion, load * occupied)
    )
    noises = noises.clamp(max=flat.MOST_NOISE / load)
    noise = flat.marginal_noise(rule.margin, noises, floor, flat.FIRST_GUESS / load)
    cost = moments(users * (noise + floor))[2].clamp(min=1e-30)
    noise = flat.marginal_noise(
        rule.margin, noises, floor, (flat.USUAL_SHARE / cost).clamp(max=1 / load)
    )
    mu = users * (noise + floor)
    served, served_squared, cost = moments(mu.clamp(max=PEAK_MOST_MU * antennas) if peak else mu)

    share: Tensor | float = 10 ** (-PEAK_BACK_OFF_DB / 10)
    if not peak:
        # A hard limiter scatters some of the power, and steering that past the users costs more.
        scattered = 1 - math.pi / 4 * (1 - rule.distortion)
        used, squared = (moment * occupied / antennas for moment in (served, served_squared))
        steering = (squared - used**2) / (1 - used).clamp(min=LEAST_ROOM) ** 2
        share = (1 - scattered * (1 + steering)).clamp(min=LEAST_SHARE)
    return (share / cost.clamp(min=1e-30)).clamp(max=(1 if peak else MOST_REACH) / load).sqrt()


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


def _within_limits(trials: _Trials, masked: bool) -> Tensor:
    """1, or less where that would leak, or would miss by enough to raise the BER."""

    def highest(values: Tensor, limit_db: float) -> Tensor:
        allowed = torch.where(values <= 10 ** (limit_db / 10), trials.multiples, 0)
        return allowed.amax(-1, keepdim=True).maximum(trials.multiples[..., :1])

    best = highest(trials.misses, MISS_DB).maximum(_fewest_errors(trials))
    return best.minimum(highest(trials.leaks, LEAK_DB)) if masked else best


def _fewest_errors(trials: _Trials) -> Tensor:
    """A soft choice, so that the gain moves smoothly with the noise."""
    errors = trials.errors
    weights = (-SHARPNESS * errors / errors.amin(-1, True).abs().clamp(min=LEAST_DEPTH)).softmax(-1)
    return (weights * trials.multiples).sum(-1, keepdim=True)


def _trials(rule: Rule, H: Tensor, noises: Tensor, gain: Tensor) -> _Trials:
    """Precode fixed symbols at steps from the formula's ``gain``."""
    (channels, _, users, antennas), count = H.shape, len(rule.band.bins)
    length = min(-(-TRIAL_SYMBOLS // (count * users)), max(1, MOST_TRIAL_VECTORS // count))
    generator = torch.Generator().manual_seed(0)
    # Each point comes equally often, so that the trial's energy is the mean.
    labels = torch.randperm(length * count * users, generator=generator, device="cpu")
    labels = labels.view(length, count, users) % len(rule.points)
    s = rule.points[labels]
    s = (s / s.abs().square().mean().sqrt()).to(H)
    multiples = 10 ** (noises.new_tensor(PEAK_TRIALS_DB if rule.peak else TRIALS_DB) / 20)
    gains = gain * multiples  # [channels, cases, trials]

    own, stray, leaks = (
        gains.new_empty(*gains.shape, *last) for last in ((1, users), (length, users), ())
    )
    entries = length * rule.band.fft_size * antennas * math.prod(gains.shape[1:])
    for part in pieces(channels, max(1, 2**22 // entries)):
        some = H[part, None, None, None]
        tried = gains[part, ..., None, None, None].to(s.real.dtype)
        x = rule.solve(s, some, tried, rule.band)
        y = multiply(some, rule.band.to_band(x)) / tried
        share = (y * s.conj()).real.sum((-3, -2), True) / s.abs().square().sum((0, 1))
        # This is the power of Gaussian noise, and more where a few subcarriers take most of it.
        power = ((y - share * s).abs().double() ** 4).mean(-2).div(2).sqrt()
        own[part], stray[part] = share[..., 0, :], power
        leaks[part] = _leak(x, rule.band) if rule.peak else 0

    # Between the trials, shares and the roots of powers are close to straight lines.
    def between(values: Tensor) -> Tensor:
        steps = torch.linspace(0, 1, STEPS_BETWEEN + 1, dtype=values.dtype, device=values.device)[
            :-1
        ]
        steps = steps.view(-1, *[1] * (values.dim() - 3))
        inner = torch.lerp(values[:, :, :-1, None], values[:, :, 1:, None], steps).flatten(2, 3)
        return torch.cat([inner, values[:, :, -1:]], 2)

    own, stray = between(own), between(stray**0.25) ** 4
    return _Trials(
        between(multiples.view(1, 1, -1)),
        _log_errors(rule, H, noises, between(gains), own, stray),
        (stray + (1 - own) ** 2).mean((-2, -1)),
        between(leaks**0.25) ** 4,
    )


def _leak(x: Tensor, band: Band) -> Tensor:
    spectrum, bins = band.spectrum(x).sum(-2), band.bins.to(x.device)
    return spectrum.index_fill(-1, bins, 0).sum(-1) / spectrum[..., bins].sum(-1).clamp(min=1e-30)


def _sample(rule: Rule, H: Tensor) -> tuple[Rule, Tensor]:
    """As many subcarriers as fill the same share of a short DFT, spread evenly over the band."""
    size, bins, fft_size = TRIAL_FFT_SIZE, rule.band.bins.to(H.device), rule.band.fft_size
    while size < fft_size and len(bins) * size < LEAST_TRIAL_BINS * fft_size:
        size *= 2
    if size >= fft_size:
        return rule, H
    count = round(len(bins) * size / fft_size)
    places = torch.arange(count, device=H.device)
    by_frequency = ((bins + fft_size // 2) % fft_size).argsort()
    kept = by_frequency[(2 * places + 1) * len(bins) // (2 * count)]
    small = rule._replace(band=Band(size, places - count // 2))
    return small, H[:, kept] if H.shape[1] > 1 else H


def _log_errors(
    rule: Rule, H: Tensor, noises: Tensor, gains: Tensor, own: Tensor, stray: Tensor
) -> Tensor:
    """The log of the errors, up to a constant, if what strays were Gaussian noise."""
    rows = H.abs().square().mean((1, 3)).unsqueeze(1)
    noises = (noises + rule.estimation_error * rows)[:, :, None, None]
    kept = 1 - rule.estimation_error
    own, power = kept**0.5 * own, kept * stray + noises / gains[..., None, None] ** 2
    distance, deviation = rule.margin**0.5, (power / 2).clamp(min=1e-30).sqrt()
    margins = [own * distance]
    if not rule.psk:  # a level that shrinks comes nearer to one boundary, and leaves the other
        levels = range(1, math.isqrt(len(rule.points)), 2)
        margins = [distance * (1 - level * (1 - own)) for level in levels]
        margins += [distance * (1 + level * (1 - own)) for level in levels[:-1]]
    tails = [torch.special.log_ndtr(-margin / deviation).logsumexp((-2, -1)) for margin in margins]
    return torch.stack(tails).logsumexp(0) - math.log(len(margins) * math.prod(stray.shape[-2:]))


def _normalized(H: Tensor, per_user: bool) -> tuple[Tensor, Tensor]:
    """``H`` at unit mean power, and the root of the power that it had: ``[channels, 1, Nu or 1]``.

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
    return H / roots[:, None, :, None].to(H.real.dtype), (roots * size).unsqueeze(1)
