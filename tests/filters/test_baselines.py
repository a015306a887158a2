"""The textbook filters against enumeration, plain loops and Stone Soup."""

import datetime

import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.filters.hypotheses import Hypotheses
from tests.filters import oracles
from tests.filters.problems import assert_same_components, components_of, make_problem
from tests.filters.test_exactness import SEEDS, cluster_update, update

EXACT = {"prune_threshold": 0.0, "merge_threshold": 0.0}
PHD, GNN = jm.ICPHD(capacity=100, **EXACT), jm.GNN(capacity=8, prune_threshold=0.0)


def test_the_phd_filter_equals_a_plain_loop():
    for seed in SEEDS:
        problem = make_problem(seed)
        state, info = update(PHD, problem)
        expected, log_likelihood = oracles.phd(problem.predicted, problem.sensors)
        assert_same_components(components_of(state), expected, 1e-3, above=1e-6)
        assert info.log_likelihood == pytest.approx(log_likelihood, rel=1e-5)


def test_the_cphd_filter_equals_brute_force_bayes_sensor_after_sensor():
    tracker = jm.ICCPHD(capacity=56, **EXACT)
    for seed in SEEDS:
        problem, prior = make_problem(seed, poisson=False, dt=0.0), np.random.default_rng(seed).dirichlet(np.ones(4))
        state, info = cluster_update(tracker, problem, prior)
        phd, law, total = problem.predicted, prior, 0.0
        for sensor in problem.sensors:
            phd, law, log_likelihood = oracles.iid_cluster_bayes(phd, law, [sensor])
            total += log_likelihood
        assert_same_components(components_of(state), phd, 1e-3, above=1e-6)
        np.testing.assert_allclose(np.exp(state.log_cardinality[:5]), [*law, 0], atol=1e-4)
        assert info.log_likelihood == pytest.approx(total, rel=1e-5)
        assert info.estimates.reported.sum() == law.argmax()


def test_a_wide_glmb_equals_enumeration():
    tracker = jm.GLMB(capacity=40, max_hypotheses=256, hypothesis_threshold=0, twin_threshold=0, prune_threshold=0)
    for seed in SEEDS:
        problem = make_problem(seed, counts=[2, 1, 0])
        state = problem.state_for(tracker)
        hypotheses = state.hypotheses._replace(holds=state.hypotheses.holds.at[0, :2].set(True))
        state = state._replace(hypotheses=hypotheses, nursery=state.nursery._replace(next_label=np.int32(102)))
        state, info = update(tracker, problem, state)
        expected = sorted(oracles.glmb(problem.predicted, problem.sensors), key=lambda pair: -pair[0])
        weights, sizes = np.array([weight for weight, _ in expected]), [len(means) for _, means in expected]
        assert info.log_likelihood == pytest.approx(np.log(weights.sum()), rel=1e-5)
        found = np.exp(state.hypotheses.log_weight[: len(weights)])
        np.testing.assert_allclose(found, weights / weights.sum(), rtol=2e-3, atol=1e-6)
        assert set(np.unique(state.components.existence)) == {0, 1}
        likeliest = expected[sizes.index(np.bincount(sizes, weights).argmax())][1]
        reported = np.asarray(info.estimates.mean)[np.asarray(info.estimates.reported)]
        np.testing.assert_allclose(np.sort(reported, 0), np.sort(likeliest, 0), atol=2e-3)


def test_few_hypotheses_keep_the_likeliest_deaths():
    rng = np.random.default_rng(0)
    existence, holds, prior = rng.uniform(size=6), rng.random((8, 6)) < 0.7, rng.dirichlet(np.ones(8))
    found = jax.jit(lambda given: given.decided(existence, np.ones(6, bool), -40.0))(Hypotheses(np.log(prior), holds))
    every = [
        (weight * np.where(alive, existence, 1 - existence)[held].prod(), list(alive))
        for weight, held in zip(prior, holds, strict=True)
        for alive in np.ndindex((2,) * 6)
        if not (alive & ~held).any()
    ]
    weights, sets = zip(*sorted(every, reverse=True)[:8], strict=True)
    np.testing.assert_allclose(np.exp(found.log_weight), weights / np.sum(weights), rtol=1e-4)
    np.testing.assert_array_equal(found.holds, sets)


def test_gnn_takes_the_best_of_all_assignments():
    for seed in SEEDS:
        problem = make_problem(seed, counts=[3, 2, 3], survivors=3)
        expected = oracles.gnn(problem.predicted, problem.sensors)
        assert_same_components(components_of(update(GNN, problem)[0]), expected, 1e-3, above=1e-6)


def in_stone_soup(problem):
    """The first sensor's detections, a Kalman updater, and a predictor for states that are predicted already."""
    pytest.importorskip("stonesoup")
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.updater.kalman import KalmanUpdater

    sensor, now = problem.sensors[0], datetime.datetime(2026, 1, 1)
    model = LinearGaussian(ndim_state=4, mapping=(0, 1), noise_covar=sensor.noise)
    model.matrix = lambda **_: sensor.matrix
    detections = {Detection(z - sensor.bias, timestamp=now, measurement_model=model) for z in sensor.detections}
    still = LinearGaussianTimeInvariantTransitionModel(transition_matrix=np.eye(4), covariance_matrix=np.zeros((4, 4)))
    return now, detections, KalmanUpdater(model), KalmanPredictor(still)


def first_sensor_only(problem):
    return problem._replace(scan=problem.scan.replace(looked=np.arange(3) == 0))


def test_the_phd_filter_equals_stone_soups():
    problem = first_sensor_only(make_problem(1, counts=[3, 0, 0]))
    now, detections, kalman, predictor = in_stone_soup(problem)
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureHypothesiser
    from stonesoup.measures import Mahalanobis
    from stonesoup.types.state import TaggedWeightedGaussianState
    from stonesoup.updater.pointprocess import PHDUpdater

    sensor, pairs = problem.sensors[0], DistanceHypothesiser(predictor, kalman, Mahalanobis(), include_all=True)
    prior = [TaggedWeightedGaussianState(m, c, weight=w, timestamp=now) for w, m, c in problem.predicted]
    hypotheses = GaussianMixtureHypothesiser(pairs, order_by_detection=True).hypothesise(prior, detections, now)
    updater = PHDUpdater(kalman, clutter_spatial_density=sensor.rate / sensor.volume, prob_detection=sensor.detection)
    theirs = [
        oracles.Bernoulli(float(c.weight), np.ravel(c.mean), np.array(c.covar)) for c in updater.update(hypotheses)
    ]
    assert len(theirs) == 12
    assert_same_components(components_of(update(PHD, problem)[0]), theirs, 1e-3, above=1e-6)


def test_gnn_equals_stone_soups_for_certain_tracks_of_one_spread():
    """The likeliest assignment is then the one with the least sum of squared Mahalanobis distances."""
    for seed in SEEDS:
        problem = first_sensor_only(make_problem(seed, counts=[3, 0, 0], survivors=3, dt=0.0, spread=4.0))
        certain = [one._replace(existence=1.0, covariance=np.diag([30.0, 30, 2, 2])) for one in problem.survivors]
        now, detections, kalman, predictor = in_stone_soup(problem)
        from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
        from stonesoup.hypothesiser.distance import DistanceHypothesiser
        from stonesoup.measures import SquaredMahalanobis
        from stonesoup.types.state import GaussianState
        from stonesoup.types.track import Track

        sensor, tracks = problem.sensors[0], {Track([GaussianState(m, c, now)]) for _, m, c in certain}
        spread = sensor.matrix @ certain[0].covariance @ sensor.matrix.T + sensor.noise
        odds = sensor.detection / (1 - sensor.detection) * sensor.volume / sensor.rate
        gate = 2 * np.log(odds / (2 * np.pi * np.linalg.det(spread) ** 0.5))
        associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, kalman, SquaredMahalanobis(), gate))
        states = (
            kalman.update(h) if h else h.prediction for h in associator.associate(tracks, detections, now).values()
        )
        theirs = [oracles.Bernoulli(1.0, np.ravel(one.mean), np.array(one.covar)) for one in states]
        ours, _ = update(GNN, problem._replace(survivors=certain))
        assert_same_components(components_of(ours), theirs, 1e-3, above=0)
