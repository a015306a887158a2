"""Each guard that `init` adds, on a log with the surprise that it is there for."""

import numpy as np
import pandas as pd

import jaxmember as jm
from jaxmember.tuning.guessing.guards import with_caution, with_first_scores, with_quiet_start


def model_with(initial_count=1.0, clutter_rate=0.01, **parts):
    sensor = jm.PositionSensor(
        name="camera",
        region={"x": (0, 100), "y": (0, 100)},
        noise_std=1.0,
        detection_probability=0.95,
        clutter_rate=clutter_rate,
        **parts,
    )
    return jm.Model(
        motion=jm.ConstantVelocity(acceleration_std=0.01, survival_probability=0.99),
        sensors=[sensor],
        births=[jm.DetectionBirth(rate=0.5, velocity_std=1.0, initial_count=initial_count)],
        guessed=["birth.1.velocity_std"],
    )


def tracks_of(model, table):
    return jm.track(model, jm.read_detections(table, model), check=False)


def test_caution_keeps_a_track_through_a_step_that_the_model_does_not_expect():
    model, time = model_with(occlusion=jm.Occlusion(entry_rate=0.02, exit_rate=0.5)), np.arange(40)
    steps = [
        pd.DataFrame({"time": time, "x": 20 + time, "y": 50 + size * (time >= 20)}) for size in np.arange(3, 7, 0.2)
    ]
    plain, cautious = ([len(set(tracks_of(one, log).track)) for log in steps] for one in (model, with_caution(model)))
    assert plain.count(1) < cautious.count(1) < len(steps)
    assert with_caution(model_with()).births[0].caution is None


def test_clutter_in_a_first_scan_makes_no_tracks_but_a_clean_one_is_reported_at_once():
    table = pd.DataFrame([(t, x, 50) for t in range(5) for x in (20, 40, 60)] + [(0, 10, 10), (0, 90, 90)])
    table = table.set_axis(["time", "x", "y"], axis=1).sort_values("time")
    cluttered, clean = model_with(3.0, 2.0), model_with(3.0, 0.1)
    assert len(set(tracks_of(cluttered, table).track)) == 5
    assert len(set(tracks_of(with_quiet_start(cluttered, 1.0), table).track)) == 3
    assert tracks_of(with_quiet_start(clean, 1.0), table).scan.min() == 0


def test_a_target_with_middling_scores_is_not_given_up_to_steady_clutter():
    def with_scores(target, clutter):
        scores = jm.Scores(range=(0, 1), target=target, clutter=clutter)
        return model_with(scores=scores, steady_clutter=jm.SteadyClutter(rate=0.1, duration=50.0))

    first, fitted = (
        with_scores([0.01, 0.3, 0.69], [0.8, 0.19, 0.01]),
        with_scores([0.01, 0.02, 0.97], [0.2, 0.79, 0.01]),
    )
    rows = [(time, 20 + time, y, score) for time in range(30) for y, score in [(20, 0.1), (50, 0.5), (80, 0.9)]]
    table = pd.DataFrame(rows, columns=["time", "x", "y", "score"])

    def lanes(model):
        return set(tracks_of(model, table).to_dataframe().query("time == 29")["y"].round())

    assert lanes(fitted) == lanes(with_first_scores(fitted, first, ["sensor.*.scores"])) == {80}
    assert lanes(with_first_scores(fitted, first)) == {50, 80}


def test_ten_rows_of_one_target_give_about_its_noise():
    rng, time = np.random.default_rng(0), np.arange(10)
    tables = [pd.DataFrame({"time": time, "x": rng.normal(3 * time, 5), "y": rng.normal(time, 5)}) for _ in range(5)]
    noise = np.array([jm.guess_model(table).sensors[0].noise_std for table in tables])
    assert 1 < noise.min() < 5 < noise.max() < 15
