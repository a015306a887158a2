"""Rough numbers for sizes and appearance, from pairs of detections that are probably of one target or of two."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.stats import median_abs_deviation

from jaxmember.models.parts.appearance import ALIKE, Appearance
from jaxmember.models.parts.sizes import FINEST, Sizes
from jaxmember.models.sensor import Sensor

Marks = Float[np.ndarray, "detections columns"]
Pairs = Int[np.ndarray, "2 pairs"]

_ENOUGH_PAIRS, _MOST_PAIRS = 20, 20_000
_LEAST_SPREAD, _MOST_TRUST = 0.1, 8.0


def with_guessed_marks(
    sensor: Sensor, rows: Float[np.ndarray, "looks room z"], mask: Bool[np.ndarray, "looks room"], period: float
) -> Sensor:
    if not (sensor.sizes or sensor.appearance):
        return sensor
    look, rows = mask.nonzero()[0], rows[mask]
    place = rows[:, : len(sensor.columns)]
    extent = np.ptp(place, axis=0) + 1e-30
    same = _successive(look, (place - place.min(0)) / (extent.max() if sensor.measures_coordinates else extent))
    if sizes := sensor.sizes:
        sensor = sensor.replace(sizes=_guess_sizes(sizes, rows[:, sensor.place_of(sizes)], same, period))
    if looks := sensor.appearance:
        sensor = sensor.replace(appearance=_guess_appearance(looks, rows[:, sensor.place_of(looks)], same, look))
    return sensor


def _successive(look: Int[np.ndarray, " detections"], place: Float[np.ndarray, "detections z"]) -> Pairs:
    """Detections in successive looks, each of which is the other's nearest. Places run from 0 to 1."""
    points, step = np.column_stack([10.0 * look, place]), 10.0 * np.eye(1, place.shape[1] + 1)
    (distance, after), (_, before) = (KDTree(points).query(points + way * step) for way in (1, -1))
    early = np.flatnonzero((distance < 5) & (np.take(before, after) == np.arange(len(look))))[:_MOST_PAIRS]
    return np.stack([early, np.take(after, early)])


def _guess_sizes(part: Sizes, marks: Marks, same: Pairs, period: float) -> Sizes:
    logs = np.ma.log(marks)
    typical, spread = np.exp(logs.mean(0).filled(0.0)), np.maximum(logs.std(0).filled(1.0), _LEAST_SPREAD)
    change = (logs[same[1]] - logs[same[0]])[(marks[same] > 0).all((0, 2))].data
    if len(change) < _ENOUGH_PAIRS:
        return part.replace(typical=typical, spread=spread)
    # One look cannot tell noise from drift, so both are generous. Numbers that are too tight would break tracks.
    step = np.maximum(np.quantile(np.abs(change), 0.9, axis=0) / 1.64, 10 * FINEST)
    return part.replace(typical=typical, spread=spread, noise=0.6 * step, drift=step / period**0.5)


def _guess_appearance(part: Appearance, marks: Marks, same: Pairs, look: Int[np.ndarray, " detections"]) -> Appearance:
    length = np.linalg.norm(marks, axis=1)

    def similarity(pairs: Pairs) -> Float[np.ndarray, " pairs"]:
        pairs = pairs[:, (length[pairs] > 0).all(0) & (pairs[0] != pairs[1])]
        return np.arctanh(np.clip(marks[pairs].prod(0).sum(1) / length[pairs].prod(0), -ALIKE, ALIKE))

    random = np.random.default_rng(0)
    one, other = random.integers(len(look), size=(2, _MOST_PAIRS))
    beside = random.integers(look.searchsorted(look[one]), look.searchsorted(look[one], "right"))
    unrelated = similarity(np.stack([one, beside]))
    if len(unrelated) < _MOST_PAIRS / 100:  # targets are seen one at a time, so any two detections must do
        unrelated = similarity(np.stack([one, other]))
    if not len(unrelated):
        return part
    centre = np.clip(np.median(unrelated), -2.5, 2.5)
    std = max(float(median_abs_deviation(unrelated, scale="normal")), float(part.unrelated_std))
    part = part.replace(unrelated_cosine=np.tanh(centre), unrelated_std=std)
    if len(alike := similarity(same)) < _ENOUGH_PAIRS:
        return part
    return part.replace(trust=np.clip((np.median(alike) - centre) / std, 0.1, _MOST_TRUST))
