"""Means over channels, with intervals that allow for errors clustering by channel."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Estimate:
    """A value for each SNR, and the ends of its 95% confidence interval."""

    value: Floats
    low: Floats
    high: Floats


def decibels(value: float) -> float:
    """With a floor, so that an MUI of zero stays a number in tables and JSON."""
    return 10 * math.log10(max(value, 1e-30))


def _moments(total: Floats, squares: Floats, clusters: int) -> tuple[Floats, Floats]:
    """The mean over the clusters, and the variance of that mean."""
    mean = total / clusters
    return mean, np.maximum(squares / clusters - mean**2, 0) / max(clusters - 1, 1)


def mean_estimate(total: Floats, squares: Floats, clusters: int) -> Estimate:
    """Student's interval for a non-negative mean, from the sum of each cluster's and its square."""
    from scipy.special import stdtrit

    mean, variance = _moments(total, squares, clusters)
    if clusters == 1:
        return Estimate(mean, np.zeros_like(mean), np.full_like(mean, np.inf))
    margin = stdtrit(clusters - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance)
    return Estimate(mean, np.maximum(mean - margin, 0), mean + margin)


def error_rate(total: Floats, squares: Floats, clusters: int, trials: int) -> Estimate:
    """Korn and Graubard's interval for errors counted in clusters of ``trials``.

    It is Clopper and Pearson's, on the number of independent trials that would vary as much as
    the clusters do. With no errors to show that, only the clusters count as independent.
    """
    from scipy.special import betaincinv, ndtri, stdtrit

    mean, variance = _moments(total, squares, clusters)
    rate, tail = mean / trials, (1 - CONFIDENCE) / 2
    spread = rate * (1 - rate) * trials**2
    effective = spread / np.maximum(variance, np.maximum(spread / (clusters * trials), 1e-300))
    effective *= (ndtri(tail) / stdtrit(max(clusters - 1, 1), tail)) ** 2
    effective = np.where((spread > 0) & (clusters > 1), effective, clusters)
    errors, others = rate * effective, (1 - rate) * effective
    low = np.where(errors > 0, betaincinv(np.maximum(errors, 1e-9), others + 1, tail), 0)
    high = np.where(others > 0, betaincinv(errors + 1, np.maximum(others, 1e-9), 1 - tail), 1)
    return Estimate(rate, low, high)
