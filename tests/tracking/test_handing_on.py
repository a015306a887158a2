"""What one public function gives must mean the same to the next."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

SENSOR = jm.PositionSensor(
    name="gps", noise_std=1, detection_probability=0.9, clutter_rate=0.5, region={"x": (-500, 500), "y": (-500, 500)}
)
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.3, survival_probability=0.99),
    sensors=[SENSOR],
    births=[jm.DetectionBirth(rate=0.05, velocity_std=5)],
)
TIME = np.arange(30.0)
LOG = pd.DataFrame({"time": TIME, "x": 3 * TIME, "y": 0.0})
TRUTH = LOG.assign(track=1)
WITH_GAP = pd.concat([TRUTH[:10], LOG[["time"]][10:20], TRUTH[20:]])


def test_tracks_of_a_log_in_milliseconds_are_scored_in_seconds():
    expected = jm.score(jm.track(MODEL, jm.read_detections(LOG, MODEL)), TRUTH).ospa
    tracks = jm.track(MODEL, jm.read_detections(LOG.assign(time=1000 * TIME), MODEL, time_unit="ms"))
    assert jm.score(tracks, TRUTH).ospa == expected < 10
    assert jm.score(tracks, TRUTH.assign(time=1000 * TIME), time_unit="ms").ospa == expected


def test_durations_keep_their_own_unit():
    scans = jm.read_detections(LOG.assign(time=pd.to_timedelta(TIME, "s")), MODEL, time_unit="ms")
    np.testing.assert_array_equal(scans.time, TIME)


@pytest.mark.parametrize("index", [slice(None, None, 2), TIME % 3 != 1, np.array([0, 1, 2, 4, 9, 11, 12, 20])])
def test_a_thinned_log_keeps_its_targets_speed(index):
    scans = jm.read_detections(LOG, MODEL)[index]
    np.testing.assert_array_equal(scans.dt[1:], np.diff(TIME[index]))
    assert jm.track(MODEL, scans).mean[-1, 2] == pytest.approx(3, abs=0.05)


def test_simulate_takes_any_truth_that_score_does(tmp_path):
    dated = TRUTH.assign(time=pd.Timestamp("2025-12-20") + pd.to_timedelta(TIME, "s"))
    jm.write_tracks(dated, tmp_path / "truth.csv")
    for truth in (dated, tmp_path / "truth.csv"):
        scans, table = jm.simulate(MODEL, truth)
        np.testing.assert_array_equal(scans.dt, 1)
        np.testing.assert_allclose(table["vx"], 3)


def test_a_time_marked_as_empty_stays_empty():
    counts = ((TIME < 10) | (TIME >= 20)).astype(int)
    np.testing.assert_array_equal(jm.simulate(MODEL, WITH_GAP).truth["time"], TIME[counts == 1])
    axes = jm.plot_cardinality(TRUTH, WITH_GAP)
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), counts)
    plt.close(axes.figure)


def test_simulated_scans_keep_the_models_place_on_earth():
    model = MODEL.replace(crs=(63.44, 10.4))
    table = jm.track(model, jm.simulate(model, TRUTH).scans).to_dataframe()
    np.testing.assert_allclose((table["latitude"] - 63.44) * 111_470, table["y"], atol=0.5)


def test_a_turning_sensors_filled_scans_are_written_as_they_can_be_read():
    model = MODEL.replace(sensors=[SENSOR.replace(period=1.0)])
    log = LOG.assign(sensor_x=0.0, sensor_y=0.0, sensor_heading=np.angle(np.exp(0.4j * TIME))).drop(25)
    again = jm.read_detections(jm.detections_table(jm.read_detections(log, model), model), model)
    assert again.pose[25, 0, 6] == pytest.approx(10 - 4 * np.pi)


def test_other_columns_keep_their_digits(tmp_path):
    (tmp_path / "a.csv").write_text("time,x,x_min,y,mmsi,serial\n0,1,0.5,2,002570001,9007199254740993\n")
    row = jm.read_tracks(tmp_path / "a.csv").iloc[0]
    assert row.tolist() == [0, 1, 2, 0.5, "002570001", "9007199254740993"]


def test_sets_of_no_slots_have_errors():
    nothing, one = (np.zeros((0, 2)), np.zeros(0, bool)), (np.zeros((1, 2)), np.ones(1, bool))
    pairs = [(one, nothing), (nothing, one), (nothing, nothing)]
    assert [jm.set_errors(*ours, *theirs).ospa for ours, theirs in pairs] == [100, 100, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.read_detections(LOG, MODEL)[::-1], "order of time"),
        (lambda: jm.read_detections(LOG, MODEL, time_unit=1e-3), "no unit of time"),
        (lambda: jm.read_detections(LOG.assign(time=20251220143000 + TIME), MODEL), "date without marks"),
        (lambda: jm.simulate(MODEL, times=pd.date_range("2025-12-20", periods=3)), "plain numbers"),
        (lambda: jm.simulate(MODEL, times=jm.read_detections(LOG, MODEL)[0]), "one log"),
        (lambda: jm.simulate(MODEL, TRUTH.assign(track=np.nan)), "track is blank"),
        (lambda: jm.sweep(MODEL, runs=1, vary={"sensor.gps.clutter_rate": 5}), "a list"),
        (lambda: jm.set_path(MODEL, "sensor.*.echo_rate", 1), "has no echo_rate"),
        (lambda: jm.set_path("model.toml", "motion", 1), "Expected a Model"),
        (lambda: jm.animate(TRUTH, scans=jm.read_detections(LOG, MODEL)), "give the model"),
        (lambda: jm.set_errors(np.zeros((1, 4)), [True], np.zeros((1, 2)), [True]), "give positions"),
        (lambda: SENSOR.replace(clutter_map=np.ones((2, 2))), "must be made with Grid"),
        (lambda: SENSOR.replace(file_angles="degrees"), "must be Angles"),
        (lambda: SENSOR.replace(period="1"), "period must be one number"),
        (lambda: MODEL.motion.replace(dimensions=2.0), "must be 2 or 3"),
        (
            lambda: jm.BearingSensor(
                name="camera",
                noise_std=[0.1, 0.1],
                detection_probability=0.9,
                clutter_rate=1,
                region={"bearing": (0, 1), "elevation": (0, 30)},
            ),
            "passes the zenith",
        ),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "change", [{"crs": "utm32"}, {"filter_settings": {"kind": "nope"}}, {"filter_settings": {"density": jm.Gaussian()}}]
)
def test_no_model_file_is_written_that_would_not_load(change, tmp_path):
    with pytest.raises(jm.InputError, match="Cannot write"):
        jm.save_model(MODEL.replace(**change), tmp_path / "model.toml")
    assert not list(tmp_path.iterdir())
