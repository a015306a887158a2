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
from jaxmember.models.parts.base import Part
from jaxmember.models.paths import Place
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.fitting.directions import Shares
from jaxmember.tuning.fitting.selection import guessed_places
from jaxmember.tuning.fitting.unconstrained import Unconstrained, Vector

Rounding = Sequence[Float[np.ndarray, " z"]]
"""For each sensor."""

_MOST_SHRINKAGE = 10
"""For a model with modes, outliers or persistent errors, which can give those rows a noise of their own."""
_MOST_PERSISTENT = 3
"""A moving sensor's persistent error over its noise. The error freezes while the sensor stands and jumps when it
turns, and with less noise each jump would pass for a new target."""
_MOST_PLAIN_SHRINKAGE = 1000


def rounding_errors(model: Model, scans: Scans) -> Rounding:
    """Where a coordinate takes its values in steps, such as whole pixels, no noise is finer than that."""

    def of_sensor(index: int, sensor: Sensor) -> Float[np.ndarray, " z"]:
        z = scans.measurements[:, index, :, : len(sensor.columns)][scans.mask[:, index]]
        # If the same few places recur, the gaps lie between still targets.
        moves = len(np.unique(z, axis=0)) > 2 * scans.mask[:, index].sum(1).max(initial=0)
        return np.array(
            [_step(own) * (moves and c.axis is not None) for own, c in zip(z.T, sensor.measured, strict=True)]
        )

    return [of_sensor(index, sensor) / 12**0.5 for index, sensor in enumerate(model.sensors)]


def _step(values: Float[np.ndarray, " rows"]) -> float:
    """The least gap between values, or 0 if that is chance."""
    gaps = np.diff(np.unique(values[~np.isnan(values)]))
    return float(gaps.min()) if 1 < len(gaps) < len(values) / 2 and np.median(gaps) < 2.5 * gaps.min() else 0.0


def with_enough_noise(model: Model, first: Model, rounding: Rounding) -> Model:
    """The same floors for a search that has no `Unconstrained` and began at `first`."""

    def raised(sensor: Sensor, start: Sensor, finest: Float[np.ndarray, " z"]) -> Sensor:
        least = np.maximum(start.noise_std / _MOST_SHRINKAGE, finest)
        if (error := sensor.lasting_error) and is_carried(sensor):
            least = np.maximum(least, error.std / _MOST_PERSISTENT)
        return sensor.replace(noise_std=np.maximum(sensor.noise_std, least))

    return model.replace(sensors=list(map(raised, model.sensors, first.sensors, rounding)))


class Floors(NamedTuple):
    """In the terms of `Unconstrained`."""

    lowest: Vector
    highest: Vector
    noise: Int[np.ndarray, " pairs"]
    error: Int[np.ndarray, " pairs"]
    margin: Vector
    """How far each noise may fall behind its persistent error. One that starts below that keeps its ratio."""

    @classmethod
    def of(cls, free: Unconstrained, period: float = 0.0) -> Floors:
        """A log resolves no change that is quicker than `period`."""
        model = free.start
        is_rich = model.motion.modes or model.lasting_errors or model.gaussians_a_mode > 1
        # `init` has searched these sensors' numbers already.
        searched = {place.steps[:2] for place in guessed_places(model) if place.sensor and place.declared.is_noise}

        def most_fall(place: Place) -> float:
            if not place.declared.is_noise:
                return place.declared.most_fall
            return _MOST_SHRINKAGE ** (0.5 if place.steps[:2] in searched else 1) if is_rich else _MOST_PLAIN_SHRINKAGE

        lowest = -np.log(np.repeat(list(map(most_fall, free.places)), free.sizes))
        rises = [place.declared.most_rise if model.guessed else np.inf for place in free.places]
        highest = np.log(np.repeat(rises, free.sizes))
        if period:
            paces = np.repeat([place.declared.unit * place.declared.is_pace for place in free.places], free.sizes)
            lowest = np.where(paces == "s", np.clip(np.log(period) - free.centre, lowest, 0), lowest)
            highest = np.where(paces == "per second", np.clip(-np.log(period) - free.centre, 0, highest), highest)
        entry = dict(zip((place.steps for place in free.places), np.cumsum([0, *free.sizes]), strict=False))
        carried = [p for p in free.places if p.sensor and is_carried(p.sensor) and p.declared.form == "by_column"]
        noises = {(p.steps[1], p.entry): entry[p.steps] for p in carried if p.declared.is_noise}
        errors = {
            (p.steps[1], p.entry): entry[p.steps]
            for p in carried
            if isinstance(p.owner, Part) and p.owner.lasting_error
        }
        pairs = [(noises[column], error) for column, error in errors.items() if column in noises]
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
