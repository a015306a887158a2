"""Distances between sets of points: OSPA (Schuhmacher et al. 2008), GOSPA (Rahmathullah et al. 2017)."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxmember.errors import InputError

MAX_PAIRS = 10**8
MAX_ORDER = 16
OSPA_PARTS = ("ospa_localisation", "ospa_cardinality")


class Gospa(NamedTuple):
    """The parts are costs to the power of the order: `total ** order` is their sum."""

    total: float
    localisation: float
    missed: float
    false: float


class Matching(NamedTuple):
    """The best assignment of estimates to truths. Pairs at the cutoff or beyond are left apart."""

    estimate: Int[np.ndarray, " pairs"]
    truth: Int[np.ndarray, " pairs"]
    localisation: float
    missed: int
    false: int

    def ospa(self, cutoff: float, order: float) -> float:
        unpaired = max(self.missed, self.false)
        mean = (self.localisation + cutoff**order * unpaired) / max(len(self.truth) + unpaired, 1)
        return mean ** (1 / order)

    def gospa(self, cutoff: float, order: float) -> Gospa:
        parts = self.localisation, cutoff**order / 2 * self.missed, cutoff**order / 2 * self.false
        return Gospa(sum(parts) ** (1 / order), *parts)


def ospa(estimates: ArrayLike, truth: ArrayLike, cutoff: float = 100.0, order: float = 1.0) -> float:
    """The mean error per target between two sets of points.

    Args:
        estimates, truth: `[n, d]` and `[m, d]` points.
        cutoff, order: The most that one point can cost, and the power of the norm.

    Returns:
        A distance from 0 to `cutoff`.
    """
    check_settings(cutoff, order)
    return match(_distances(estimates, truth), cutoff, order).ospa(float(cutoff), order)


def gospa(estimates: ArrayLike, truth: ArrayLike, cutoff: float = 100.0, order: float = 1.0) -> Gospa:
    """The total error between two sets of points, with alpha = 2.

    Args:
        estimates, truth: `[n, d]` and `[m, d]` points.
        cutoff, order: The distance beyond which points are not matched, and the power of the norm.

    Returns:
        The error and its three parts.
    """
    check_settings(cutoff, order)
    return match(_distances(estimates, truth), cutoff, order).gospa(float(cutoff), order)


def ospa_parts(tracks: Any, targets: Any, localisation: Any, missed: Any, false: Any, order: float) -> dict[str, Any]:
    """From the counts and GOSPA's parts, as arrays of any kind. Their powers of `order` add up to that of OSPA.

    As published, a pair beyond the cutoff is an error of localisation, and only a wrong count one of cardinality.
    """
    larger = ((tracks + targets + abs(tracks - targets)) / 2).clip(1)
    costs = localisation + missed.clip(None, false) * 2, abs(missed - false) * 2
    return {name: (cost / larger) ** (1 / order) for name, cost in zip(OSPA_PARTS, costs, strict=True)}


def match(distance: Float[np.ndarray, "estimates truths"], cutoff: float, order: float) -> Matching:
    cost = np.minimum(distance, cutoff) ** order
    estimate, truth = linear_sum_assignment(cost)
    near = distance[estimate, truth] < cutoff
    estimate, truth = estimate[near], truth[near]
    false, missed = (count - len(truth) for count in distance.shape)
    return Matching(estimate, truth, float(cost[estimate, truth].sum()), missed, false)


def check_settings(cutoff: float, order: float) -> None:
    # The upper bounds keep cutoff ** order within float64.
    if not (isinstance(cutoff, numbers.Real) and 0 < cutoff <= 1e15):
        raise InputError(f"cutoff must be a finite distance above 0, not {cutoff!r}.")
    if not (isinstance(order, numbers.Real) and 1 <= order <= MAX_ORDER):
        raise InputError(f"order must be a number from 1 to {MAX_ORDER}, not {order!r}.")


def check_pairs(estimates: int, truths: int) -> None:
    if estimates * truths > MAX_PAIRS:
        raise InputError(
            f"{estimates:,} tracks and {truths:,} targets make more than {MAX_PAIRS:,} pairs. Score a smaller part."
        )


def _distances(estimates: ArrayLike, truth: ArrayLike) -> Float[np.ndarray, "estimates truths"]:
    first, second = _points(estimates, "estimates"), _points(truth, "truth")
    if not len(first) or not len(second):
        return np.zeros((len(first), len(second)))
    if first.shape[1] != second.shape[1]:
        raise InputError(f"estimates have {first.shape[1]} axes and truth has {second.shape[1]}. Pass positions only.")
    check_pairs(len(first), len(second))
    return cdist(first, second)


def _points(given: ArrayLike, name: str) -> Float[np.ndarray, "n d"]:
    try:
        points = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an [n, d] array of numbers.") from None
    if points.ndim != 2 and points.shape != (0,):
        raise InputError(f"{name} must have the shape [n, d], not {list(points.shape)}.")
    if not np.isfinite(points).all():
        raise InputError(f"{name} must be finite. Leave out padding and blank rows.")
    return points
