import dataclasses
import tomllib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.errors import InputError
from jaxmember.io.model_files import model_schema
from jaxmember.io.model_files.model_file import load_model, save_model
from jaxmember.models.birth import Birth
from jaxmember.models.fields import declarations
from jaxmember.models.motion import ConstantAcceleration, CustomMotion
from jaxmember.models.parameters import kinds_of

VERSION_1 = Path(__file__).parent / "data" / "version1.toml"
SMALL = """\
version = 1

[motion]
kind = "constant_velocity"
acceleration_std = 1
survival_probability = 0.99

[[birth]]
kind = "detections"
rate = 0.1
velocity_std = 5

[[sensor]]
name = "radar"
kind = "range_bearing"
position = [0, 0]
noise_std = [5, 0.02]
detection_probability = 0.9
clutter_rate = 2
region = { range = [0, 900], bearing = [-1, 1] }
"""


def test_version_1_means_what_it_did():
    model = load_model(VERSION_1)
    radar, lidar, camera, sonar = model.sensors
    assert model.motion.state_names == ("x", "y", "z", "vx", "vy", "vz", "turn_rate")
    assert (model.crs, dict(model.filter_settings)) == ((63.44, 10.4), {"kind": "ms-member", "capacity": 32})
    assert (model.births[1].sensors, model.births[1].range_cells) == (("radar", "camera"), 4)
    np.testing.assert_allclose(radar.noise_std, [5, np.radians(2), np.radians(3), 0.5])
    np.testing.assert_allclose(radar.bias, [0, np.radians(-1.5), np.radians(-0.5), 0])
    np.testing.assert_allclose(radar.heading, np.radians(-30))
    np.testing.assert_allclose(radar.region["elevation"], np.radians([-10, 45]))
    assert (radar.delay, radar.period, radar.detection_profile.half_range) == (1.5, 2.5, 1500)
    assert (lidar.frame, lidar.noise_std.tolist()) == ("sensor", [0.3] * 3)
    assert camera.region["bearing"].tolist() == [-0.5, 0.5]
    assert sonar.doppler_scale == pytest.approx(600 / 1450)


@pytest.mark.parametrize(("compass", "weight"), [(340, None), (355, 1), (35, 2), (75, 3), (90, None)])
def test_a_compass_sector_and_its_map_run_clockwise(compass, weight):
    radar = load_model(VERSION_1).sensors[0]
    z = jnp.array([500, np.radians(90 - compass), 0, 0])
    assert bool(radar.view.contains(z)) == (weight is not None)
    if weight is not None:
        assert radar.clutter_map.relative_density(radar.view, z) == pytest.approx(weight / 3.5)


def test_saving_and_loading_changes_nothing(tmp_path, model, assert_same):
    accelerating = model.replace(
        motion=ConstantAcceleration(jerk_std=[1 / 3, 2], survival_probability=0.9),
        births=[model.births[0].replace(mean=[7034000.123456789, 0, 0, 0, 0, 0], std=np.ones(6))],
        sensors=[model.sensors[0].replace(name='a "b"\n\\ é\x7f')],
        crs="EPSG:32632",
    )
    for original in (load_model(VERSION_1), model, accelerating):
        save_model(original, tmp_path / "model.toml")
        assert_same(load_model(tmp_path / "model.toml"), original)


def test_degrees_are_saved_as_they_were_typed(tmp_path):
    save_model(load_model(VERSION_1), tmp_path / "model.toml")
    radar = tomllib.loads((tmp_path / "model.toml").read_text())["sensor"][0]
    assert (radar["heading"], radar["region"]["bearing"], radar["bias"]["bearing"]) == (30, [350, 80], 1.5)


def test_every_field_of_a_model_has_a_key():
    holders = [Birth, jm.Motion, jm.Sensor, *(one.holds for one in declarations(jm.Sensor).values() if one.holds)]
    for builds in [member for family in holders for member in kinds_of(family).values() or [family]]:
        fields = {field.name for field in dataclasses.fields(builds)} - {
            "file_angles",
            "map_origin",
            "survival_profile",
        }
        assert fields == set(model_schema.keys_of(builds)) - {"angle_unit", "bearing_convention"}


def test_comments_go_where_they_are_told(tmp_path, model, assert_same):
    path = tmp_path / "model.toml"
    comments = {
        "header": "First\nversion = 9\x00",
        "motion": "Boats",
        "sensor.*.delay": "s",
        "sensor.gps.delay": "lag",
    }
    save_model(model, path, comments)
    text = path.read_text()
    assert text.startswith("# First\n# version = 9\n")
    assert "# Boats\n[motion]" in text
    assert (text.count("delay = 0.0  # lag"), text.count("delay = 0.0  # s")) == (1, 2)
    assert_same(load_model(path), model)
    with pytest.raises(InputError, match=r"Did you mean 'sensor\.gps\.delay'"):
        save_model(model, path, {"sensor.gps.dealy": "lag"})


def test_own_functions_cannot_be_saved(tmp_path, model, changed):
    motion = CustomMotion(function=lambda x, dt, p: x, noise=lambda dt, p: jnp.eye(4), survival_probability=1)
    mortal = model.replace(motion=model.motion.replace(survival_profile=lambda state: 0.5))
    for custom in (
        model.replace(motion=motion),
        mortal,
        changed("gps", detection_profile=lambda state, pose: 1.0),
    ):
        with pytest.raises(InputError, match="your own code"):
            save_model(custom, tmp_path / "model.toml")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_loads(saved, assert_same, encoding):
    windows = saved(SMALL.replace("\n", "\r\n").encode(encoding), "windows.toml")
    assert_same(load_model(windows), load_model(saved(SMALL)))


def test_height_makes_the_motion_three_dimensional(saved):
    assert load_model(saved(SMALL)).motion.dimensions == 2
    tall = SMALL.replace("[-1, 1]", "[-1, 1], elevation = [0, 1]").replace("0.02]", "0.02, 0.03]")
    assert load_model(saved(tall)).motion.dimensions == 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "clutter_rate",
            "cluter_rate",
            "sensor 'radar': unknown key 'cluter_rate'. Did you mean 'clutter_rate'",
        ),
        ("clutter_rate = 2", "", "sensor 'radar': clutter_rate is missing"),
        ("clutter_rate = 2", 'clutter_rate = "2"', "clutter_rate must be a number, not '2'"),
        ("clutter_rate = 2", "clutter_rate = true", "clutter_rate must be a number"),
        ("clutter_rate = 2", "clutter_rate = nan", "clutter_rate must be finite"),
        ("clutter_rate = 2", "clutter_rate = 2,5", "line 19"),
        ("position", "wave_speed = 3\nposition", 'belongs to kind = "bearing_doppler"'),
        ("position", 'angle_unit = "deg"\nposition', '"radians" or "degrees"'),
        ("position", 'crs = "EPSG:32632"\nposition', "top of the file"),
        ("0.9\nclutter", "90\nclutter", "sensor 'radar': detection_probability must be at most 1"),
        ("[5, 0.02]", "5", "noise_std needs a number for each column"),
        ("[5, 0.02]", "{ range = 5 }", "noise_std needs a number for each column"),
        ("[5, 0.02]", "{ range = 5, baring = 1 }", "Did you mean 'bearing'"),
        ("[-1, 1]", "[-60, 60]", 'angle_unit = "degrees"'),
        ("range_bearing", "range-bearing", "Did you mean 'range_bearing'"),
        ("[[sensor]]", "[sensor]", r"headed \[\[sensor\]\]"),
        ("rate = 0.1", "rate = -1", "birth 1: rate must be at least 0"),
        ("version = 1", "version = 2\nnew_key = 1", "version 2.*Upgrade"),
        ("version = 1", "", "must begin with version = 1"),
        ("version = 1", "version = 1\n[filter]\ncapcity = 3", r"\[filter\].*Did you mean 'capacity'"),
        ("version = 1", 'version = 1\ncrs = "EPSG:4326"', "metres east and north"),
        ("version = 1", 'version = 1\ncrs = "+init=some/file:1"', "no EPSG code"),
    ],
)
def test_a_mistake_is_named_with_its_place(saved, old, new, message):
    with pytest.raises(InputError, match=rf"model\.toml: .*{message}"):
        load_model(saved(SMALL.replace(old, new), "model.toml"))
