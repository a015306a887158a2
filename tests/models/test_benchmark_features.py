"""What the standard benchmark asks of a model."""

import numpy as np
import pytest

import jaxmember as jm

MODEL, TRUTH = jm.scenarios.turning()
COVARIANCE = np.array([[25.0, -12, 4, 0], [-12, 16, 0, 1], [4, 0, 4, 0], [0, 1, 0, 1]])
SITE = jm.GaussianBirth.from_covariance(existence=0.9, mean=[0, 0, 0, 0], covariance=COVARIANCE)


def test_a_full_covariance_is_saved_drawn_and_filtered(tmp_path):
    model = jm.scenarios.linear(sensors=1).model
    model = model.replace(births=[model.births[0].replace(existence=0), SITE])
    jm.save_model(model.replace(motion=model.motion.replace(survival_probability=0)), tmp_path / "model.toml")
    model = jm.load_model(tmp_path / "model.toml")
    drawn = jm.simulate(model, duration=3000).truth[["x", "y", "vx", "vy"]]
    np.testing.assert_allclose(drawn.corr(), SITE.correlation, atol=0.07)
    tracker = jm.MSMeMBerBP(capacity=2)
    _, info = tracker.step(model, tracker.init(model), jm.scans_from_arrays(model, [{}])[0])
    np.testing.assert_allclose(info.estimates.covariance[0], COVARIANCE, atol=1e-4)


@pytest.mark.parametrize(
    ("correlation", "message"), [(np.eye(3), "4 by 4"), (np.ones((4, 4)) * 2 - np.eye(4), "positive definite")]
)
def test_an_impossible_correlation_is_refused(correlation, message):
    with pytest.raises(jm.InputError, match=message):
        SITE.replace(correlation=correlation)


def test_discrete_noise_is_one_draw_that_holds_for_the_step():
    gain = np.zeros((5, 3))
    gain[:4, :2], gain[4, 2] = 5 * np.kron([[3**2 / 2], [3]], np.eye(2)), 3 * np.radians(1)
    np.testing.assert_allclose(MODEL.motion.noise_covariance(3.0), gain @ gain.T, rtol=1e-6)
    jerky, gain = jm.ConstantAcceleration(jerk_std=1, discrete_noise=True), [3**3 / 6, 3**2 / 2, 3]
    np.testing.assert_allclose(jerky.noise_covariance(3.0)[::2, ::2], np.outer(gain, gain), rtol=1e-6)


def test_a_target_beyond_the_clutter_is_tracked_or_else_pointed_out():
    far = TRUTH[np.hypot(TRUTH["x"], TRUTH["y"]) > 2000]
    scans = jm.simulate(MODEL, TRUTH).scans
    tracks = jm.track(MODEL, scans, jm.MSMeMBerBP(capacity=28, density=jm.Gaussian())).to_dataframe()
    assert np.hypot(tracks["x"], tracks["y"]).max() == pytest.approx(np.hypot(far["x"], far["y"]).max(), abs=30)
    limited = MODEL.replace(sensors=[MODEL.sensors[0].replace(detects_beyond_region=False)])
    with pytest.warns(jm.TrackingWarning, match=f"{len(far)} of the {len(TRUTH)} true points"):
        jm.simulate(limited, TRUTH)
