"""Averages of several nodes' states, against sums over a grid."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxmember as jm

MODEL, TRUTH = jm.scenarios.linear(sensors=2, detection_probability=0.7)
GRID = np.stack(np.meshgrid(*[np.linspace(-20, 20, 201)] * 2), -1).reshape(-1, 2)
fuse = jax.jit(jm.fuse, static_argnums=1, static_argnames="keep_unmatched")


def node(*components):
    """Each component is an existence, a position and its covariance. All share one belief about velocity."""
    state = jm.MSMeMBerBP(capacity=3).init(MODEL)
    existence, label, _, (mean, covariance) = jax.tree.map(np.array, state.components)
    for slot, (chance, position, spread) in enumerate(components):
        existence[slot], label[slot], mean[:2, slot], covariance[:2, :2, slot] = chance, slot, position, spread
    components = state.components._replace(existence=existence, label=label, belief=jm.Moments(mean, covariance))
    return state._replace(components=components, nursery=state.nursery._replace(next_label=np.int32(3)))


@pytest.mark.parametrize("method", ["arithmetic", "geometric"])
def test_matched_components_are_the_averages_of_their_densities(method):
    one = [(0.9, (0, 0), [[4, 1], [1, 2]]), (0.6, (2, -1), [[1, 0], [0, 9]]), (0.8, (-1, 1), [[3, -1], [-1, 3]])]
    other, weights = (0.99, (500, 0), np.eye(2)), np.array([0.5, 0.2, 0.3])
    fused = fuse([node(one[0], other), node(other, one[1]), node(one[2], other)], method, weights=10 * weights)
    exists = np.array([chance * multivariate_normal(*moments).pdf(GRID) for chance, *moments in one])
    absent = np.array([1 - chance for chance, _, _ in one])
    if method == "arithmetic":
        exists, absent = weights @ exists, weights @ absent
    else:
        exists, absent = np.prod(exists.T**weights, 1), np.prod(absent**weights)
    mass = exists.sum() * 0.2**2
    np.testing.assert_allclose(fused.estimates.existence, [0.99, mass / (mass + absent), 0], rtol=1e-4)
    np.testing.assert_allclose(fused.estimates.mean[1, :2], exists @ GRID / exists.sum(), atol=1e-4)
    np.testing.assert_allclose(
        fused.estimates.covariance[1, :2, :2], np.cov(GRID.T, aweights=exists, ddof=0), atol=1e-3
    )
    assert fused.estimates.label[:2].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("method", "keep", "existence", "dropped"),
    [
        ("arithmetic", False, [0.45, 0.4, 0.35], 1),
        ("geometric", False, [0, 0, 0], 0),
        ("geometric", True, [0.9, 0.8, 0.7], 1),
    ],
)
def test_a_component_that_one_node_lacks(method, keep, existence, dropped):
    lone = [(chance, (1000 * chance, 0), np.eye(2)) for chance in (0.8, 0.6, 0.9, 0.7)]
    fused = fuse([node(*lone[:2]), node(*lone[2:])], method, keep_unmatched=keep)
    np.testing.assert_allclose(fused.estimates.existence, existence, rtol=1e-5)
    assert fused.dropped == dropped
    if dropped:
        assert (fused.estimates.label.tolist(), fused.state.nursery.next_label) == ([3, 0, 4], 5)


def test_the_average_of_two_nodes_tracks_better_than_either():
    scans, tracker = jm.simulate(MODEL, TRUTH).scans.replace(source=None), jm.MSMeMBerBP(capacity=28)
    truth = jm.sample(MODEL, scans, jax.random.key(0), TRUTH).truth

    def step(states, scan):
        step = jax.vmap(lambda state, looked: tracker.step(MODEL, state, scan.replace(looked=looked)))
        states, info = step(states, np.eye(2, dtype=bool))
        fused = jm.fuse([jax.tree.map(lambda leaf, n=n: leaf[n], states) for n in range(2)])
        return states, jax.tree.map(
            lambda own, joint: jax.numpy.vstack([own, joint[None]]), info.estimates, fused.estimates
        )

    _, found = jax.lax.scan(step, jax.tree.map(lambda leaf: np.stack([leaf] * 2), tracker.init(MODEL)), scans)
    errors = jax.jit(jax.vmap(jax.vmap(jm.set_errors, (0, 0, None, None))))
    *alone, together = errors(found.mean[..., :2], found.reported, truth.state[..., :2], truth.alive).ospa.mean(0)
    assert together < 0.9 * min(alone)


@pytest.mark.parametrize(
    ("tracker", "options", "message"),
    [
        (jm.ICCPHD(capacity=3), {}, "law of the count"),
        (jm.PMBM(capacity=3), {}, "hypotheses"),
        (jm.MSMeMBerBP(capacity=3, density=jm.GaussianMixture()), {}, "one Gaussian"),
        (jm.MSMeMBerBP(capacity=3), {"method": "geometrical"}, "Did you mean 'geometric'"),
        (jm.MSMeMBerBP(capacity=3), {"weights": [1]}, "each of the 2 states"),
        (jm.MSMeMBerBP(capacity=3), {"weights": [1, -1]}, "at least 0"),
    ],
)
def test_what_cannot_be_fused_is_refused(tracker, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fuse([tracker.init(MODEL)] * 2, **options)
