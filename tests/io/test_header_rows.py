"""Further rows of headings, and rows of units."""

import pytest

import jaxmember as jm

SPOTS = """LABEL,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME
Label,Track ID,X,Y,Z,T,Frame
Label,Track ID,X,Y,Z,T,F
,,(micron),(micron),(micron),({}),
ID1,4,46.5,99,0.0,0.0,0
ID2,4,47.5,98,0.0,2.0,1
"""


@pytest.fixture
def read(model, saved):
    def times_and_places(text):
        scans = jm.read_detections(saved(text), model.replace(sensors=model.sensors[:1]))
        return scans.time.tolist(), scans.measurements[scans.mask].tolist()

    return times_and_places


@pytest.mark.parametrize(("unit", "last"), [("sec", 2), ("min", 120), ("frame", 2)])
def test_trackmates_spots_are_read_in_their_own_units(read, saved, unit, last):
    assert read(SPOTS.format(unit)) == ([0, last], [[46.5, 99], [47.5, 98]])
    assert jm.read_tracks(saved(SPOTS.format(unit)))["track"].tolist() == [4, 4]


@pytest.mark.parametrize("units", ["-,ms,km,km", ",[ms],[km],[km]", "text,(ms),KM,km", "sensor,ms,km,km"])
def test_a_row_of_units_converts(read, units):
    assert read(f"sensor,time,x,y\n{units}\ngps,500,1,2\n") == ([0.5], [[1000, 2000]])


def test_a_row_of_units_may_name_none(read):
    assert read("time,x,y\n-,-,\n1,2,3\n") == ([1], [[2, 3]])


def test_a_row_of_descriptions_is_named(read):
    with pytest.warns(jm.TrackingWarning, match="line 2 holds words and no numbers"):
        assert read("time,x,y\nTime of scan,East,North\n-,m,m\n1,2,3\n") == ([1], [[2, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x,y\ns,furlong,furlong\n1,2,3\n", "is in 'furlong'"),
        ("time,x (m),y\ns,km,km\n1,2,3\n", r"line 2: the unit of 'x \(m\)' is given as 'km'"),
        ("time,x,y\nsoon,,\n1,2,3\n", "line 2: time is 'soon'"),
        ("time,x,y,z\n1,2,3,0\n2,2,3,5\n", "z has a value"),
    ],
)
def test_what_is_not_understood_is_refused(read, text, message):
    with pytest.raises(jm.InputError, match=message):
        read(text)
