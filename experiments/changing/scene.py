"""Eight targets in a square of 2 km, watched by one sensor whose clutter and detection probability may change."""

import numpy as np
import pandas as pd

import jaxmember as jm

SCANS, CHANGE, SCORED_FROM = 100, 40, 50
ADAPT = ["sensor.*.clutter_rate", "sensor.*.detection_probability"]


def model(before=(5, 0.95), after=None):
    """Each pair is a clutter rate and a detection probability."""
    sensor = jm.PositionSensor(
        name="radar",
        region={"x": (-1000, 1000), "y": (-1000, 1000)},
        noise_std=8,
        clutter_rate=before[0],
        detection_probability=before[1],
        schedule=after and jm.Schedule(times=[CHANGE], clutter_rate=[after[0]], detection_probability=[after[1]]),
    )
    return jm.Model(
        motion=jm.ConstantVelocity(acceleration_std=0.3, survival_probability=0.99),
        sensors=[sensor],
        births=[jm.DetectionBirth(rate=0.05, velocity_std=5, initial_count=8)],
    )


def truth():
    """They fly straight, and stay in view throughout."""
    start, end = np.random.default_rng(0).uniform([[[-600]], [[-300]]], [[[600]], [[300]]], (2, 8, 2))
    rows = [(time, track, *(start[track] + end[track] * time / SCANS)) for time in range(SCANS) for track in range(8)]
    return pd.DataFrame(rows, columns=["time", "track", "x", "y"])
