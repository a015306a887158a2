import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.models.paths import checked, set_path
from jaxmember.tuning.constraints import Free
from jaxmember.tuning.parts import with_named_parts
from jaxmember.tuning.selection import choose_places


@pytest.fixture
def free():
    """Everything that can be fitted, with some numbers starting at their limits."""
    model = set_path(jm.scenarios.harbour().model, "sensor.radar.detection_probability", 1.0)
    parts = ["sensor.*.clutter_map", "sensor.*.birth_map", "sensor.radar.detection_profile", "sensor.*.echo_rate"]
    model = with_named_parts(set_path(model, "sensor.lidar.clutter_rate", 0.0), parts)
    return Free.of(model, choose_places(model, ["motion", "sensor", "birth"], []), period=1.0)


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
