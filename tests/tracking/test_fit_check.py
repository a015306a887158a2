"""Every log here has one shape, so that the filter is compiled once."""

import re

import numpy as np
import pytest

import jaxmember as jm

REGION = {"x": (-9000, 9000), "y": (-9000, 9000)}
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.3, survival_probability=0.995),
    sensors=[
        jm.PositionSensor(name=name, region=REGION, noise_std=5.0, detection_probability=0.9, clutter_rate=1.0)
        for name in "ab"
    ],
    births=[jm.DetectionBirth(rate=0.05, velocity_std=20.0, initial_count=6)],
    filter_settings={"capacity": 24},
)


def log(turn=0.0, correlation=0.0, bias=0.0, noise=5.0):
    """Six targets. `turn` is their change of course every 40 s, and the other faults are those of sensor b."""
    rng = np.random.default_rng(0)
    place, velocity = rng.uniform(-2000, 2000, (6, 2)) @ [1, 1j], 20 * np.exp(2j * np.pi * rng.random(6))
    error, scans = rng.normal(size=(6, 2)), []
    for time in range(200):
        kick = 0.3 * rng.normal(size=(6, 2)) @ [1, 1j]
        place, velocity = place + velocity + kick / 2, (velocity + kick) * np.exp(1j * turn * (time % 40 == 39))
        error = correlation * error + np.sqrt(1 - correlation**2) * rng.normal(size=(6, 2))
        true = np.c_[place.real, place.imag]
        seen = [true + rng.normal(0, 5, (6, 2)), true + noise * error + [bias, 0]]
        scans.append([np.r_[z[rng.random(6) < 0.9], rng.uniform(-9000, 9000, (rng.poisson(1), 2))] for z in seen])
    return jm.scans_from_arrays(MODEL, scans).padded_to(16)


def test_a_right_model_has_unit_white_innovations_and_no_findings():
    check = jm.check_fit(MODEL, log())
    assert not check.findings
    assert check.innovations["count"].min() > 1000
    np.testing.assert_allclose(check.innovations[["size", "mean", "persistence"]], [[1, 0, 0]] * 4, atol=0.11)
    assert "finds nothing amiss" in repr(check)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"turn": 1.5}, "just where another begins.*motion modes"),
        ({"correlation": 0.9}, "sensor 'b' errs the same way.*persistent_error"),
        ({"bias": 8.0}, r"The x of sensor '.' is off by.*\.bias"),
        ({"noise": 9.0}, "sensor 'b' scatters .* times as widely"),
    ],
)
def test_track_says_what_the_model_fails_to_describe(fault, words):
    with pytest.warns(jm.TrackingWarning) as raised:
        jm.track(MODEL, log(**fault))
    assert any(re.search(words, str(warning.message)) for warning in raised)
