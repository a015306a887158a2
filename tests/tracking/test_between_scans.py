"""The reporting rules hold at times between the scans too."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

EAST = 500_000
SENSOR = jm.PositionSensor(
    name="s", region={"x": (EAST, EAST + 200), "y": (0, 200)}, noise_std=1, detection_probability=0.9, clutter_rate=0.1
)
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.05, survival_probability=0.9999),
    births=[jm.DetectionBirth(rate=0.05, velocity_std=10)],
    sensors=[SENSOR],
)
LOG = pd.DataFrame({"time": [*range(5), 500], "x": [*(EAST + 100 + 10 * np.arange(5)), None], "y": [100] * 5 + [None]})


@pytest.mark.parametrize("rule", [{"max_position_std": 5}, {"max_speed_out_of_view": 1}])
def test_rows_stop_where_a_rule_is_passed(rule):
    scans, chosen = jm.read_detections(LOG, MODEL), jm.MSMeMBerBP(capacity=8, **rule)
    tracks = jm.track(MODEL, scans, chosen, check=False)
    every = jm.tracks_at(MODEL, dataclasses.replace(tracks, rules=None), every=0.7).to_dataframe()
    passes = np.hypot(every.x_std, every.y_std) <= 5 if "max_position_std" in rule else every.x <= EAST + 201
    assert 10 < passes.sum() < 20 < len(every)
    pd.testing.assert_frame_equal(jm.tracks_at(MODEL, tracks, every=0.7).to_dataframe(), every[passes])

    live = jm.Tracker(MODEL, chosen)
    for time, *place in LOG[:5].itertuples(index=False):
        live.update(time, {"s": [place]})
    last = every.time[passes].max()
    assert [len(live.predict(time)) for time in (last, last + 0.7)] == [1, 0]
