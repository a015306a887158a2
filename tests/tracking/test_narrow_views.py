"""Cars on a road that is narrower than a new track's spread."""

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

LANES = {-5.2: 27, -1.8: 31, 1.8: -30, 5.2: -25}
SENSOR = jm.PositionSensor(
    name="lidar", region={"x": (-60, 60), "y": (-10, 10)}, noise_std=0.4, detection_probability=0.9, clutter_rate=0.1
)
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=1, survival_probability=0.99),
    births=[jm.DetectionBirth(rate=2, velocity_std=25)],
    sensors=[SENSOR],
    filter_settings={"max_speed_out_of_view": 1, "capacity": 64},
)


@pytest.fixture(scope="module")
def road():
    rng = np.random.default_rng(0)
    cars = [(start, y, speed) for y, speed in LANES.items() for start in np.cumsum(rng.uniform(1.5, 3, 5))]
    rows = [
        (time, car, speed * (time - start) - 60 * np.sign(speed), y)
        for car, (start, y, speed) in enumerate(cars)
        for time in np.arange(0, 20, 0.5)
    ]
    truth = pd.DataFrame(rows, columns=["time", "track", "x", "y"]).query("-60 < x < 60")
    log = truth[["time", "x", "y"]] + rng.normal(0, [0, 0.4, 0.4], (len(truth), 3))
    return jm.read_detections(log[rng.random(len(log)) < 0.9], MODEL), truth


def cars_followed(tracks, truth, rows):
    pairs = tracks.to_dataframe().merge(truth, on="time", suffixes=("", "_true"))
    near = pairs[np.hypot(pairs.x - pairs.x_true, pairs.y - pairs.y_true) < 2]
    return (near.groupby(["track_true", "track"]).size().groupby("track_true").max() >= rows).sum()


def test_the_filter_finds_the_cars(road):
    tracks = jm.track(MODEL, road[0], check=False)
    assert cars_followed(tracks, road[1], rows=3) >= 17
    assert len(np.unique(tracks.track)) <= 30


def test_trajectories_invent_none(road):
    tracks = jm.trajectories(MODEL, road[0], check=False)
    assert 18 <= cars_followed(tracks, road[1], rows=5) <= len(np.unique(tracks.track)) <= 21
    assert tracks.to_dataframe().x_std.max() < 3
