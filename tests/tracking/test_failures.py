"""Failures that the reported tracks do not show by themselves."""

import numpy as np
import pytest

import jaxmember as jm

COMMON = {"region": {"x": (-300, 300), "y": (-300, 300)}, "noise_std": 0.5, "clutter_rate": 0.3}
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.05, survival_probability=0.998),
    births=[jm.DetectionBirth(rate=0.02, velocity_std=1, initial_count=10)],
    sensors=[
        jm.PositionSensor(name="lidar", detection_probability=0.98, period=0.25, **COMMON),
        jm.PositionSensor(name="radar", detection_probability=0.9, period=1, **COMMON),
    ],
)
FILTER = jm.MSMeMBerBP(capacity=48)


def drawn(seed=0):
    return jm.simulate(MODEL, duration=50, seed=seed).scans.padded_to(32)


def test_logs_that_are_drawn_from_the_model_draw_no_warning():
    assert all(len(jm.track(MODEL, drawn(seed), FILTER)) for seed in range(20))


def test_a_sensor_that_falls_silent_is_named():
    scans = drawn()
    dead = ((scans.time >= 20) & (scans.time <= 30))[:, None, None] & np.array([True, False])[:, None]
    with pytest.warns(jm.TrackingWarning, match=r"'lidar' saw nothing from time 20 to 30,.* remove its period"):
        jm.track(MODEL, scans.replace(mask=scans.mask & ~dead), FILTER)


def test_a_picture_that_jumps_is_named():
    scans = drawn()
    jumped = scans.measurements + 25.0 * (scans.time >= 20)[:, None, None, None]
    with pytest.warns(jm.TrackingWarning, match=r"Most tracks end together and as many begin, around time 20\."):
        jm.track(MODEL, scans.replace(measurements=jumped), FILTER)
