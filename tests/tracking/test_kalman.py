"""One prediction and one update, in float32, against Stone Soup's in float64."""

import datetime

import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.densities.base import Moments
from jaxmember.models.stacked import StackedModel

pytest.importorskip("stonesoup")

from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater, KalmanUpdater, UnscentedKalmanUpdater

COMMON = {"name": "s", "detection_probability": 1.0, "clutter_rate": 1.0}
GPS = jm.PositionSensor(noise_std=[2, 3], region={"x": (-1e4, 1e4), "y": (-1e4, 1e4)}, **COMMON)
RADAR = jm.RangeBearingSensor(
    noise_std=[2, 0.03], position=[0, 0], region={"range": (0, 1e4), "bearing": (-np.pi, np.pi)}, **COMMON
)
BY_AXIS = [0, 2, 1, 3]  # its own inverse


class PlainPolar(CartesianToBearingRange):
    """Turned to face the target, so that its bearings can be plain numbers and their mean the arithmetic one."""

    def function(self, state, **options):
        return np.array(super().function(state, **options), float).view(StateVectors)


@pytest.mark.parametrize(
    ("sensor", "density", "updater"),
    [
        (GPS, jm.Gaussian(), KalmanUpdater()),
        (RADAR, jm.Gaussian(), ExtendedKalmanUpdater()),
        (RADAR, jm.Unscented(), UnscentedKalmanUpdater(alpha=1, beta=2, kappa=0)),
    ],
)
def test_it_agrees_with_stone_soup(sensor, density, updater):
    motion = jm.ConstantVelocity(acceleration_std=1.5, survival_probability=1.0)
    model = jm.Model(motion=motion, sensors=[sensor], births=[jm.DetectionBirth(rate=1, velocity_std=1)])

    @jax.jit
    def ours(mean, covariance, scan):
        def update(belief, look):
            return density.forecast(belief, look).condition(np.zeros((1, 1), int))[0]

        predicted, _ = density.predict(Moments(mean[:, None], covariance[..., None]), motion, scan.dt, None)
        return StackedModel.of(model).fold(update, density.branch(predicted, 1), scan)

    rng, start = np.random.default_rng(0), datetime.datetime(2025, 1, 1)
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(1.5**2)] * 2))
    for angle in [np.pi, *rng.uniform(-np.pi, np.pi, 30)]:
        mean = np.array([100 * np.cos(angle), 100 * np.sin(angle), *rng.normal(0, 1, 2)])
        root, dt = rng.normal(0, 3, (4, 6)), round(rng.uniform(0.1, 2), 3)
        prior = GaussianState(mean[BY_AXIS], (root @ root.T)[BY_AXIS][:, BY_AXIS], start)
        moved = predictor.predict(prior, start + datetime.timedelta(seconds=dt))
        # In our order, because sigma points depend on it.
        moved = GaussianStatePrediction(moved.mean[BY_AXIS], moved.covar[BY_AXIS][:, BY_AXIS])
        measurement = LinearGaussian(4, (0, 1), np.diag([4, 9]))
        if sensor is RADAR:
            measurement = PlainPolar(4, (0, 1), np.diag([0.03, 2]) ** 2, rotation_offset=np.array([[0], [0], [angle]]))
        z = measurement.function(GaussianState(mean + rng.normal(0, 5, 4), np.eye(4)))
        theirs = updater.update(SingleHypothesis(moved, Detection(z, measurement_model=measurement)))
        values = [[z[1, 0], z[0, 0] + angle]] if sensor is RADAR else z.T
        posterior = ours(mean, root @ root.T, jm.scans_from_arrays(model, [[values]])[0].replace(dt=dt))
        np.testing.assert_allclose(posterior.mean.ravel(), np.array(theirs.mean, float).ravel(), atol=2e-3)
        np.testing.assert_allclose(posterior.covariance.squeeze(), np.array(theirs.covar, float), atol=2e-3, rtol=1e-3)
