"""The receive gain, as in docs/gain.md. All is in float64, at unit transmit power."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cepfast.reference.geometry import energy, inverse

FEATURES, HIDDEN = 15, 16
# Two networks. A row is a hidden unit: its weights, its bias, and its share of two outputs.
NETWORKS = (2, HIDDEN, FEATURES + 3)


class Link(NamedTuple):
    """What the rule knows beside the spectrum. Each is a number, or a tensor ``[..., 1]``."""

    users: int
    antennas: Any
    margin: Any  # the squared distance from a symbol to its nearest decision boundary
    psk: Any  # 1 if decisions go by phase alone, or else 0
    distortion: Any  # the share of the power that rounding the phases would scatter
    estimation_error: Any
    even_rows: Any  # (mean norm)^2 / mean squared norm, of the rows and of the columns
    even_columns: Any


class Moments(NamedTuple):
    """Sums over the spectrum, of ``f = lambda / (lambda + mu)`` and ``w = f / (lambda + mu)``."""

    f: Tensor
    f_squared: Tensor
    w: Tensor
    w_squared: Tensor


def squared_gain(
    link: Link, moments: Callable[[Tensor], Moments], noises: Tensor, networks: Tensor
) -> Tensor:
    """For a channel of unit mean power. ``noises`` has one for each user, or one for all."""
    load = link.users / link.antennas
    floor = interference_floor(link.estimation_error, link.distortion, load)
    noises = noises.clamp(max=100 / load)

    # A first look at the spectrum tells how much interference is left at any gain.
    noise = marginal_noise(link.margin, noises, floor, 0.3 / load)
    linear, features = _look(link, moments(link.users * (noise + floor)), noise, floor)
    more_floor, more_noise = _network(networks[0], features)
    noise = marginal_noise(link.margin, noises, floor, 0.5 * linear)
    floor = floor * (3 * more_floor).clamp(-5, 12).exp()

    # The second tells what zero forcing could afford against both, and our share of that.
    mu = link.users * (noise * more_noise.clamp(-4, 4).exp() + floor)
    linear, features = _look(link, moments(mu), noise, floor)
    share, _ = _network(networks[1], features)
    wanted = 0.5 * linear * share.clamp(-6, 6).exp()
    # No phases reach much further than this, and decisions by amplitude need room for peaks.
    by_phase = 0.99 * link.even_columns if link.users == 1 else 0.76
    reach = (0.6 + link.psk * (by_phase - 0.6)) / load
    return wanted / (1 + (wanted / reach) ** 4) ** 0.25


def interference_floor(estimation_error: Any, distortion: Any, load: Any) -> Any:
    """A first guess at the interference that no gain removes."""
    return estimation_error + 0.6 * distortion * load + 0.1 / (1 + 0.1 / load**8) + 1e-7


def marginal_noise(margin: Any, noises: Tensor, floor: Any, squared: Any) -> Tensor:
    """The noise of the users whose errors the gain can change: not those far ahead or lost."""
    snr = 0.045 * margin * squared / (noises + floor)
    weights = snr / (1 + snr) ** 4
    return (weights * noises).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)


def _look(link: Link, sums: Moments, noise: Tensor, floor: Any) -> tuple[Tensor, Tensor]:
    """Zero forcing's squared gain, and the networks' inputs. The bounds are against rounding."""
    users, antennas = link.users, link.antennas
    served = sums.f.clamp(min=1e-9)
    cost = torch.maximum(sums.w, served**2 / (users * antennas))
    linear = (1 / cost).clamp(max=2 * antennas / users)
    snr = link.margin * linear / (noise + floor)
    concentration = (sums.w_squared / cost**2).clamp(1 / users, 1)
    one = torch.ones_like(snr)
    features = [
        (snr / (1 + snr / 100) + 0.01).log() / 2,
        (linear * users / antennas + 1e-7).log() / 4,
        (served / antennas + 0.005).log() / 2,
        2 * served / antennas,
        served / users,
        sums.f_squared / served,
        2 * concentration.sqrt() - 1,
        noise / (noise + floor),
        5 * (link.even_columns - 0.9),
        2 * (link.even_rows - 0.9),
        6 * antennas**-0.5 - 1,
        4 * link.margin**0.25 - 2.25,
        link.psk,
        2 * link.distortion**0.5,
        2 * link.estimation_error**0.5,
    ]
    return linear, torch.cat([one * feature for feature in features], -1)


def _network(units: Tensor, features: Tensor) -> tuple[Tensor, ...]:
    """One hidden layer of ramps, each with its corner rounded between -1 and 1."""
    x = features @ units[:, :FEATURES].T + units[:, FEATURES]
    hidden = (x + 1).clamp(0, 2).square() / 4 + (x - 1).clamp(min=0)
    return (hidden @ units[:, FEATURES + 1 :]).split(1, -1)


def normalized(H: Tensor, per_user: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The Gram matrix at unit mean power, the powers that ``H`` has, and the two evennesses.

    A user without a channel counts as one who is in nobody's way.
    """
    H = H.to(torch.complex128)
    squares = torch.view_as_real(H.resolve_conj()).square().sum(-1)
    rows = squares.mean(-1)
    blocked = rows == 0
    mean = rows.sum(-1, keepdim=True) / (~blocked).sum(-1, keepdim=True).clamp(min=1)
    mean = torch.where(mean == 0, 1, mean)
    rows = torch.where(blocked, mean, rows)
    powers = rows if per_user else mean
    H = H * powers.rsqrt().unsqueeze(-1)
    gram = H @ H.mH + (blocked.double() * H.shape[-1]).diag_embed()
    columns = (squares / powers.unsqueeze(-1)).sum(-2)
    return gram, powers, _evenness(rows / powers), _evenness(columns)


def _evenness(squares: Tensor) -> Tensor:
    squares = squares + 1e-12  # a dead antenna's root would have no derivative
    return squares.sqrt().mean(-1, keepdim=True).square() / squares.mean(-1, keepdim=True)


def moments_of(gram: Tensor, mu: Tensor) -> Moments:
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    M = inverse(gram + mu.unsqueeze(-1) * identity)
    F = identity - mu.unsqueeze(-1) * M
    W = F @ M

    def trace(matrix: Tensor) -> Tensor:
        return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)

    return Moments(trace(F), energy(F), trace(W), energy(W))


def gain(
    H: Tensor, noise: Tensor | float, per_user: bool, networks: Tensor, **conditions: Any
) -> Tensor:
    """``conditions`` are the fields of ``Link`` that ``H`` does not give."""
    # A power of two keeps the squares of any finite H in range.
    peak = torch.view_as_real(H.detach().resolve_conj()).abs().amax((-3, -2, -1)).unsqueeze(-1)
    size = torch.where(peak > 0, peak, 1).double().log2().round().clamp(-1000, 1000).exp2()
    gram, powers, even_rows, even_columns = normalized(H * (1 / size).unsqueeze(-1), per_user)
    users, antennas = H.shape[-2], H.shape[-1]
    link = Link(users, antennas, even_rows=even_rows, even_columns=even_columns, **conditions)
    noises = noise / size / size / powers
    squared = squared_gain(link, lambda mu: moments_of(gram, mu), noises, networks)
    return (squared * powers).sqrt() * size
