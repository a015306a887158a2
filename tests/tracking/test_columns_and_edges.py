"""Measured velocities, rows that lack a column, and axes that wrap."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import jaxmember as jm
from jaxmember.io.survey import survey
from jaxmember.tuning.guessing.clumps import guess_sensors

REGION = {"x": (-100, 100), "y": (-100, 100), "z": (0, 50), "vx": (-20, 20), "vy": (-20, 20)}
NOISE = np.array([1.0, 1.0, 0.5, 0.2, 0.3])
STILL = jm.ConstantVelocity(acceleration_std=0.0, survival_probability=1.0, dimensions=3)


def sensor(**changes):
    usual = {"region": REGION, "noise_std": NOISE, "detection_probability": 0.9, "clutter_rate": 2.0}
    return jm.PositionSensor(name="s", **usual | changes)


def test_a_blank_is_left_out_of_the_update_and_of_the_likelihood():
    mean, std = np.array([5.0, -3, 20, 4, -2, 0]), np.array([2.0, 2, 3, 1, 1, 1])
    known = jm.InitialTarget(existence=1.0, mean=mean, std=std)
    birth = jm.GaussianBirth(existence=0.0, mean=mean, std=std)
    model = jm.Model(motion=STILL, sensors=[sensor()], births=[birth], initial=[known])
    row = np.array([6.0, -4, np.nan, 4.5, np.nan])
    tracks = jm.track(model, jm.scans_from_arrays(model, [[row[None]]]), check=False)

    given = np.flatnonzero(~np.isnan(row))
    spread, widths = std[given] ** 2 + NOISE[given] ** 2, np.ptp(list(REGION.values()), axis=1)
    ratio = 0.9 * multivariate_normal(mean[given], np.diag(spread)).pdf(row[given]) / (2 / widths[given].prod())
    expected = mean.copy()
    expected[given] += ratio / (ratio + 0.1) * std[given] ** 2 / spread * (row - mean[:5])[given]
    np.testing.assert_allclose(tracks.mean[0], expected, atol=1e-3)
    np.testing.assert_allclose(tracks.covariance[0, 2, 2], 9, rtol=1e-3)
    np.testing.assert_allclose(tracks.log_likelihood, np.log((0.1 + ratio) * 2 / widths.prod()) - 2, atol=1e-3)


def test_tracks_start_with_the_measured_velocity_and_outlast_blanks_in_files_and_streams(tmp_path):
    birth = jm.DetectionBirth(rate=0.01, velocity_std=10.0, initial_count=1.0)
    model = jm.Model(motion=STILL.replace(acceleration_std=0.1), sensors=[sensor(clutter_rate=1e-3)], births=[birth])
    time = np.arange(8.0)
    log = pd.DataFrame({"time": time, "x": 8 * time, "y": -3 * time, "z": 40.0, "vx": 8.0, "vy": -3.0})
    log.loc[[0, 4], "z"] = log.loc[5, ["vx", "vy"]] = np.nan
    scans = jm.read_detections(log, model)
    tracks = jm.track(model, scans)
    assert tracks.track.tolist() == [1] * 8
    np.testing.assert_allclose(tracks.mean[0, 2:5], [25, 8, -3], atol=0.02)
    np.testing.assert_allclose(np.diag(tracks.covariance[0])[2:5] ** 0.5, [50 / 12**0.5, 0.2, 0.3], rtol=0.01)
    np.testing.assert_allclose(tracks.mean[-1, :3], [56, -21, 40], atol=0.3)

    jm.write_detections(scans, model, tmp_path / "log.csv")
    np.testing.assert_array_equal(jm.read_detections(tmp_path / "log.csv", model).measurements, scans.measurements)
    stream = jm.Tracker(model)
    for row in log.to_numpy():
        latest = stream.update(row[0], {"s": row[None, 1:]})
    np.testing.assert_allclose(latest.mean, tracks.mean[-1:], atol=1e-3)
    with pytest.raises(jm.InputError, match="y is blank"):
        jm.read_detections(log.assign(y=np.where(time == 2, np.nan, 0)), model)


def test_a_carried_sensor_measures_velocity_in_its_own_frame():
    pose = jm.Pose(position=np.array([1.0, 2, 0]), heading=np.pi / 2, velocity=np.array([0.0, 5, 0]))
    z = sensor(frame="sensor", position=(0, 0)).measure(np.array([1.0, 12, 3, 2, 9, 0]), pose)
    np.testing.assert_allclose(z, [10, 0, 3, 4, -2], atol=1e-5)


def test_targets_keep_their_tracks_across_edges_that_wrap(tmp_path):
    field = sensor(region={"x": (0, 50), "y": (0, 50)}, noise_std=0.2, clutter_rate=0.1, wraps=["x", "y"])
    motion = jm.ConstantVelocity(acceleration_std=0.1, survival_probability=0.999)
    model = jm.Model(
        motion=motion, sensors=[field], births=[jm.DetectionBirth(rate=0.01, velocity_std=5.0, initial_count=2)]
    )
    jm.save_model(model, tmp_path / "model.toml")
    time = np.arange(40.0)
    paths = [{"x": 10 + 4 * time, "y": 10 + 0 * time}, {"x": 40 - time, "y": 35 - 3 * time}]
    scans, truth = jm.simulate(
        model, pd.concat(pd.DataFrame({"time": time, "track": k} | p) for k, p in enumerate(paths))
    )
    table = jm.trajectories(jm.load_model(tmp_path / "model.toml"), scans).to_dataframe()
    assert table.groupby("track").size().tolist() == [40, 40]
    for rows in table, truth:
        assert rows[["x", "y"]].stack().between(0, 50).all()
    gap = table.sort_values(["track", "time"])[["x", "y"]].to_numpy() - np.hstack([list(p.values()) for p in paths]).T
    assert np.abs((gap + 25) % 50 - 25).max() < 1

    with pytest.raises(jm.InputError, match="disagree on how the world wraps"):
        model.replace(sensors=[field, field.replace(name="other", wraps=None)])
    with pytest.raises(jm.InputError, match="wraps cannot have 'vx'"):
        sensor(wraps="vx")


def test_init_guesses_the_errors_of_velocities_from_rows_with_blanks():
    rng = np.random.default_rng(0)
    time, velocity = np.arange(60.0)[:, None, None], rng.normal(0, 5, (6, 3))
    place = rng.uniform(-500, 500, (6, 3)) + time * velocity
    rows = np.dstack([time + 0 * place[..., :1], place, np.broadcast_to(velocity[:, :2], (60, 6, 2))]).reshape(-1, 6)
    log = pd.DataFrame(rows + rng.normal(0, [0, *NOISE], rows.shape), columns=["time", *REGION])
    log.loc[rng.random(len(log)) < 0.1, "z"] = np.nan
    outline, scans = survey(log, {}, False)
    (guess,) = guess_sensors(outline, scans, np.zeros((len(scans), outline.motion.dimensions)))
    assert guess.sensor.columns == tuple(REGION)
    assert np.abs(np.log(guess.sensor.noise_std / NOISE)[[0, 1, 3, 4]]).max() < np.log(2)
    assert guess.speed == pytest.approx(np.mean(velocity[:, :2] ** 2) ** 0.5, rel=0.05)


def test_a_tracker_that_holds_or_has_met_blanks_is_saved_whole(tmp_path):
    birth = jm.DetectionBirth(rate=0.01, velocity_std=10.0, initial_count=1.0)
    model = jm.Model(motion=STILL.replace(acceleration_std=0.1), sensors=[sensor(clutter_rate=1e-3)], births=[birth])
    rows = np.array([[8.0 * time, 0, 40, 8, 0] for time in range(6)])
    rows[1, 2] = np.nan
    unbroken, restored = jm.Tracker(model, max_delay=1.5), jm.Tracker(model, max_delay=1.5)
    for time, row in enumerate(rows):
        expected, found = (tracker.update(time, {"s": row[None]}) for tracker in (unbroken, restored))
        np.testing.assert_array_equal(found.log_likelihood, expected.log_likelihood)
        np.testing.assert_array_equal(found.mean, expected.mean)
        restored.save(tmp_path / "tracker.npz")
        restored = jm.Tracker.load(tmp_path / "tracker.npz")
    assert len(found)
    assert restored._now.packer.shape == unbroken._now.packer.shape
