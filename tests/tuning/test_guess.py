import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.cli import main
from jaxmember.tuning.choosing.parts import optional_parts
from jaxmember.tuning.guessing.support import _discounted


def log(kind, scans=200, targets=6, clutter=4.0, probability=0.8):
    """Slow targets around (0, 600), every two seconds, with a noise of 5 m or 0.5 degrees."""
    rng = np.random.default_rng(0)
    start, velocity = rng.uniform(-200, 200, (targets, 2)) + np.array([0, 600]), rng.normal(0, 0.4, (targets, 2))
    parts = []
    for time in 2.0 * np.arange(scans):
        x, y = (start + time * velocity)[rng.random(targets) < probability].T
        if kind == "position":
            true, noise, bounds = {"x": x, "y": y}, [5, 5], [(-900, 900), (-100, 1300)]
        else:
            true = {"range": np.hypot(x, y), "bearing": np.degrees(np.arctan2(x, y))}
            noise, bounds = [5, 0.5], [(0, 1300), (-70, 70)]
        count = rng.poisson(clutter)
        cells = {
            column: np.r_[rng.normal(z, std), rng.uniform(*bound, count)]
            for (column, z), std, bound in zip(true.items(), noise, bounds, strict=True)
        }
        parts.append(pd.DataFrame(cells).assign(time=time, sensor=kind))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.selects_parts
def test_init_writes_a_model_near_the_truth_that_reads_its_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    radar = log("radar")
    pd.concat([log("position"), radar.assign(bearing=radar["bearing"] % 360)]).to_csv("log.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["init", "log.csv", "--out", "model.toml", "--compass", "--position", "radar=0,0"])
    model = jm.load_model("model.toml")
    position, radar = model.sensors
    assert (type(position), type(radar)) == (jm.PositionSensor, jm.RangeBearingSensor)
    assert [*position.noise_std, *radar.noise_std] == pytest.approx([5, 5, 5, np.radians(0.5)], rel=0.25)
    assert [position.clutter_rate, radar.clutter_rate] == pytest.approx([4, 4], rel=0.5)
    assert np.degrees(radar.region["bearing"]) % 360 == pytest.approx([20, 160], abs=2)
    assert position.region["x"] == pytest.approx([-900, 900], abs=30)
    assert 0.2 < model.births[0].velocity_std < 0.8
    assert len(jm.read_detections("log.csv", model)) == 200
    assert not list(optional_parts(model))
    assert "filter" in model.guessed


def test_reports_on_own_clocks_are_recognised_and_scans_are_not():
    rng = np.random.default_rng(0)
    ships = []
    for gap, speed in [(3, 5), (10, 4), (10, 0), (120, 0), (120, 0)]:
        time = np.arange(rng.uniform(0, gap), 600, gap)
        x, y = rng.uniform(-3000, 3000, (2, 1)) + rng.normal(0, 2, (2, len(time)))
        ships.append(pd.DataFrame({"time": time, "x": x + speed * time, "y": y}))
    (sensor,) = jm.guess_model(pd.concat(ships)).sensors
    assert sensor.own_clocks.rates[[0, -1]] == pytest.approx([1 / 120, 1 / 3], rel=0.3)
    assert sensor.noise_std == pytest.approx([2, 2], rel=0.3)
    assert sensor.birth_map.weights.max() > 20 * np.median(sensor.birth_map.weights)
    assert jm.guess_model(log("position")).sensors[0].own_clocks is None


@pytest.mark.selects_parts
def test_a_late_sensor_gets_a_delay_and_a_wandering_camera_only_supports():
    rng, rows = np.random.default_rng(0), []
    for name, period, delay in [("lidar", 0.5, 0.0), ("radar", 1.0, 0.8), ("camera", 0.2, 0.0)]:
        for time in np.arange(0, 80, period):
            boats = np.array([-200 + 300j, 200 + 200j]) + np.array([6, -5 + 1j]) * (time - delay)
            if name == "camera":  # it also sees two fixed things
                seen = {"bearing": np.r_[np.angle(boats) + 0.05 * np.sin(time / 8), 0.4, 2] + rng.normal(0, 1e-3, 4)}
            else:
                points = np.r_[boats + rng.normal(0, 0.5, (2, 2)) @ [1, 1j], rng.uniform(-400, 400, 2) @ [1, 1j]]
                seen = {"x": points.real, "y": points.imag}
            rows.append(pd.DataFrame(seen).assign(time=time, sensor=name))
    table = pd.concat(rows).sort_values("time", kind="stable")
    model = jm.guess_model(table, positions={"camera": (0, 0)})
    sensors = dict(zip(model.sensor_names, model.sensors, strict=True))
    assert sensors["radar"].delay == pytest.approx(0.8, abs=0.15)
    assert "sensor.radar.delay" in model.guessed
    assert [name for name, sensor in sensors.items() if sensor.supporting] == ["camera"]
    tracks = jm.track(model, jm.read_detections(table, model), check=False)
    assert set(tracks.track[tracks.scan > 0]) == {1, 2}  # in the first scan, clutter may pass for a target


@pytest.mark.selects_parts
def test_turns_are_recognised_and_give_one_track_a_target():
    rng = np.random.default_rng(0)
    turning = (np.arange(80)[:, None] + 7 * np.arange(4)) % 30 >= 26
    course = np.cumsum(0.4 * turning * [1, -1, 1, -1], axis=0) + rng.uniform(0, 6, 4)
    place = (np.cumsum(100 * np.exp(1j * course), axis=0) + 20_000 * np.array([0, 1, 1j, 1 + 1j])).ravel()
    table = pd.DataFrame(
        {"time": np.arange(80).repeat(4), "x": rng.normal(place.real, 3), "y": rng.normal(place.imag, 3)}
    )
    buoy = pd.DataFrame({"time": np.arange(80), "x": rng.normal(10_000, 3, 80), "y": rng.normal(10_000, 3, 80)})
    table = pd.concat([table, buoy]).sort_values("time", kind="stable")
    model = jm.guess_model(table, moving_only=True)
    assert model.motion.modes
    tracks = jm.track(model, jm.read_detections(table, model), check=False)
    settled = tracks.scan >= 5  # before that, the buoy's speed is unknown
    assert len(set(tracks.track[settled])) == 4
    assert np.hypot(*(tracks.mean[settled, :2] - 10_000).T).min() > 100


@pytest.mark.selects_parts
def test_a_random_walk_is_recognised_and_not_taken_for_the_sensors_error():
    rng = np.random.default_rng(0)
    walks = 100 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) + np.cumsum(rng.normal(0, 2, (80, 4, 2)), axis=0)
    x, y = rng.normal(walks, 0.5).reshape(-1, 2).T
    table = pd.DataFrame({"time": 4 * np.arange(80).repeat(4), "x": x, "y": y})
    model = jm.guess_model(table)
    assert list(optional_parts(model)) == ["motion.drift_std"]
    assert model.motion.drift_std == pytest.approx(1, rel=0.2)
    assert dict(model.filter_settings)["max_position_std"] > 6  # or a track would be withheld at every miss


@pytest.mark.selects_parts
def test_whole_pixels_are_not_taken_for_exact_positions():
    frame = np.arange(60).repeat(2)
    table = pd.DataFrame({"time": frame, "x": frame + np.tile([100, 300], 60), "y": 200 + frame % 3})
    with pytest.warns(jm.TrackingWarning, match="No target stands out"):
        model = jm.guess_model(table)
    assert model.sensors[0].noise_std[1] > 0.28
    assert set(jm.track(model, jm.read_detections(table, model), check=False).track) == {1, 2}


def test_a_supporting_sensor_is_discounted_by_the_width_of_its_sector_even_across_the_cut():
    camera = jm.BearingSensor(
        name="camera",
        position=(0, 0),
        region={"bearing": (3, -3)},
        noise_std=1e-3,
        detection_probability=0.9,
        clutter_rate=1,
    )
    assert _discounted(camera, 1).noise_std == pytest.approx([(2 * np.pi - 6) / 30])


def test_a_supporting_sensors_fixed_object_does_not_confirm_a_false_detection():
    seen = {"position": (0, 0), "detection_probability": 0.95, "clutter_rate": 1}
    radar = jm.PositionSensor(name="radar", region={"x": (-200, 200), "y": (0, 200)}, noise_std=2, **seen)
    camera = jm.BearingSensor(name="camera", region={"bearing": (0.5, 2.5)}, noise_std=0.01, **seen)
    model = jm.Model(
        motion=jm.ConstantVelocity(acceleration_std=0.01, survival_probability=0.999),
        sensors=[radar, _discounted(camera, 1)],
        births=[jm.DetectionBirth(rate=0.001, velocity_std=0.1, initial_count=0.1)],
    )
    looks = pd.DataFrame({"time": np.arange(100) / 10, "sensor": "camera", "bearing": np.pi / 2})
    once = pd.DataFrame({"time": np.arange(10), "sensor": "radar", "x": pd.Series([0.0]).reindex(range(10))})
    scans = jm.read_detections(pd.concat([looks, once.assign(y=once["x"] + 100)]), model)
    assert not len(jm.track(model, scans, check=False))
    assert len(jm.track(jm.set_path(model, "sensor.camera.echo_rate", 1), scans, check=False))


def test_empty_scans_that_were_left_out_give_a_period():
    assert jm.guess_model(log("position", targets=1, clutter=0.3, probability=0.6)).sensors[0].period == 2
    assert jm.guess_model(log("position")).sensors[0].period is None


def test_latitude_and_longitude_give_a_crs():
    table = log("position")
    table = table.assign(lat=table.pop("y") / 111_000, lon=10 + table.pop("x") / 111_000)
    model = jm.guess_model(table)
    assert model.crs == pytest.approx((0, 10), abs=0.02)
    assert model.sensors[0].noise_std == pytest.approx([5, 5], rel=0.25)


def test_what_a_log_cannot_tell_is_warned_of():
    with pytest.warns(jm.TrackingWarning, match="No target stands out"):
        jm.guess_model(log("position", targets=0))
    with pytest.warns(jm.TrackingWarning, match="where sensor 'radar' is"):
        jm.guess_model(log("radar"))
    with pytest.warns(jm.TrackingWarning, match="No sensor measures distance"):
        assert jm.guess_model(log("radar").drop(columns="range"), positions={"radar": (0, 0)}).births[0].range.all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="y"), "no kind of sensor"),
        (lambda table: table.rename(columns={"x": "east", "y": "north"}), "holds no detections"),
        (lambda table: table.assign(time=0), "three or more times"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(jm.InputError, match=message):
        jm.guess_model(change(log("position", scans=5)))


def test_detections_with_their_own_times_are_noticed_and_can_be_joined(tmp_path):
    table = log("position")
    jittered = table.assign(time=table["time"] + np.random.default_rng(0).uniform(0, 0.01, len(table)))
    with pytest.warns(jm.TrackingWarning) as raised:
        jm.guess_model(jittered)
    assert "give scan_window" in str(raised[0].message)
    jm.save_model(jm.guess_model(jittered, scan_window=1.5), tmp_path / "model.toml")
    model = jm.load_model(tmp_path / "model.toml")
    assert model.sensors[0].noise_std == pytest.approx([5, 5], rel=0.25)
    joined, clean = (jm.read_detections(rows, model) for rows in (jittered.sample(frac=1, random_state=0), table))
    np.testing.assert_array_equal(joined.measurements, clean.measurements)
    np.testing.assert_array_equal(joined.time, jittered.groupby(table["time"])["time"].min())


@pytest.mark.parametrize("speed", [0, 3])
def test_one_target_without_clutter_gives_one_track(speed):
    noise = np.random.default_rng(0).normal(size=(2, 100))
    table = pd.DataFrame({"time": np.arange(100), "x": 5 + speed * np.arange(100) + noise[0], "y": 20 + noise[1]})
    model = jm.guess_model(table.drop([30, 31, 70]))
    assert model.sensors[0].noise_std == pytest.approx([1, 1], rel=0.3)
    tracks = jm.track(model, jm.read_detections(table, model))
    assert set(tracks.track) == {1}
    assert len(tracks) > 95


def test_columns_that_mislead_are_named():
    with pytest.raises(jm.InputError, match=r"gives z as 2 every time.*--column z="):
        jm.guess_model(log("position").assign(z=2))
    assert jm.guess_model(log("position").assign(z=0)).sensors[0].columns == ("x", "y")
    with pytest.raises(jm.InputError, match="not read: 'azimuth'"):
        jm.guess_model(log("radar").rename(columns={"bearing": "azimuth"}))
    with pytest.warns(jm.TrackingWarning, match="not read: 'range_rate'"):
        jm.guess_model(log("radar").assign(range_rate=1.5, note="text"), positions={"radar": (0, 0)})
