"""Targets that get no track, or the wrong ones. Every log has one shape, so that little is compiled."""

import re
import warnings

import numpy as np
import pytest

import jaxmember as jm

COMMON = {"region": {"x": (-500, 500), "y": (-500, 500)}, "detection_probability": 0.9, "clutter_rate": 0.5}
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.05, survival_probability=0.998),
    births=[jm.DetectionBirth(rate=0.02, velocity_std=2, initial_count=4)],
    sensors=[jm.PositionSensor(name=name, noise_std=0.5, **COMMON) for name in "ab"],
)
FILTER = jm.MSMeMBerBP(capacity=64, max_position_std=3.0, min_speed=0.4)
CORNERS = np.array([[-200, -200], [200, -200], [200, 200], [-200, 200]])


def log(speed=2.0, noise=0.5, offset=0.0, returns=1, starts=CORNERS, scans=100, step=None):
    """Targets that go straight along x and y. `offset` is in the x of sensor b."""
    rng, rows = np.random.default_rng(0), []
    for time in range(scans):
        true = np.repeat(starts + speed * time * np.array([0.8, 0.6]), returns, axis=0)
        seen = [
            (z + rng.normal(0, noise, z.shape))[rng.random(len(z)) < 0.9] for z in (true, true + np.array([offset, 0]))
        ]
        seen = [np.r_[z, rng.uniform(-500, 500, (rng.poisson(0.5), 2))] for z in seen]
        rows.append([step * np.round(z / step) for z in seen] if step else seen)
    return jm.scans_from_arrays(MODEL, rows).padded_to(16)


def model_with(**values):
    model = MODEL
    for name, value in values.items():
        place = {"acceleration_std": "motion", "velocity_std": "birth.1"}.get(name, "sensor.*")
        model = jm.set_path(model, f"{place}.{name}", value)
    return model


def said(scans, model=MODEL):
    """By `track`, and by the check of fit, which must agree."""
    with warnings.catch_warnings(record=True, action="always", category=jm.TrackingWarning) as caught:
        jm.track(model, scans, FILTER)
    assert tuple(str(warning.message) for warning in caught) == jm.check_fit(model, scans, FILTER).findings
    return " ".join(str(warning.message) for warning in caught)


def test_at_most_one_in_twenty_logs_from_the_model_draws_a_warning():
    logs = [jm.simulate(MODEL, duration=100, seed=seed).scans.padded_to(16) for seed in range(20)]
    assert sum(bool(jm.check_fit(MODEL, scans, FILTER).findings) for scans in logs) <= 1


def test_targets_that_the_model_cannot_follow_are_not_put_down_to_clutter():
    words = said(log(speed=3), model_with(velocity_std=0.01, acceleration_std=0.001, noise_std=0.02))
    assert "They recur, so they are likely to be targets" in words
    assert "Raise the rate" not in words


def test_the_rule_that_withholds_vague_tracks_is_named():
    assert "The rule max_position_std = 3 withholds" in said(log(noise=10), model_with(noise_std=10))


def test_min_speed_is_named_only_if_what_it_withholds_travels():
    assert re.search(r"The rule min_speed = 0.4 withholds .* speed is 0\.2", said(log(speed=0.25)))
    assert not said(log(speed=0))


def test_clumps_are_told_from_a_formation():
    assert re.search("come in clumps.*many_returns", said(log(noise=8, returns=10, starts=CORNERS[:1])))
    assert not said(log(starts=np.mgrid[:18:6, :18:6].reshape(2, -1).T))


def test_sensors_that_never_share_a_track_are_named():
    assert re.search(r"Sensor 'a' shares none of the \d+ tracks that 'b'", said(log(offset=30)))


@pytest.mark.parametrize(
    ("drawn", "assumed", "can_fall"),
    [
        ({"noise": 0.1}, {"noise_std": 0.8}, True),
        ({"noise": 0.001}, {"noise_std": 0.001, "acceleration_std": 0.3}, False),
        ({"noise": 0.01, "speed": 2.5, "step": 0.5}, {"noise_std": 0.5}, False),
    ],
)
def test_a_lower_noise_is_advised_only_where_it_would_help(drawn, assumed, can_fall):
    words = said(log(**drawn), model_with(**assumed))
    assert "scatters only" in words
    assert ("Lower its noise_std" in words) == can_fall


def test_a_short_log_gets_a_note_and_no_warning():
    short = log(starts=CORNERS[:1], scans=10)
    assert not said(short)
    assert "too short" in (text := repr(jm.check_fit(MODEL, short, FILTER)))
    assert "nothing amiss" not in text


def test_an_empty_log_can_be_checked():
    assert "has no scan" in said(log()[:0])


def test_a_finding_names_its_log():
    findings = jm.check_fit(MODEL, [log(), log(offset=30)], FILTER).findings
    assert [finding[:17] for finding in findings] == ["Log 2: Sensor 'a'"]
