"""Noise that each detection states, against the Kalman filter's equations written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxmember as jm
from jaxmember.densities.base import MISS, Moments
from jaxmember.models.stacked import StackedModel

MEAN, COVARIANCE = np.array([1.0, -2, 0.5, 0]), np.diag([4.0, 9, 1, 1]) + 0.8
ROWS = np.array([[-1, 1, 6, 2], [2, -3, 1, 0], [4, 0, 3, 5.0]])  # x, y, x_std, y_std
WEIGHTS = np.array([0.1, 0.2, 0.4, 0.3, 0])  # of a miss, each detection, and the padding


@pytest.mark.parametrize("density", [jm.Gaussian(), jm.GaussianMixture(2), jm.Particle(100_000)], ids=str)
def test_each_detection_is_weighed_by_its_own_noise(density):
    sensor = jm.PositionSensor(
        name="gps",
        region=dict.fromkeys("xy", (-99, 99)),
        noise_std=2,
        noise_columns=["y_std", "x_std"],
        detection_probability=0.9,
        clutter_rate=1,
    )
    motion = jm.ConstantVelocity(acceleration_std=1, survival_probability=0.99)
    model = jm.Model(motion=motion, sensors=[sensor], births=[jm.DetectionBirth(rate=0.1, velocity_std=5)])

    def update(look):
        prior = density.from_moments(
            Moments(jnp.array(MEAN)[:, None], jnp.array(COVARIANCE)[..., None]), jax.random.key(0)
        )
        forecast = density.forecast(density.branch(prior, 1), look)
        chosen, evidence = forecast.condition(jnp.array([[2], [MISS]]), jnp.zeros((2, 1), int))
        blended = forecast.blend(jnp.full((1, 1), WEIGHTS[0]), jnp.array(WEIGHTS[1:])[:, None, None])
        beliefs = density.merge(chosen, jnp.array([[1.0], [0]])), density.merge(blended, jnp.ones((1, 1)))
        return forecast.log_likelihood()[:3], evidence, *map(density.moments, beliefs)

    @jax.jit
    def results(scan):
        stacked = StackedModel.of(model)
        return jax.tree.map(
            jnp.squeeze, update(stacked._look(jax.tree.map(lambda x: x[0], stacked.groups[0]), 0, scan))
        )

    log_likelihood, evidence, chosen, blended = results(jm.scans_from_arrays(model, [[ROWS]])[0])
    means, covariances, expected = [MEAN], [COVARIANCE], []
    for row in ROWS:
        spread = COVARIANCE[:2, :2] + np.diag(np.where(row[2:] > 0, row[2:], 2) ** 2)
        gain = COVARIANCE[:, :2] @ np.linalg.inv(spread)
        means.append(MEAN + gain @ (row[:2] - MEAN[:2]))
        covariances.append(COVARIANCE - gain @ spread @ gain.T)
        expected.append(np.log(0.9) + multivariate_normal(MEAN[:2], spread).logpdf(row[:2]))
    mean = WEIGHTS[:4] @ means
    covariance = sum(
        w * (c + np.outer(m - mean, m - mean)) for w, m, c in zip(WEIGHTS[:4], means, covariances, strict=True)
    )
    found = [log_likelihood, evidence, *chosen, *blended]
    for value, right in zip(
        found, [expected, [expected[2], np.log(0.1)], means[3], covariances[3], mean, covariance], strict=True
    ):
        np.testing.assert_allclose(value, right, atol=0.1 if density.needs_key else 1e-4)
