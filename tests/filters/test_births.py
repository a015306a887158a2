import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.filters.initiation import initiate
from jaxmember.models.stacked import StackedModel

MOTION = jm.ConstantVelocity(acceleration_std=1, survival_probability=1.0)


def test_a_fast_blind_sensor_adds_no_births_and_prunes_none_away():
    blind = jm.scenarios.linear(1).model.sensors[0].replace(detection_probability=0.0)
    model = jm.Model(
        motion=MOTION, sensors=[blind], births=[jm.GaussianBirth(existence=0.01, mean=np.zeros(4), std=np.ones(4))]
    )
    for times in (np.linspace(0, 3, 4), np.linspace(0, 3, 301)):
        scans = jm.scans_from_arrays(model, [[np.zeros((0, 2))]] * len(times), times).extended_to(301)
        state, _ = jm.MSMeMBerBP(capacity=39).run(model, scans)
        assert state.components.existence.sum() + state.nursery.pending.sum() == pytest.approx(0.04, rel=0.01)


def test_a_new_track_has_the_moments_of_the_targets_that_would_give_its_detection():
    radar = jm.RangeBearingSensor(
        name="radar",
        position=(100, 50),
        heading=0.4,
        delay=2.0,
        bias=(5, 0.1, 1),
        noise_std=(4, 0.01, 0.5),
        detection_probability=0.9,
        clutter_rate=1,
        region={"range": (0, 2000), "bearing": (-3, 3), "doppler": (-40, 40)},
    )
    model = jm.Model(motion=MOTION, sensors=[radar], births=[jm.DetectionBirth(rate=1, velocity_std=(3, 6))])
    z = np.array([800.0, 0.9, 5.0])

    @jax.jit
    def start(scan):
        stacked = StackedModel.of(model)
        return initiate(
            stacked.detection_birth,
            stacked._look(jax.tree.map(lambda leaf: leaf[0], stacked.groups[0]), 0, scan),
            stacked.error_std,
        )

    (mean, covariance), density = jax.tree.map(
        lambda leaf: leaf[..., 0, 0], start(jm.scans_from_arrays(model, [[z[None]]])[0])
    )

    rng = np.random.default_rng(0)
    distance, bearing = (z - radar.bias)[:2, None] + rng.normal(size=(2, 400_000)) * [[4], [0.01]]
    ray, velocity = np.array([np.cos(bearing + 0.4), np.sin(bearing + 0.4)]), rng.normal(size=(2, 400_000)) * [[3], [6]]
    weight = np.exp(-0.5 * ((4 - (ray * velocity).sum(0)) / 0.5) ** 2) / (0.5 * np.sqrt(2 * np.pi))
    states = np.r_[np.array([[100], [50]]) + distance * ray + 2 * velocity, velocity]
    np.testing.assert_allclose(mean, np.average(states, 1, weight), atol=0.2)
    np.testing.assert_allclose(covariance, np.cov(states, aweights=weight), rtol=0.05, atol=0.6)
    assert density == pytest.approx(weight.mean() / (2000 * 6), rel=0.02)


def test_sonars_start_tracks_from_a_range_prior():
    model, truth = jm.scenarios.doppler()
    model, truth = (
        model.replace(births=[jm.DetectionBirth(rate=0.1, velocity_std=5, range=(100, 1000))]),
        truth[truth["time"] < 40],
    )
    tracks = jm.track(model, jm.simulate(model, truth).scans)
    assert jm.score(tracks.to_dataframe(), truth).value < 10


def test_with_echoes_a_long_hull_settles_to_one_track():
    model, truth = jm.scenarios.linear(sensors=1, clutter_rate=1)
    truth = truth[truth["track"] == 2]
    model = model.replace(
        sensors=[model.sensors[0].replace(echo_rate=1.5)], births=[jm.DetectionBirth(rate=0.05, velocity_std=5)]
    )
    scans = jm.simulate(model, truth).scans
    aware, unaware = (
        jm.track(jm.set_path(model, "sensor.s1.echo_rate", rate), scans, jm.MSMeMBerBP(capacity=32), check=False)
        for rate in (1.5, 0)
    )
    assert np.mean(aware.cardinality[50:] == 1) > 0.85
    assert np.mean(unaware.cardinality[50:] > 1) > 0.5
