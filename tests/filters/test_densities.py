import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.densities import linalg
from jaxmember.densities.base import MISS, Moments
from jaxmember.densities.mixture import Mixture, reduce_mixture
from jaxmember.densities.particles import systematic_resample
from jaxmember.models.stacked import StackedModel
from tests.filters.problems import make_problem


@functools.partial(jax.jit, static_argnums=0)
def exercise(density, model, scan, prior):
    """Every operation of the interface, with the first sensor."""
    stacked, keys = StackedModel.of(model), jax.random.split(jax.random.key(0), 3)
    look = stacked._look(jax.tree.map(lambda leaf: leaf[0], stacked.groups[0]), jnp.array(0), scan)
    belief, survival = density.predict(density.from_moments(prior, keys[0]), stacked.motion, scan.dt, keys[1])
    forecast = density.forecast(density.branch(belief, 2), look)
    conditioned, log_score = forecast.condition(jnp.array([[0, 1], [MISS, 0]]), jnp.array([[1, 0], [0, 0]]))
    blended = forecast.blend(jnp.full((2, 2), 0.2), jnp.array([0.5, 0.3, 0.0])[:, None, None] * jnp.ones((2, 2)))
    weights = jnp.array([[0.3, 0.6], [0.7, 0.4]])
    unbranched = density.forecast(density.branch(belief, 1), look)
    by_detection = density.pool_updates(unbranched, jnp.tile(weights.T, (2, 1))[:3], keys[2])
    beliefs = [
        belief,
        density.merge(conditioned, weights),
        density.merge(blended, weights),
        density.pool(conditioned, weights.T, keys[2]),
        jax.tree.map(lambda leaf: leaf[..., :2], by_detection),  # the third is padding
    ]
    return (
        survival,
        forecast.detection_probability,
        forecast.log_likelihood()[:2],
        log_score,
        [*map(density.moments, beliefs)],
    )


@pytest.mark.parametrize(
    ("density", "tolerance"), [(jm.GaussianMixture(), 1e-4), (jm.Particle(particles=200_000), 0.03)]
)
@pytest.mark.parametrize("errors", [{}, {"extent_std": 1.5, "noise_correlation": 0.6}], ids=["plain", "hull"])
def test_every_operation_agrees_with_the_kalman_one_on_a_linear_model(density, tolerance, errors):
    for seed in range(3):
        problem = make_problem(seed, counts=[2, 0, 0], spread=2)
        model = problem.model.replace(sensors=[sensor.replace(**errors) for sensor in problem.model.sensors])
        prior = Moments(*(np.stack([one[field] for one in problem.survivors], -1) for field in (1, 2)))
        found, expected = (exercise(one, model, problem.scan, prior) for one in (density, jm.Gaussian()))
        for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max())


def test_particle_tracks_converge_to_the_kalman_ones():
    sensor = jm.PositionSensor(
        name="only",
        noise_std=(5, 5),
        detection_probability=0.9,
        clutter_rate=0.1,
        region={"x": (-2e3, 2e3), "y": (-2e3, 2e3)},
    )
    birth = jm.GaussianBirth(existence=0.01, mean=(0, 0, 10, 5), std=(5, 5, 2, 2))
    model = jm.Model(
        motion=jm.ConstantVelocity(acceleration_std=1, survival_probability=0.99), sensors=[sensor], births=[birth]
    )
    path = np.arange(25)[:, None] * [10, 5] + np.random.default_rng(0).normal(0, 5, (25, 2))
    scans = jm.scans_from_arrays(model, [[point[None]] for point in path])

    def means(density):
        _, info = jm.MSMeMBerBP(capacity=7, density=density).run(model, scans, jax.random.key(1))
        return info.estimates.mean[:, 0, :2]

    exact = means(jm.Gaussian())
    few, many = (np.sqrt(np.mean((means(jm.Particle(particles=n)) - exact) ** 2)) for n in (200, 20_000))
    assert many < 0.15
    assert many < few / 4


def test_particles_follow_a_detection_probability_and_survival_that_vary():
    problem = make_problem(0, counts=[0, 0, 0], dt=1.0)
    motion = problem.model.motion.replace(acceleration_std=0.0, survival_profile=lambda state: 1.0 * (state[1] > 0))
    half_blind = problem.model.sensors[0].replace(
        delay=0.0, position=(0, 0), detection_profile=lambda state, pose: 1.0 * (state[0] > 0)
    )
    model = problem.model.replace(motion=motion, sensors=[half_blind])
    prior = Moments(np.zeros((4, 2)), np.tile(np.diag([9.0, 9.0, 1e-4, 1e-4])[..., None], 2))
    survival, seen, *_, (predicted, *_) = exercise(jm.Particle(particles=50_000), model, problem.scan, prior)
    np.testing.assert_allclose(survival, 0.9 / 2, atol=0.01)
    np.testing.assert_allclose(seen, half_blind.detection_probability / 2, atol=0.01)
    np.testing.assert_allclose(predicted.mean[1], 3 * np.sqrt(2 / np.pi), atol=0.05)


def test_systematic_resampling_copies_each_item_as_often_as_its_weight_says():
    weight = np.random.default_rng(0).dirichlet(np.full(50, 0.2), 6).T
    picked = np.asarray(jax.jit(systematic_resample, static_argnums=1)(weight, 300, jax.random.key(0)))
    copies = np.stack([np.bincount(column, minlength=50) for column in picked.T], 1)
    assert np.abs(copies - 300 * weight).max() < 1.001


def test_mixture_reduction_keeps_separate_modes_and_their_moments():
    rng = np.random.default_rng(0)
    mode, weight = rng.permutation(np.arange(12) % 3), rng.dirichlet(np.ones(12))
    mean = np.array([[-50.0, 0, 60], [0, 40, 0]])[:, mode] + rng.normal(size=(2, 12))
    mixture = Mixture(weight[:, None], Moments(mean[..., None], np.tile(np.eye(2)[..., None, None], (12, 1))))
    reduced = jax.tree.map(lambda leaf: leaf[..., 0], jax.jit(reduce_mixture, static_argnums=1)(mixture, 3))
    for index, slot in enumerate(np.argsort(reduced.parts.mean[0])):
        points, weights = mean[:, mode == index], weight[mode == index]
        assert reduced.weight[slot] == pytest.approx(weights.sum(), rel=1e-5)
        np.testing.assert_allclose(reduced.parts.mean[:, slot], np.average(points, 1, weights), atol=1e-4)
        np.testing.assert_allclose(
            reduced.parts.covariance[..., slot], np.eye(2) + np.cov(points, aweights=weights, bias=True), atol=1e-4
        )


@pytest.mark.parametrize("size", [1, 3, 6])
def test_written_out_factorisations_equal_lapacks(size):
    root = np.random.default_rng(size).normal(size=(5, size, size + 2))
    matrices = root @ root.swapaxes(1, 2)
    lower, batch_last = np.linalg.cholesky(matrices), np.moveaxis(matrices, 0, -1)
    whitener, half_log_determinant = jax.jit(linalg.whitener)(batch_last, np.full(size, 1e-9))
    np.testing.assert_allclose(np.moveaxis(jax.jit(linalg.cholesky)(batch_last), -1, 0), lower, atol=1e-4)
    np.testing.assert_allclose(np.moveaxis(whitener, -1, 0), np.linalg.inv(lower), atol=1e-3)
    np.testing.assert_allclose(half_log_determinant, np.linalg.slogdet(matrices)[1] / 2, atol=1e-4)
