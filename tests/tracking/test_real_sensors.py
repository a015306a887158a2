"""Logs that can be read, and still mean something else than a plain model takes them to."""

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.cli import main
from jaxmember.io.survey import survey
from jaxmember.tracking.checks.sensor_faults import sensor_faults

pymap3d = pytest.importorskip("pymap3d")

COMMON = {"name": "radar", "detection_probability": 0.9, "clutter_rate": 0.1}
DEGREE = np.pi / 180


def model_of(sensor, speed, dimensions=2, acceleration=0.5, crs=None):
    motion = jm.ConstantVelocity(acceleration_std=acceleration, survival_probability=0.999, dimensions=dimensions)
    return jm.Model(motion=motion, sensors=[sensor], births=[jm.DetectionBirth(rate=0.02, velocity_std=speed)], crs=crs)


def changed(model, **changes):
    return model.replace(sensors=[model.sensors[0].replace(**changes)])


def through_a_file(model, folder):
    jm.save_model(model, folder / "model.toml")
    return jm.load_model(folder / "model.toml")


def assert_one_track(tracks):
    assert set(tracks.track) == {1}
    assert len(tracks) >= len(tracks.times) - 3


def faults(model, scans):
    return list(sensor_faults(model, scans, np.zeros_like(scans.mask)))


def test_an_aircraft_beyond_the_date_line_keeps_its_height(tmp_path):
    time, site = np.arange(0, 120, 4.0), (70.5, 179.5, 50)
    latitude, longitude = 71.3 + 0.001 * time, -177.0 + 0.002 * time
    azimuth, elevation, distance = pymap3d.geodetic2aer(latitude, longitude, 10_000 + 0 * time, *site)
    log = pd.DataFrame({"time": time, "sensor": "radar", "range": distance, "bearing": azimuth, "elevation": elevation})
    log[["sensor_latitude", "sensor_longitude", "sensor_z"]] = site
    radar = jm.RangeBearingSensor(
        region={"range": (0, 3e5), "bearing": (-np.pi, np.pi), "elevation": (-0.1, 1)},
        noise_std=[30, 0.1 * DEGREE, 0.1 * DEGREE],
        file_angles=jm.Angles("degrees", "compass"),
        **COMMON,
    )
    flat = model_of(radar, 200, 3, crs=(70, 178))
    with pytest.warns(
        jm.TrackingWarning, match="earth's curve puts .* higher .* true north 1.4 degrees .* earth_curve"
    ):
        jm.read_detections(log, flat)
    assert len(jm.read_detections(log, through_a_file(changed(flat, earth_curve=False), tmp_path))) == 30
    assert survey(log, {}, compass=True)[0].sensors[0].earth_curve

    model = through_a_file(changed(flat, earth_curve=True), tmp_path)
    tracks = jm.track(model, jm.read_detections(log, model), check=False)
    assert_one_track(tracks)
    last = tracks.to_dataframe().iloc[-1]
    assert (
        np.linalg.norm(pymap3d.geodetic2enu(*last[["latitude", "longitude", "z"]], latitude[-1], longitude[-1], 1e4))
        < 20
    )


def test_a_nodding_radar_gives_the_right_height_from_a_file_and_in_a_stream(tmp_path, assert_same_tracks):
    time = np.arange(30) / 10
    ahead, pitch = 3 + time, -20 + 10 * np.sin(3 * time)
    elevation = np.degrees(np.arctan2(-1, ahead)) - pitch
    log = pd.DataFrame({"time": time, "range": np.hypot(ahead, 1), "bearing": 0.0, "elevation": elevation})
    log["sensor_pitch"] = pitch
    radar = jm.RangeBearingSensor(
        position=(0, 0, 2),
        roll=0.0,
        pitch=60 * DEGREE,  # the log's takes its place
        region={"range": (0, 12), "bearing": (-1, 1), "elevation": (-1, 1)},
        noise_std=[0.05, DEGREE, DEGREE],
        file_angles=jm.Angles("degrees"),
        **COMMON,
    )
    model = through_a_file(model_of(radar, 1, 3), tmp_path)
    assert "pitch = 60" in (tmp_path / "model.toml").read_text()
    scans, tracker = (
        jm.read_detections(log, model),
        jm.MSMeMBerBP(capacity=8, density=jm.Gaussian(), max_speed_out_of_view=0.1),
    )
    assert scans.pose.shape[-1] == 7
    pd.testing.assert_frame_equal(jm.detections_table(scans, model).drop(columns="sensor"), log)
    tracks = jm.track(model, scans, tracker, check=False)
    assert_one_track(tracks)
    np.testing.assert_allclose(tracks.mean[:, 2], 1, atol=0.02)

    stream = jm.Tracker(model, tracker, max_detections=4)
    with pytest.raises(jm.InputError, match="sensor_pitch looks like degrees"):
        stream.update(0, {"radar": []}, {"radar": {"sensor_pitch": -20}})
    parts = [
        stream.update(scan.time, {"radar": scan.measurements[0, :1]}, {"radar": {"sensor_pitch": angle * DEGREE}})
        for scan, angle in zip(scans, pitch, strict=True)
    ]
    assert_same_tracks(jm.Tracks.concatenate(parts), tracks, 1e-3)

    flat = radar.replace(
        position=(0, 0), pitch=None, roll=None, region={"range": (0, 12), "bearing": (-1, 1)}, noise_std=[1, 1]
    )
    with pytest.warns(jm.TrackingWarning, match="sensor_pitch went unused.*dimensions = 3"):
        assert jm.read_detections(log.drop(columns="elevation"), model_of(flat, 1)).tilt is None


def doppler_log(speeds, sign=1, interval=(-10, 10), clutter=0, range_std=0.2):
    """Targets that move straight away from the radar, and a model that knows nothing of folds."""
    rng, time, (low, high) = np.random.default_rng(0), np.arange(80) / 10, interval
    std, log = np.array([range_std, DEGREE, 0.1]), []
    for now in time:
        rows = np.array([[250 + speed * now, 0.4 * index, speed] for index, speed in enumerate(speeds)])
        rows = (rows + rng.normal(0, std, rows.shape)) * [1, 1, sign]
        rows[:, 2] = (rows[:, 2] - low) % (high - low) + low
        log.append([np.vstack([rows, rng.uniform([0, -1, low], [500, 1, high], (clutter, 3))])])
    region = {"range": (0, 500), "bearing": (-1, 1), "doppler": interval}
    model = model_of(jm.RangeBearingSensor(position=(0, 0), region=region, noise_std=std, **COMMON), 15)
    return model, jm.scans_from_arrays(model, log, time)


@pytest.mark.parametrize(("speed", "interval"), [(16, (-10, 10)), (-27, (-10, 10)), (10, (-10, 10)), (-4, (0, 20))])
def test_a_doppler_that_folds_gives_one_track_at_the_true_speed(speed, interval, tmp_path):
    model, scans = doppler_log([speed], interval=interval)
    tracks = jm.track(through_a_file(changed(model, doppler_folds=2), tmp_path), scans, check=False)
    assert_one_track(tracks)
    np.testing.assert_allclose(tracks.mean[10:, 2], speed, atol=0.5)


@pytest.mark.parametrize("clutter", [0, 50])
@pytest.mark.parametrize("range_std", [0.2, 3])
def test_a_doppler_that_disagrees_with_the_range_is_named(clutter, range_std):
    def found(speeds, sign=1, folds=None):
        model, scans = doppler_log(speeds, sign, clutter=clutter, range_std=range_std)
        return " ".join(faults(changed(model, doppler_folds=folds), scans))

    assert found([7, -3, 0]) == found([16, -3], folds=1) == ""
    assert "doppler_folds = 2" in found([16, -3, 0])
    assert "Raise its doppler_folds" in found([34], folds=1)
    assert "sign" in found([7, -6], sign=-1)
    assert "sign" in found([16], sign=-1, folds=1)


def test_the_simulator_folds_doppler_and_draws_the_noise_that_it_states():
    model = changed(doppler_log([0], interval=(0, 20))[0], doppler_folds=1, clutter_rate=0, noise_columns=["range_std"])
    truth = pd.DataFrame({"time": [0, 10], "track": 1, "x": [400, 360], "y": 0})
    scans = jm.simulate(model, truth, times=np.arange(1000) / 100).scans
    distance, _, doppler, std = scans.measurements[scans.mask].T
    error = (distance - 400 + 4 * scans.time[scans.mask.any((1, 2))]) / std
    np.testing.assert_allclose(doppler, 16, atol=0.5)
    np.testing.assert_allclose([error[std < 0.15].std(), error[std > 0.3].std()], 1, atol=0.15)


def noisy_log():
    time = np.arange(60.0)
    std = np.where((time > 20) & (time < 40), 30.0, 3.0)
    x, y = np.random.default_rng(0).normal([4 * time, 0 * time], std)
    gps = jm.PositionSensor(region=dict.fromkeys("xy", (-1000, 1000)), noise_std=3, **COMMON)
    return model_of(gps, 5, acceleration=0.2), pd.DataFrame({"time": time, "x": x, "y": y, "x_std": std, "y_std": std})


def test_a_spell_of_noisy_detections_keeps_one_track_in_files_arrays_and_streams(tmp_path, assert_same_tracks):
    old, log = noisy_log()
    with pytest.warns(jm.TrackingWarning, match=r'noise_columns = \["x_std", "y_std"\]'):
        assert jm.read_detections(log, old).measurements.shape[-1] == 2
    assert survey(log, {}, compass=False)[0].sensors[0].noise_columns == ("x_std", "y_std")
    model = through_a_file(changed(old, noise_columns=["x_std", "y_std"]), tmp_path)
    scans, rows, tracker = jm.read_detections(log, model), log.to_numpy()[:, None, 1:], jm.MSMeMBerBP(capacity=8)
    np.testing.assert_array_equal(jm.scans_from_arrays(model, rows[:, None]).measurements, scans.measurements)
    tracks = jm.track(model, scans, tracker)
    assert_one_track(tracks)
    stream = jm.Tracker(model, tracker, max_detections=4)
    with pytest.raises(jm.InputError, match="y_std is negative"):
        stream.update(0, {"radar": np.array([[0, 0, 1, -1.0]])})
    parts = [stream.update(time, {"radar": row}) for time, row in enumerate(rows)]
    assert_same_tracks(jm.Tracks.concatenate(parts), tracks, 1e-3)


def test_stated_noise_takes_the_unit_of_its_column_and_may_be_blank():
    model = changed(
        doppler_log([0])[0], noise_columns=["range_std", "bearing_std"], file_angles=jm.Angles("degrees", "compass")
    )
    log = pd.DataFrame(
        {"time": [0, 1], "range (km)": 0.2, "bearing": 90, "doppler": 0, "range_std": [0.01, None], "bearing_std": 2}
    )
    scans = jm.read_detections(log, model)
    np.testing.assert_allclose(scans.measurements[:, 0, 0, 3:], [[10, 2 * DEGREE], [0, 2 * DEGREE]])
    np.testing.assert_allclose(
        jm.read_detections(jm.detections_table(scans, model), model).measurements, scans.measurements
    )
    with pytest.raises(jm.InputError, match="bearing_std is negative"):
        jm.read_detections(log.assign(bearing_std=-1), model)
    with pytest.raises(jm.InputError, match="noise_columns"):
        jm.read_detections(log.drop(columns="range_std"), model)


def test_a_range_beyond_float32_is_named_and_float64_gives_honest_spreads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, time = np.random.default_rng(0), np.arange(60.0)
    log = pd.DataFrame({"time": time, "range": rng.normal(3.8e7 + 14 * time, 1), "bearing": rng.normal(0, 1e-6, 60)})
    radar = jm.RangeBearingSensor(
        position=(0, 0), region={"range": (2e7, 5e7), "bearing": (-1, 1)}, noise_std=[1, 1e-6], **COMMON
    )
    model = through_a_file(model_of(radar, 100, acceleration=0.05), tmp_path)
    assert "steps of 4." in faults(model, jm.read_detections(log, model))[0]
    near = jm.read_detections(log.assign(range=1e6), model)
    assert faults(model, near) == []
    assert "across the beam" in faults(changed(model, noise_std=[1, 0.01]), near)[0]

    log.to_csv("log.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["track", "log.csv", "--model", "model.toml", "--out", "tracks.csv", "--float64"])
    tracks = pd.read_csv("tracks.csv")
    assert 0.5 < np.sqrt((((tracks["x"] - 3.8e7 - 14 * tracks["time"]) / tracks["x_std"]) ** 2).mean()) < 1.5
    assert faults(model, jm.read_detections(log, model))  # the flag held for that command alone


def test_twin_detections_are_named_unless_the_model_has_echoes():
    model, log = noisy_log()
    model, log = changed(model, noise_std=1), log[["time", "x", "y"]]
    twins, convoy = (jm.read_detections(pd.concat([log, log.assign(x=log["x"] + gap)[20:]]), model) for gap in (0.3, 6))
    assert "echo_rate" in faults(model, twins)[0]
    assert faults(changed(model, echo_rate=1), twins) == faults(model, convoy) == []
    assert faults(changed(model, noise_std=4, error_margin=4), convoy) == []
