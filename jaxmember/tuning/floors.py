"""Limits on the fitted numbers, where the likelihood would misuse them.

Above all, they are floors under the noise. If a few detections repeat exactly, the likelihood grows as that shrinks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmember.io.logs.assembly import is_carried
from jaxmember.models.model import Model
from jaxmember.models.paths import Place
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.constraints import Free, Vector
from jaxmember.tuning.directions import Shares

Rounding = Sequence[Float[np.ndarray, " z"]]
"""For each sensor."""

_MOST_SHRINKAGE = 10
"""For a model with modes, outliers or persistent errors, which can give those rows a noise of their own."""
_MOST_PERSISTENT = 3
"""A moving sensor's persistent error over its noise. The error freezes while the sensor stands and jumps when it
turns, and with less noise each jump would pass for a new target."""
_MOST_SLOWING = 4
_MOST_PLAIN_SHRINKAGE = 1000
_SPREADS = {"noise_std", "acceleration_std", "jerk_std", "drift_std"}


def rounding_errors(model: Model, scans: Scans) -> Rounding:
    """Where a coordinate takes its values in small steps, such as whole pixels, no noise is finer than that."""

    def of_column(index: int, place: int, column: str) -> float:
        values = scans.measurements[:, index, :, place][scans.mask[:, index]]
        gaps = np.diff(np.unique(values))
        # Without many repeats the least gap is chance, and a wide one lies between targets.
        in_steps = column in ("x", "y", "z") and 1 < len(gaps) < len(values) / 2 and np.median(gaps) <= 1
        return float(gaps.min()) / 12**0.5 if in_steps else 0.0

    return [np.array([of_column(i, *one) for one in enumerate(s.columns)]) for i, s in enumerate(model.sensors)]


def with_enough_noise(model: Model, first: Model, rounding: Rounding) -> Model:
    """The same floors for a search that has no `Free` and began at `first`."""

    def raised(sensor: Sensor, start: Sensor, finest: Float[np.ndarray, " z"]) -> Sensor:
        least = np.maximum(start.noise_std / _MOST_SHRINKAGE, finest)
        if sensor.persistent_error and is_carried(sensor):
            least = np.maximum(least, sensor.persistent_error.std / _MOST_PERSISTENT)
        return sensor.replace(noise_std=np.maximum(sensor.noise_std, least))

    return model.replace(sensors=list(map(raised, model.sensors, first.sensors, rounding)))


class Floors(NamedTuple):
    """In the terms of `Free`."""

    lowest: Vector
    highest: Vector
    noise: Int[np.ndarray, " pairs"]
    error: Int[np.ndarray, " pairs"]
    margin: Vector
    """How far each noise may fall behind its persistent error. One that starts below that keeps its ratio."""

    @classmethod
    def of(cls, free: Free) -> Floors:
        model = free.start
        is_rich = model.motion.modes or any(sensor.outliers or sensor.persistent_error for sensor in model.sensors)

        def shrinkage(place: Place) -> float:
            # An occlusion that never ends would stand in for death, and its target be reported for ever.
            if place.steps[-2:] == ("occlusion", "exit_rate"):
                return _MOST_SLOWING
            if place.field not in _SPREADS:
                return np.inf
            if not is_rich:
                return _MOST_PLAIN_SHRINKAGE
            searched_by_init = place.field == "noise_std" and model.guessed
            return _MOST_SHRINKAGE**0.5 if searched_by_init else _MOST_SHRINKAGE

        lowest = -np.log(np.repeat(list(map(shrinkage, free.places)), free.sizes))
        # An error that lasts for ever is a random walk, and would take over the targets' own motion.
        lasting = [place.steps[-2:] == ("persistent_error", "duration") for place in free.places]
        highest = np.where(np.repeat(lasting, free.sizes) & bool(model.guessed), np.log(_MOST_SLOWING), np.inf)
        entry = dict(zip((place.steps for place in free.places), np.cumsum([0, *free.sizes]), strict=False))
        noises = [p.steps for p in free.places if p.field == "noise_std" and p.sensor and is_carried(p.sensor)]
        errors = {steps: (*steps[:2], "persistent_error", "std", steps[-1]) for steps in noises}
        pairs = [(entry[noise], entry[error]) for noise, error in errors.items() if error in entry]
        noise, error = np.array(pairs, int).reshape(-1, 2).T
        margin = np.maximum(np.log(_MOST_PERSISTENT) + free.centre[noise] - free.centre[error], 0)
        return cls(lowest, highest, noise, error, margin)

    def nearest_allowed(self, vector: Vector) -> Vector:
        return np.clip(vector, self.under(vector), self.highest)

    def under(self, vector: Vector) -> Vector:
        floor = self.lowest.copy()
        floor[self.noise] = np.maximum(floor[self.noise], vector[self.error] - self.margin)
        return floor

    def along(self, vector: Vector, shares: Shares) -> tuple[Shares, Bool[np.ndarray, " free"]]:
        """The gradient's shares for steps that keep to the floors, and which numbers are free to move by themselves."""
        held = (vector <= self.under(vector) + 1e-9) & (shares.sum(0) > 0)
        held |= (vector >= self.highest - 1e-9) & (shares.sum(0) < 0)
        tied = held[self.noise] & (vector[self.noise] > self.lowest[self.noise])
        shares = shares.copy()
        shares[:, self.error[tied]] += shares[:, self.noise[tied]]
        return shares * ~held, ~held
