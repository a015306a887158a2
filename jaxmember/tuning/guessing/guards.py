"""What `init` adds to the model that fits best.

Errors and misses are never quite as modelled, and the likelihood is content to put the rest down to births.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmember.io.logs.assembly import is_carried
from jaxmember.models.model import Model
from jaxmember.models.motion import AtRest, Mode
from jaxmember.models.sensor import Sensor

_CAUTION = 20.0
_STALE_FOR = 3
"""A wild fix may lag behind its target by this many looks."""
_MARGIN = 2.0
_STILL_FOR = 4000
"""In looks."""


def with_caution(model: Model) -> Model:
    """If a sensor has shown that it surprises. A supporting one's wide noise lets any detection vouch for a birth.

    Reports on own clocks need none. No scan says that two rows are two targets, so tracks go on all too easily.
    """

    def surprises(sensor: Sensor) -> bool:
        has_part = bool(sensor.persistent_error or sensor.occlusion or sensor.outliers)
        return sensor.supporting or (has_part and not sensor.listens)

    if not any(map(surprises, model.sensors)):
        return model
    return model.replace(births=[birth.replace(caution=_CAUTION) for birth in model.births])


def with_stale_fixes(model: Model, period: float) -> Model:
    """`period` is the typical time between two chances to detect one target."""
    assert model.detection_birth is not None
    lag = _STALE_FOR * period * float(model.detection_birth.velocity_std)

    def guarded(sensor: Sensor) -> Sensor:
        if sensor.listens or not sensor.outliers or not sensor.measures_coordinates:
            return sensor
        return sensor.replace(outliers=sensor.outliers.replace(wild_std=lag))

    return model.replace(sensors=list(map(guarded, model.sensors)))


def with_quiet_start(model: Model, period: float) -> Model:
    """Where much of a first scan is clutter, so few targets are expected in it that one detection makes no track."""
    birth = model.detection_birth
    if not model.guessed or birth is None or birth.initial_count is None:
        return model
    even = [s.clutter_rate / s.detection_probability for s in model.sensors if model.starts_tracks(s) and not s.listens]
    most = 0.9 * min(even, default=0.0) - birth.rate * period
    if not 0.2 * birth.initial_count < most < birth.initial_count:
        return model
    quiet = birth.replace(initial_count=most)
    return model.replace(births=[quiet if one is birth else one for one in model.births])


def with_first_scores(model: Model, first: Model, exempt: Sequence[str] = ()) -> Model:
    """Beside steady clutter, a guessed model keeps its `first` scores, unless an `exempt` path names either part.

    The likelihood only sorts whatever recurs into a class with high scores and one with low scores. It cannot know
    that both may be targets, and would withhold those that are weakly detected throughout.
    """

    def guarded(sensor: Sensor, start: Sensor) -> Sensor:
        parts = tuple(f"sensor.{name}.{part}" for name in (sensor.name, "*") for part in ("scores", "steady_clutter"))
        if not (sensor.scores and sensor.steady_clutter) or any(path.startswith(parts) for path in exempt):
            return sensor
        return sensor.replace(scores=start.scores)

    return model.replace(sensors=list(map(guarded, model.sensors, first.sensors))) if model.guessed else model


def with_margins(model: Model, period: float) -> Model:
    """A moving sensor's errors jump whenever it turns, and the widths that fit best would break a track each time."""
    sensors = [s.replace(error_margin=_MARGIN) if s.persistent_error and is_carried(s) else s for s in model.sensors]
    return widened_by_margins(steadied(model.replace(sensors=sensors), period), 1)


def steadied(model: Model, period: float) -> Model:
    """Without what the likelihood makes of the errors of sensors that have a margin.

    It takes each jump for a still target that sets off, and a sensor that mostly stood still for a precise one.
    """
    moving = [(sensor, sensor.persistent_error) for sensor in model.sensors if sensor.error_margin]

    def calmed(mode: Mode) -> Mode:
        excess = max(mode.exit_rate * _STILL_FOR * period, 1.0) if isinstance(mode.motion, AtRest) else 1.0
        return mode.replace(entry_rate=mode.entry_rate / excess, exit_rate=mode.exit_rate / excess)

    def usual(sensor: Sensor) -> Sensor:
        if not sensor.error_margin or not (error := sensor.persistent_error):
            return sensor
        alike = [(other.noise_std, own.std) for other, own in moving if own and other.columns == sensor.columns]
        # The lower median, so that of two sensors the finer may stay so.
        noise, lasting = np.maximum((sensor.noise_std, error.std), np.quantile(alike, 0.5, axis=0, method="lower"))
        return sensor.replace(noise_std=noise, persistent_error=error.replace(std=lasting))

    if not moving:
        return model
    motion = model.motion.replace(modes=list(map(calmed, model.motion.modes)))
    return model.replace(motion=motion, sensors=list(map(usual, model.sensors)))


def widened_by_margins(model: Model, power: int) -> Model:
    """Widen each sensor's errors by its `error_margin`, or with a power of -1 narrow them to what fits best."""

    def widened(sensor: Sensor) -> Sensor:
        if sensor.error_margin is None:
            return sensor
        factor, error = sensor.error_margin**power, sensor.persistent_error
        error = error and error.replace(std=factor * error.std)
        return sensor.replace(noise_std=factor * sensor.noise_std, persistent_error=error)

    return model.replace(sensors=list(map(widened, model.sensors)))
