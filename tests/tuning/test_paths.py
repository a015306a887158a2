import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.models.editing import set_path
from jaxmember.models.paths import find_path, places


@pytest.fixture
def model():
    harbour = jm.scenarios.harbour().model
    radar, lidar, camera = harbour.sensors
    network = jax.tree_util.Partial(max, {"layers": [np.ones(2), np.zeros(3)]})
    radar = radar.replace(name="mast.radar", file_angles=jm.Angles("degrees", "compass"))
    return harbour.replace(sensors=[radar, lidar, camera.replace(detection_profile=network)])


def test_every_leaf_has_a_path_that_finds_it_alone(model):
    assert len(places(model)) == len(jax.tree.leaves(model))
    for index, place in enumerate(places(model)):
        assert [found.leaf for found in find_path(model, place.path)] == [index]


def test_a_path_changes_what_it_names_and_nothing_else(model):
    changed = set_path(model, "sensor.*.noise_std.bearing", 0.5)
    assert [sensor.noise_std.tolist() for sensor in changed.sensors] == [[6, 0.5], [3, 3], [0.5]]
    assert set_path(model, "sensor.lidar.noise_std", 7).sensors[1].noise_std.tolist() == [7, 7]
    assert set_path(model, "birth.1.rate", 2).births[0].rate == 2
    assert set_path(model, "sensor.lidar.detection_profile.width", 9).sensors[1].detection_profile.width == 9
    own = set_path(model, "sensor.camera.detection_profile.1.1.layers.2", 4).sensors[2].detection_profile
    assert [layer.tolist() for layer in own.args[0]["layers"]] == [[1, 1], [4, 4, 4]]
    assert model.sensors[1].noise_std.tolist() == [3, 3]


def test_file_units_follow_the_sensors_table(model):
    for key, expected in [("bias", [2, -np.pi / 90]), ("noise_std", [2, np.pi / 90])]:
        radar = set_path(model, f"sensor.mast.radar.{key}", 2, file_units=True).sensors[0]
        np.testing.assert_allclose(getattr(radar, key), expected)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("sensor.*.clutter", 1, r"Did you mean 'sensor.\*.clutter_rate'"),
        ("birth.0.rate", 1, "Did you mean 'birth.1.rate'"),
        ("motion", 1, "holds several numbers"),
        ("sensor.lidar.detection_probability", 1.5, "at most 1"),
        ("sensor.lidar.noise_std", [1, 2, 3], "cannot take"),
    ],
)
def test_mistakes_are_named(model, path, value, message):
    with pytest.raises(jm.InputError, match=message):
        set_path(model, path, value)


def test_a_path_can_name_a_whole_mode(model):
    rest = jm.Mode(name="rest", motion=jm.AtRest(drift_std=1), entry_rate=0.1, exit_rate=0.2)
    model = set_path(model, "motion.modes", [rest, rest.replace(name="drift")])
    replaced = set_path(model, "motion.modes.rest", rest.replace(name="other", exit_rate=5)).motion.modes
    assert [(mode.name, mode.exit_rate) for mode in replaced] == [("rest", 5), ("drift", 0.2)]
    assert set_path(model, "motion.modes.rest", jm.AtRest(drift_std=3)).motion.modes[0].motion.drift_std == 3
    assert set_path(model, "motion.modes.rest", None).motion.mode_names == ("usual", "drift")
    with pytest.raises(jm.InputError, match=r"no such mode\. Did you mean 'rest'"):
        set_path(model, "motion.modes.rst", None)
