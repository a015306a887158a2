import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.tracking.live.packet import Packer

TIME = np.arange(200) / 10


@pytest.fixture
def doppler(changed):
    return changed("radar", region={"range": (0, 1e4), "bearing": (-3, 3), "doppler": (-9, 9)}, noise_std=[1, 0.1, 0.1])


def drive(time, x, y, **more):
    measured = {"time": time, "sensor": "radar", "range": 50, "bearing": 0, "doppler": 0}
    return pd.DataFrame(measured | {"sensor_x": x, "sensor_y": y} | more)


def velocity(log, model):
    return jm.read_detections(log, model).pose[:, 1, 3:5]


def test_a_turning_sensor_gets_its_velocity_on_both_sides_of_a_pause(doppler):
    angle, later = TIME / 10, TIME >= 10
    found = velocity(drive(TIME + 500 * later, 60 * np.cos(angle), 60 * np.sin(angle)), doppler)
    np.testing.assert_allclose(found, 6 * np.column_stack([-np.sin(angle), np.cos(angle)]), atol=0.04)


def test_jitter_is_averaged_out_or_else_named(doppler):
    jitter = np.random.default_rng(0).normal(size=(2, len(TIME)))
    found = velocity(drive(TIME, 6 * TIME + 0.03 * jitter[0], 0.03 * jitter[1]), doppler)
    assert np.std(found - [6, 0]) < 0.05  # from neighbours alone, 0.21
    with pytest.warns(jm.TrackingWarning, match="Give sensor_vx and sensor_vy"):
        velocity(drive(TIME, 6 * TIME + jitter[0], jitter[1]), doppler)


def test_a_given_velocity_is_kept_and_none_is_made_without_doppler(doppler, model):
    assert (velocity(drive(TIME, 6 * TIME, 0, sensor_vx=1, sensor_vy=2), doppler) == [1, 2]).all()
    assert not velocity(drive(TIME, 6 * TIME, 0).drop(columns="doppler"), model).any()


def test_a_stream_says_once_that_it_needs_the_velocity(doppler):
    packer = Packer(doppler, 4, has_poses=True)

    def look_from(x):
        return packer.fill(1.0, {"radar": np.zeros((0, 3))}, {"radar": {"sensor_x": x, "sensor_y": 0.0}})

    look_from(0.0)
    look_from(0.0)
    with pytest.warns(jm.TrackingWarning, match="sensor_vx"):
        look_from(1.0)
    assert look_from(2.0) is not None
