"""Whatever is done to a live tracker, saving and loading in between changes nothing."""

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

COMMON = {"detection_probability": 0.9, "clutter_rate": 0.5}
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.3, survival_probability=0.99),
    births=[jm.DetectionBirth(rate=0.05, velocity_std=3)],
    sensors=[
        jm.PositionSensor(name=name, frame="sensor", region={"x": (-99, 99), "y": (-99, 99)}, noise_std=1, **COMMON)
        for name in "ab"
    ],
    filter_settings={"capacity": 16, "max_speed_out_of_view": 1},
)


@pytest.mark.parametrize("seed", range(6))
def test_any_sequence_with_restarts_equals_an_unbroken_run(seed, tmp_path):
    rng, newest = np.random.default_rng(seed), 0.0
    unbroken, restarted = (jm.Tracker(MODEL, max_delay=3, max_detections=4, assignments=True) for _ in range(2))

    def stamp(time):
        return pd.Timestamp(1e9 + time, unit="s", tz="UTC").round("us") if seed % 2 else time

    for action in ["update", *rng.choice(["update", "late", "predict", "restart"], 40)]:
        if action == "restart":
            restarted.save(tmp_path / "tracker")
            restarted = jm.Tracker.load(tmp_path / "tracker")
            continue
        newest += action == "update"
        time, name = newest - (action == "late") * rng.uniform(0.01, 2.9), rng.choice(["a", "b"]).item()
        places = rng.normal([[time, 0], [0, 30 - time]])[: rng.integers(3)]
        scan = stamp(time), {name: places}, {name: {"sensor_x": 0.0, "sensor_y": 0.0}}
        expected, found = (
            one.predict(stamp(newest + 0.5)) if action == "predict" else one.update(*scan)
            for one in (unbroken, restarted)
        )
        pd.testing.assert_frame_equal(found.to_dataframe(), expected.to_dataframe(), check_exact=True)
        for mine, theirs in zip(restarted.recent, unbroken.recent, strict=True):
            pd.testing.assert_frame_equal(mine.to_dataframe(seconds=True), theirs.to_dataframe(seconds=True))
        assert restarted.live_ids == unbroken.live_ids
    assert "0 tracks" not in repr(unbroken)
