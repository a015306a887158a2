"""The gradient where tracks compete, and where they do not."""

import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.tuning.constraints import Free
from jaxmember.tuning.selection import choose_places
from tests.tuning.test_gradients import QUICK_TO_COMPILE

TRACKER = jm.MSMeMBerBP(capacity=32)


def scene(spacing):
    """Ten people walk abreast for 120 scans, under a model with too little clutter and too much noise."""
    rng = np.random.default_rng(0)
    paths = np.c_[np.zeros(10), spacing * np.arange(10)] + np.arange(120)[:, None, None] * np.array([0.4, 0])
    paths += 0.03 * rng.normal(size=paths.shape).cumsum(0)
    region = {"x": (-5, 55), "y": (-5, 10 * spacing + 5)}
    low, high = np.transpose(list(region.values()))
    scans = [[np.r_[rng.normal(now[rng.random(10) < 0.8], 0.15), rng.uniform(low, high, (2, 2))]] for now in paths]
    sensor = jm.PositionSensor(name="s", region=region, noise_std=0.2, detection_probability=0.7, clutter_rate=0.5)
    motion = jm.ConstantVelocity(acceleration_std=0.15, survival_probability=0.98)
    model = jm.Model(motion=motion, sensors=[sensor], births=[jm.DetectionBirth(rate=0.3, velocity_std=0.5)])
    return model, jm.scans_from_arrays(model, scans).padded_to(16)


def likelihood(model, scans, exact=False):
    return jm.log_likelihood(model, scans, TRACKER, exact_gradient=exact)


gradient = jax.jit(jax.grad(likelihood), static_argnums=2, compiler_options=QUICK_TO_COMPILE)


def gradients(model, scans):
    free = Free.of(model, choose_places(model, ["default"], []), period=1.0)
    return free, *(free.pull_back(np.zeros(len(free)), gradient(model, scans, exact)) for exact in (False, True))


def test_in_a_crowd_the_gradient_follows_the_secant_where_the_exact_one_does_not():
    model, scans = scene(spacing=0.4)
    free, restrained, exact = gradients(model, scans)
    value = jax.jit(likelihood)
    secant = (
        np.array([value(free.model(d), scans) - value(free.model(-d), scans) for d in 0.2 * np.eye(len(free))]) / 0.4
    )
    assert np.linalg.norm(restrained - secant) < 0.4 * np.linalg.norm(secant) < np.linalg.norm(exact - secant)


def test_where_targets_keep_apart_the_gradient_is_the_exact_one():
    _, restrained, exact = gradients(*scene(spacing=20))
    np.testing.assert_allclose(restrained, exact, rtol=1e-3)


def test_forward_mode_works_and_the_scale_of_a_loss_does_not_matter():
    model, scans = scene(spacing=0.4)

    def scaled(rate):
        return 1e6 * likelihood(model.replace(sensors=[model.sensors[0].replace(clutter_rate=rate)]), scans)

    slope = jax.jit(jax.jacfwd(scaled), compiler_options=QUICK_TO_COMPILE)(0.5)
    assert slope / 1e6 == pytest.approx(gradient(model, scans).sensors[0].clutter_rate, rel=0.1)
