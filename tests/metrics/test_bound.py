"""The posterior Cramér-Rao bound, which a Kalman filter attains where the model is linear."""

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

TIMES = np.arange(8.0)
TRUTH = pd.DataFrame({"time": TIMES, "track": 1, "x": 300 + 5 * TIMES, "y": 400.0})
SITE = jm.GaussianBirth(existence=0.1, mean=[300, 400, 0, 0], std=[20, 20, 5, 5])


def test_it_is_the_kalman_covariance_and_starts_afresh_with_each_target():
    model = jm.scenarios.linear(sensors=2, detection_probability=0.5).model
    model = model.replace(births=[*model.births, SITE])
    later = TRUTH.assign(time=TIMES + 8, track=2)
    bound = jm.cramer_rao_bound(model, pd.concat([TRUTH, later, later.assign(track=3)]))
    step, covariance, expected = np.array([[1, 1], [0, 1]]), np.diag([400.0, 25]), []
    for _ in TIMES:  # two sensors that detect half the time are worth one
        covariance = covariance - np.outer(covariance[0], covariance[0]) / (covariance[0, 0] + 100)
        expected.append(np.sqrt(2 * covariance[0, 0]))
        covariance = step @ covariance @ step.T + [[1 / 3, 1 / 2], [1 / 2, 1]]
    np.testing.assert_allclose(bound["per_target"], expected * 2, rtol=1e-5)
    np.testing.assert_allclose(bound["total"][8:], np.sqrt(2) * np.array(expected), rtol=1e-5)


def test_a_radar_informs_by_its_geometry_and_only_within_its_view():
    radar = jm.scenarios.harbour().model.sensors[0].replace(period=None, detection_probability=1.0)
    model = jm.scenarios.harbour().model.replace(sensors=[radar.replace(region={"range": (0, 510), "bearing": (0, 3)})])
    bound = jm.cramer_rao_bound(model, TRUTH)["per_target"]
    assert bound[0] == pytest.approx(np.hypot(6, 500 * np.radians(1.5)), rel=1e-4)
    assert np.sign(np.diff(bound)).tolist() == [-1, -1, -1, 1, 1, 1, 1]
    with pytest.raises(jm.InputError, match="needs the truth"):
        jm.cramer_rao_bound(model, None)
