import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.tracking.checks.sensor_faults import sensor_faults


def with_first_sensor(model, **changes):
    return model.replace(sensors=[model.sensors[0].replace(**changes), *model.sensors[1:]])


@pytest.mark.parametrize(("detection_probability", "clutter_rate"), [(0.9, 5.0), (0.5, 5.0), (0.9, 0.0)])
def test_a_right_model_draws_no_warning(linear, detection_probability, clutter_rate):
    scenario = jm.scenarios.linear(3, detection_probability, clutter_rate)
    for seed in range(5):
        assert len(jm.track(scenario.model, jm.simulate(*scenario, seed=seed).scans.padded_to(24), linear[3]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"clutter_rate": 5000.0}, r"'s1' has clutter_rate 5000, but its scans hold only 1\d\.?\d* detections"),
        ({"clutter_rate": 0.05}, r"'s1' has clutter_rate 0.05, but its scans hold [45]\.?\d* .* Raise the rate"),
        ({"region": {"x": (-1000, 800), "y": (-1000, 1000)}}, "of sensor 's1' lie well outside its region"),
    ],
)
def test_a_wrong_model_is_named(linear, changes, message):
    model, scans, _, chosen = linear
    with pytest.warns(jm.TrackingWarning, match=message):
        jm.track(with_first_sensor(model, **changes), scans, chosen)


def test_expected_echoes_draw_no_warning():
    model, truth = jm.scenarios.linear(2, clutter_rate=0.1)
    model = with_first_sensor(model, echo_rate=2.0, echo_spread=2.0)
    assert len(jm.track(model, jm.simulate(model, truth).scans))


def test_a_sensor_without_scans_is_named(linear):
    model, scans, _, chosen = linear
    with pytest.warns(jm.TrackingWarning, match="'s2' is in the model but has no scan"):
        jm.track(model, scans.replace(looked=scans.looked & np.array([True, False, True])), chosen)


def test_a_target_far_from_every_site_is_pointed_out(linear):
    model, _, truth, chosen = linear
    stranger = pd.DataFrame({"time": np.arange(10.0, 100), "track": 99, "x": -850.0, "y": 0.0, "vx": 0.0, "vy": 0.0})
    scans = jm.simulate(model, pd.concat([truth, stranger])).scans.padded_to(24)
    with pytest.warns(jm.TrackingWarning, match=r"persistent detections that no track explains, around time [123]\d\."):
        jm.track(model, scans, chosen)


def test_milliseconds_taken_for_seconds_are_suspected(linear):
    model, scans, _, chosen = linear
    with pytest.warns(jm.TrackingWarning) as raised:
        jm.track(model, scans.replace(time=1000 * scans.time, dt=1000 * scans.dt), chosen)
    assert "--time-unit ms" in str(raised[0].message)


class Ranger(jm.Sensor):
    required_columns = ("range", "doppler")
    relocatable = True

    def measure(self, state, pose):
        return jnp.stack(
            [jnp.hypot(*(state[:2] - pose.position.reshape(2, *[1] * (state.ndim - 1)))), pose.range_rate(state)]
        )


def test_a_sensor_of_range_and_doppler_is_checked_without_a_bearing():
    region = {"range": (0, 2000), "doppler": (-30, 30)}
    common = {"detection_probability": 0.9, "clutter_rate": 1}
    ranger = Ranger(name="r", position=(0, 0), region=region, noise_std=(1, 0.1), **common)
    model = jm.scenarios.linear().model.replace(sensors=[ranger])
    for sign, count in [(1, 0), (-1, 1)]:
        scans = jm.scans_from_arrays(model, [[[[300 + 10 * time, 10 * sign]]] for time in range(60)])
        assert len([text for text in sensor_faults(model, scans, scans.mask) if "sign is turned" in text]) == count


def test_a_check_that_fails_does_not_cost_the_tracks(monkeypatch):
    model, truth = jm.scenarios.linear()
    monkeypatch.setattr("jaxmember.tracking.checks.fit_check.CHECKS", [lambda run: 1 / 0])
    with pytest.warns(jm.TrackingWarning, match="checking them failed with ZeroDivisionError"):
        assert len(jm.track(model, jm.simulate(model, truth).scans))
