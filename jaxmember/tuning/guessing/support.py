"""How far to trust sensors that measure no distance, beside those that do.

A camera's bearings are sharp from frame to frame, yet can be off by degrees for many seconds, and it may see fixed
objects. Its many rows would rule the likelihood. So it is judged by whether it helps to predict the other sensors.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from jaxmember.errors import warn
from jaxmember.models.model import Model
from jaxmember.models.region import width_between
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.choosing.trials import Stage, opening, worth_having
from jaxmember.tuning.compilation import threads
from jaxmember.tuning.guessing.guards import with_caution

_MOST_SCANS = 2000
_MOST_TRUST = 0.5
"""A supporting sensor's detection probability."""
_ECHOES = 5.0
"""Alone, a sensor raises a track's existence to one over this times its detection probability: too low to report."""
_NO_SAY = 1e-3
_CORRELATIONS = (0.99, 0.999, 0.9999)
"""None is lower, as the other sensors' own persistent errors can hide a steady pull on the tracks."""


def with_support(model: Model, scans: Scans, period: float) -> Model:
    """The model with the sensors that start no tracks made `supporting`, if at face value they do harm."""
    helps = ~np.array(list(map(model.starts_tracks, model.sensors)))
    rows = scans.mask.sum((0, 2)) / scans.looked.sum(0)
    scans = opening(_taken_in_last(scans, helps), _MOST_SCANS)
    counted, detections = ~scans.looked[:, helps].any(1), scans.mask[:, ~helps].sum()

    names = np.array(model.sensor_names)[helps]

    def changed(one: Model, **changes: Any) -> Model:
        return one.replace(sensors=[s.replace(**changes) if s.name in names else s for s in one.sensors])

    sensors = zip(model.sensors, rows, strict=True)
    discounted = model.replace(sensors=[_discounted(s, own) if s.name in names else s for s, own in sensors])
    at_face_value = changed(model, noise_correlation=0.0, echo_rate=0.0, supporting=True)
    rivals = [changed(discounted, noise_correlation=one) for one in _CORRELATIONS]
    with threads() as pool:
        stage = dataclasses.replace(Stage.of(rivals[0], scans, model, period, pool), counted=counted)
        best = stage.best(rivals)
        unheard = changed(best.model, detection_probability=_NO_SAY)
        trusting, without, untracked = stage.evaluate_all([at_face_value, unheard, _all_clutter(unheard, scans)])
    if trusting.loss < min(best.loss, without.loss) + worth_having(detections):
        return model
    if best.loss > (without.loss + untracked.loss) / 2:  # it undoes most of what tracking gains
        warn(
            f"Most targets that the other sensors follow are missed by {', '.join(names)}, "
            "which therefore has next to no say. Check its position and angles, or give it a detection_profile."
        )
        best = without
    return with_caution(best.model)


def _discounted(sensor: Sensor, rows_a_look: float) -> Sensor:
    """With wide errors, and more echoes than detections, so that no one look says much."""
    width = np.array([width_between(*sensor.region[column]) for column in sensor.columns])
    return sensor.replace(
        supporting=True,
        noise_std=np.maximum(sensor.noise_std, width / 30),
        detection_probability=min(sensor.detection_probability, _MOST_TRUST),
        echo_rate=_ECHOES,
        echo_spread=1.0,
        clutter_rate=max(rows_a_look / 2, sensor.clutter_rate),
    )


def _all_clutter(model: Model, scans: Scans) -> Model:
    def cluttered(sensor: Sensor, rows: int, looks: int) -> Sensor:
        return sensor.replace(clutter_rate=(rows + 1) / (np.sum(scans.dt) if sensor.listens else looks + 1))

    sensors = list(map(cluttered, model.sensors, scans.mask.sum((0, 2)), scans.looked.sum(0)))
    return model.replace(sensors=sensors, births=[one.replace(rate=0.0, initial_count=0.0) for one in model.births])


def _taken_in_last(scans: Scans, last: Bool[np.ndarray, " sensors"]) -> Scans:
    """Each scan split in two, so that the likelihood of the other sensors stands apart."""
    twice = jax.tree.map(lambda leaf: np.repeat(leaf, 2, axis=0), scans)
    is_second = np.arange(len(twice)) % 2 == 1
    looked = twice.looked & (is_second[:, None] == last)
    twice = twice.replace(dt=twice.dt * ~is_second, looked=looked, mask=twice.mask & looked[..., None])
    return twice[np.flatnonzero(looked.any(1))]
