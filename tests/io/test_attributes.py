"""Scores and classes follow a sensor's measured columns, whichever way the detections come in."""

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.io.survey import survey
from jaxmember.tracking.live.packet import Packer

LOG = (
    "time,sensor,x,y,bearing,confidence,class\n0,gps,1,2,,0.9,Car\n0,gps,3,4,,0.2,\n0,camera,,,1,high,bus\n1,gps,,,,,\n"
)
ROWS = [[1, 2, 0.9, 1], [3, 4, 0.2, -1]]


@pytest.fixture
def labelled(changed):
    scores = jm.Scores(range=(0, 1), target=(1, 3), clutter=(3, 1))
    return changed("gps", scores=scores, classes=jm.Classes(names=("bike", "car"), confusion=0.1))


def test_every_way_in_gives_one_layout(labelled, saved, assert_same, tmp_path):
    scans = jm.read_detections(saved(LOG), labelled)
    assert scans.measurements[scans.mask].tolist() == [*ROWS, [1, 0, 0, 0]]
    frame = pd.DataFrame({"class": ["car", None], "score": [0.9, 0.2], "x": [1, 3], "y": [2, 4]})
    for given in (ROWS, frame):
        assert_same(jm.scans_from_arrays(labelled, [{"gps": given, "camera": [1]}, {"gps": []}]), scans)
    jm.write_detections(scans, labelled, tmp_path / "again.csv")
    assert_same(jm.read_detections(tmp_path / "again.csv", labelled), scans)
    packer = Packer(labelled, 4)
    packet = packer.fill(1.0, {"gps": np.array(ROWS), "camera": np.ones((1, 1))}, None)
    np.testing.assert_array_equal(packer.shape.scan(packet).measurements, scans.measurements[0])


def test_a_model_without_the_parts_passes_over_the_columns(model, saved):
    assert jm.read_detections(saved(LOG), model).measurements.shape[-1] == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.2", "", "line 3: the score is blank"),
        ("Car", "cart", "line 2: .*no class 'cart'"),
        ("class", "c", "no column 'class'"),
    ],
)
def test_a_faulty_attribute_is_refused(labelled, saved, old, new, message):
    with pytest.raises(jm.InputError, match=message):
        jm.read_detections(saved(LOG.replace(old, new)), labelled)


@pytest.mark.parametrize("index", [2, -2, 0.5])
def test_an_array_holds_the_index_of_a_class(labelled, index):
    scan, packer = {"gps": np.array([[1.0, 2, 0.9, index]])}, Packer(labelled, 4)
    assert packer.fill(1.0, scan, None) is None
    with pytest.raises(jm.InputError, match="0 for bike, 1 for car, or -1"):
        packer.tidy(scan, None)


def test_a_survey_finds_the_attributes_that_are_filled_and_vary():
    log = pd.DataFrame({"time": [0, 1] * 3, "sensor": list("aabbcc"), "x": 1.0, "y": 2.0})
    log["score"], log["class"] = [0.1, 0.7, 1, 1, 0.5, None], ["car", "bike", "Car", "bus", "van", None]
    outline, scans = survey(log, {}, False)
    a, b, c = outline.sensors
    assert (a.scores.range.tolist(), b.scores, c.attribute_columns) == ([0.1, 0.7], None, ())
    assert a.classes.names == b.classes.names == ("bike", "bus", "car")
    assert scans.measurements[:, 1, 0, 2].tolist() == [2, 1]
    many = pd.DataFrame({"time": range(33), "x": 1.0, "y": 2.0, "class": range(33)})
    assert survey(many, {}, False)[0].sensors[0].classes is None
