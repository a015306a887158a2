import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.models.editing import checked, set_path
from jaxmember.tuning.choosing.parts import with_named_parts
from jaxmember.tuning.fitting.floors import Floors, rounding_errors
from jaxmember.tuning.fitting.selection import choose_places
from jaxmember.tuning.fitting.unconstrained import Unconstrained


@pytest.fixture
def free():
    """Everything that can be fitted, with some numbers starting at their limits."""
    model = set_path(jm.scenarios.harbour().model, "sensor.radar.detection_probability", 1.0)
    parts = ["sensor.*.clutter_map", "sensor.*.birth_map", "sensor.radar.detection_profile", "sensor.*.echo_rate"]
    model = with_named_parts(set_path(model, "sensor.lidar.clutter_rate", 0.0), parts)
    return Unconstrained.of(model, choose_places(model, ["motion", "sensor", "birth"], []), period=1.0)


def test_named_parts_are_added_where_they_have_a_use(free):
    radar, _, camera = free.start.sensors
    assert radar.detection_profile.half_range == 800
    assert (radar.birth_map.over, camera.clutter_map.over, camera.birth_map) == (
        ("range", "bearing"),
        ("bearing",),
        None,
    )


def test_any_vector_is_a_valid_model_in_which_every_number_has_moved(free):
    vector = np.random.default_rng(0).normal(0, 8, len(free))
    checked(free.model(vector))
    assert (free.values(vector) != free.values(0 * vector)).all()


def test_gradients_are_pulled_back_by_the_chain_rule(free):
    rng = np.random.default_rng(0)
    slope = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), free.start)
    vector, step = rng.normal(size=len(free)), 1e-6 * rng.normal(size=len(free))

    def linear(vector):
        return sum(jax.tree.leaves(jax.tree.map(np.vdot, slope, free.model(vector))))

    assert free.pull_back(vector, slope) @ step == pytest.approx((linear(vector + step) - linear(vector - step)) / 2)


def test_a_turn_keeps_its_direction():
    model = with_named_parts(jm.scenarios.linear().model, ["motion.modes"])
    free = Unconstrained.of(model, choose_places(model, ["motion.modes.*.turn_rate"], []), period=1.0)
    for step in (-9.0, 9.0):
        assert np.sign(free.values(np.full(2, step))).tolist() == [1, -1]


def test_only_a_guessed_noise_gets_a_higher_floor():
    model = with_named_parts(jm.scenarios.linear(sensors=1).model, ["sensor.*.outliers"])

    def most_fall(*guessed):
        chosen = choose_places(model, ["sensor.*.noise_std"], [])
        return np.exp(-Floors.of(Unconstrained.of(model.replace(guessed=guessed), chosen, 1.0)).lowest[0])

    assert most_fall("motion.survival_probability", "filter") == most_fall() == pytest.approx(10)
    assert most_fall("sensor.*.noise_std") == pytest.approx(10**0.5)


@pytest.mark.parametrize("step", [0.01, 1, 2, 10])
def test_rounding_is_seen_at_any_step(step):
    model = jm.scenarios.linear(sensors=1).model
    walks = np.random.default_rng(0).normal(size=(200, 3, 2)).cumsum(0)
    posts = np.broadcast_to([[0, 0], [10, 10], [20, 20], [30, 30]], (200, 4, 2))
    for places, expected in [(walks.round(), step / 12**0.5), (walks, 0), (posts, 0)]:
        scans = jm.scans_from_arrays(model, [[step * one] for one in places])
        np.testing.assert_allclose(rounding_errors(model, scans)[0], expected)
