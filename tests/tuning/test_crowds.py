"""The gradient where tracks compete, and where they do not."""

import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.tuning.fitting.selection import choose_places
from jaxmember.tuning.fitting.unconstrained import Unconstrained
from tests.tuning.test_gradients import QUICK_TO_COMPILE

TRACKER = jm.MSMeMBerBP(capacity=48)


def scene(edge):
    """About ten targets on a square, under a model with too little clutter and too much noise."""
    region = {"x": (0, edge), "y": (0, edge)}
    sensors = [
        jm.PositionSensor(name=name, region=region, noise_std=noise, detection_probability=0.8, clutter_rate=2.0)
        for name, noise in [("a", 0.3), ("b", 0.5)]
    ]
    motion = jm.ConstantVelocity(acceleration_std=0.1, survival_probability=0.96)
    model = jm.Model(motion=motion, sensors=sensors, births=[jm.DetectionBirth(rate=0.6, velocity_std=0.5)])
    scans = jm.simulate(model, duration=200, seed=0).scans.padded_to(32)
    return model.replace(sensors=[s.replace(clutter_rate=0.8, noise_std=1.3 * s.noise_std) for s in sensors]), scans


def likelihood(model, scans, exact=False):
    return jm.log_likelihood(model, scans, TRACKER, exact_gradient=exact)


gradient = jax.jit(jax.grad(likelihood), static_argnums=2, compiler_options=QUICK_TO_COMPILE)


def gradients(model, scans):
    free = Unconstrained.of(model, choose_places(model, ["default"], []), period=1.0)
    return free, *(free.pull_back(np.zeros(len(free)), gradient(model, scans, exact)) for exact in (False, True))


def test_in_a_crowd_the_gradient_follows_the_secant_where_the_exact_one_does_not():
    model, scans = scene(edge=15)
    free, restrained, exact = gradients(model, scans)
    value = jax.jit(likelihood)
    secant = (
        np.array([value(free.model(d), scans) - value(free.model(-d), scans) for d in 0.2 * np.eye(len(free))]) / 0.4
    )
    assert np.linalg.norm(restrained - secant) < 0.4 * np.linalg.norm(secant) < np.linalg.norm(exact - secant)


def test_where_targets_keep_apart_the_gradient_is_the_exact_one():
    _, restrained, exact = gradients(*scene(edge=5000))
    np.testing.assert_allclose(restrained, exact, rtol=1e-3, atol=0.01)


def test_forward_mode_works_and_the_scale_of_a_loss_does_not_matter():
    model, scans = scene(edge=15)

    def scaled(rate):
        return 1e6 * likelihood(
            model.replace(sensors=[model.sensors[0].replace(clutter_rate=rate), model.sensors[1]]), scans
        )

    slope = jax.jit(jax.jacfwd(scaled), compiler_options=QUICK_TO_COMPILE)(0.8)
    assert slope / 1e6 == pytest.approx(float(gradient(model, scans).sensors[0].clutter_rate), rel=0.1)
