import json

import numpy as np
import pytest

from jaxmember.errors import InputError, TrackingWarning
from jaxmember.io.detections import read_detections
from jaxmember.io.formats.autoferry import scoring_times
from jaxmember.io.tracks import read_tracks
from jaxmember.metrics.scoring import score
from jaxmember.models.angles import Angles


def record(sensor, time, measurement, north=100, east=200):
    return {"sensorID": sensor, "time": time, "ownshipPosition": [north, east], "measurement": measurement}


RECORDS = [
    record(2, 12.0, [[3, 0], [4, -7]]),
    record(1, 11.0, [3, 4]),
    record(4, 10.0, np.pi / 2),
    record(1, 13.0, []),
]


@pytest.fixture
def ferry(model):
    names = ["lidar", "radar", "optical"]
    sensors = [s.replace(name=name, position=None) for s, name in zip(model.sensors, names, strict=True)]
    # The file says how it writes angles, so this must have no effect.
    return model.replace(sensors=[s.replace(file_angles=Angles("degrees")) for s in sensors])


@pytest.fixture
def read(saved):
    return lambda records, model: read_detections(saved(json.dumps(records), "s_detections.json"), model)


def test_north_and_east_become_y_and_x(read, ferry):
    scans = read(RECORDS, ferry)
    assert scans.time.tolist() == [10, 11, 12, 13]
    assert scans.looked.argmax(-1).tolist() == [2, 0, 1, 0]
    expected = [[0, 0], [204, 103], [5, np.arctan(3 / 4)], [7, np.pi]]
    np.testing.assert_allclose(scans.measurements[scans.mask], expected)
    assert scans.pose[scans.looked].tolist() == [[200, 100, 0, 0, 0, 0, 0]] * 4
    assert scans.pose_given[0, 2].tolist() == [True, True, False, False, False, False, True]


def test_a_comment_does_not_hide_the_format(saved, ferry):
    scans = read_detections(saved("// Scenario 2\n" + json.dumps(RECORDS), "s_detections.json"), ferry)
    assert scans.time.tolist() == [10, 11, 12, 13]


def test_records_at_one_time_are_all_kept(read, ferry):
    model = ferry.replace(sensors=[ferry.sensors[0].replace(frame="sensor")])
    scans = read([record(1, 1.0, [3, 4], north=101), record(1, 1.0, [5, 6]), record(1, 1.0, [])], model)
    assert (scans.measurements[scans.mask] + scans.pose[0, 0, :2]).tolist() == [[204, 104], [206, 105]]


def test_a_sensor_that_the_model_lacks_is_left_out_aloud(read, ferry):
    with pytest.warns(TrackingWarning, match="no sensor named infrared"):
        assert len(read([*RECORDS, record(3, 20.0, 0.1)], ferry)) == 4


def test_faults_name_the_record(read, ferry, model):
    with pytest.raises(InputError, match="record 2: measurement"):
        read([RECORDS[0], record(1, 1.0, [1, 2, 3])], ferry)
    with pytest.raises(InputError, match="record 2: sensorID"):
        read([RECORDS[0], record(9, 1.0, [])], ferry)
    with pytest.raises(InputError, match="the optical gives no x"):
        read(RECORDS[2:3], model.replace(sensors=[model.sensors[0].replace(name="optical")]))
    with pytest.raises(InputError, match="named lidar, radar, infrared, optical"):
        read(RECORDS[1:], model)


def test_truth_takes_the_times_of_the_scans(saved):
    boats = [[{"targetID": 1, "position": [north, 5, 0], "time": 0.5}] for north in (12, 11, 10, 13)]
    truth = saved(json.dumps(boats), "s_groundTruth.json")
    with pytest.raises(InputError, match="in one folder"):
        read_tracks(truth)
    saved(json.dumps(RECORDS), "s_detections.json")
    table = read_tracks(truth)
    assert table.to_numpy().tolist() == [[time, 1, 5, time] for time in (10, 11, 12, 13)]
    assert scoring_times(truth).tolist() == [11, 13]
    assert score(table.assign(x=[0, 6, 0, 8]), truth).value == 2
