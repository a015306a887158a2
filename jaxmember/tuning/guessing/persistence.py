"""Noise and speed without a tracker: a target's detections recur nearby in later looks, and clutter's do not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Points = Float[np.ndarray, "detections z"]

_MAX_DETECTIONS = 4000
_NEIGHBOURS = 4
_LAGS = (2, 4, 8, 16, 32, 64)


class Persistence(NamedTuple):
    share: float
    """Of the detections, those that recur in the next look."""
    again: float
    """Of the detections that were such a recurrence, those that recur in their turn."""
    noise: Float[np.ndarray, " z"]
    drift: Float[np.ndarray, " z"]
    """The root mean square movement from one look to the next."""


def persistence(looks: Sequence[Points], circumference: Float[np.ndarray, " z"]) -> Persistence | None:
    """None if detections recur no more than by chance.

    Points lie in the unit cube. `circumference` is infinite for an axis that does not wrap around.
    """
    first = _recurrence(looks, 1, circumference, np.geomspace(1e-5, 0.1, 9)[:, None] * np.ones(len(circumference)))
    if first is None:
        return None
    share, near = first
    # A step's variance is twice the noise's plus the squared movement. Wait until the movement shows.
    drift = np.zeros_like(near)
    for lag in _LAGS:
        later = _recurrence(looks, lag, circumference, near[None] * [[1], [2]])
        if later is None or (lag > 2 and later[0] < share / 2):
            break
        drift = np.sqrt(np.maximum(later[1] ** 2 - near**2, 0) / (lag**2 - 1))
        if (later[1] > 1.5 * near).any():
            break
    return Persistence(
        share,
        _recurring_again(looks, circumference, share, near),
        np.sqrt(np.maximum(near**2 - drift**2, near**2 / 10) / 2),
        drift,
    )


def _recurring_again(looks: Sequence[Points], circumference: np.ndarray, share: float, spread: np.ndarray) -> float:
    """Only a target's detections have a predecessor, so the share of those with a successor is p_D."""
    crowd = sum(map(len, looks)) / len(looks)

    def chance(now: Points, other: Points) -> Float[np.ndarray, " detections"]:
        steps, real = _steps(now, other, circumference)
        odds = (share * real * _density(steps, spread) / crowd).sum(1)
        return odds / (1 - share + odds)

    stride = 1 + sum(map(len, looks)) // _MAX_DETECTIONS
    triples = [
        triple for triple in zip(looks[::stride], looks[1::stride], looks[2::stride], strict=False) if len(triple[1])
    ]
    before, after = (np.concatenate([[], *(chance(triple[1], triple[side]) for triple in triples)]) for side in (0, 2))
    return float(before @ after / max(before.sum(), 1e-9))


def _density(steps: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * ((steps / spread) ** 2).sum(-1)) / np.prod(np.sqrt(2 * np.pi) * spread)


def _recurrence(
    looks: Sequence[Points], lag: int, circumference: np.ndarray, starts: Float[np.ndarray, "starts z"]
) -> tuple[float, Float[np.ndarray, " z"]] | None:
    """The share of detections with a successor `lag` looks later, and the spread of the step to it."""
    stride = 1 + sum(map(len, looks)) // _MAX_DETECTIONS
    pairs = [(a, b) for a, b in zip(looks[::stride], looks[lag::stride], strict=False) if len(a)]
    if not pairs:
        return None
    steps, real = (
        np.concatenate(parts) for parts in zip(*(_steps(*pair, circumference) for pair in pairs), strict=True)
    )
    crowd = sum(map(len, looks)) / len(looks)
    gain, share, spread = max((_mixture(steps, real, crowd, start) for start in starts), key=lambda fit: fit[0])
    return (share, spread) if gain > 10 else None


def _steps(
    now: Points, later: Points, circumference: np.ndarray
) -> tuple[Float[np.ndarray, "detections neighbours z"], Bool[np.ndarray, "detections neighbours"]]:
    """From each detection to its nearest in the later look, and which of those are not padding."""
    steps = np.abs(later - now[: _MAX_DETECTIONS // 8, None])
    steps = np.minimum(steps, np.abs(circumference - steps))
    closest = np.argsort((steps**2).sum(-1), axis=1)[:, :_NEIGHBOURS]
    padding = [(0, 0), (0, _NEIGHBOURS - closest.shape[1])]
    steps = np.take_along_axis(steps, closest[..., None], axis=1)
    return np.pad(steps, [*padding, (0, 0)]), np.pad(np.ones(closest.shape, bool), padding)


def _mixture(steps: np.ndarray, real: np.ndarray, crowd: float, spread: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Expectation-maximisation of a Gaussian successor among uniform others. Also its gain over chance, in nats."""
    share = 0.3
    for _ in range(30):
        successor = share * real * _density(steps, spread) / crowd
        ratio = 1 - share + successor.sum(1)
        weight = successor / ratio[:, None]
        if weight.sum() < 3:
            return 0.0, 0.0, spread
        share = min(weight.sum() / len(weight), 0.99)
        spread = np.clip(np.sqrt((weight[..., None] * steps**2).sum((0, 1)) / weight.sum()), 1e-6, 0.1)
    return float(np.log(ratio).sum()), share, spread
