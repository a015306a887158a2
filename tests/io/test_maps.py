import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

TIMES = pd.date_range("2025-12-20 12:00", periods=3, freq="s", tz="UTC")
TRACKS = pd.DataFrame(
    {
        "time": TIMES[[0, 1, 1, 2]],
        "track": [1, 1, 2, None],
        "latitude": [55, 56, 57, None],
        "longitude": [3, 4, 5, None],
    }
).astype({"track": "Int64"})


def features(tmp_path, table):
    jm.write_tracks(table, path := tmp_path / "tracks.geojson")
    return json.loads(path.read_text(), parse_constant=pytest.fail)["features"]


def test_geojson_has_a_feature_for_each_track(tmp_path):
    line, point = features(tmp_path, TRACKS.assign(existence=[0.5, np.nan, 1, 1]))
    assert line["geometry"] == {"type": "LineString", "coordinates": [[3, 55], [4, 56]]}
    assert point["geometry"] == {"type": "Point", "coordinates": [5, 57]}
    assert [line["properties"][key] for key in ("track", "end", "existence")] == [1, TIMES[1].isoformat(), [0.5, None]]
    assert features(tmp_path, TRACKS[:0]) == []


def test_a_track_is_cut_at_the_antimeridian(tmp_path):
    (feature,) = features(tmp_path, TRACKS[:2].assign(longitude=[179.0, -177.0]))
    assert feature["geometry"]["coordinates"] == [[[179, 55], [180, 55.25]], [[-180, 55.25], [-177, 56]]]


def test_kml_has_a_placemark_for_each_track(tmp_path):
    jm.write_tracks(TRACKS.assign(z=9.0), path := tmp_path / "tracks.kml")
    line, point = ElementTree.parse(path).iter("{http://www.opengis.net/kml/2.2}Placemark")
    places = [list(map(float, one.split(","))) for one in line.findtext("{*}LineString/{*}coordinates").split()]
    assert places == [[3, 55, 9], [4, 56, 9]]
    assert (point.findtext("{*}name"), point.findtext("{*}TimeSpan/{*}begin")) == ("2", TIMES[1].isoformat())


@pytest.mark.parametrize("name", ["tracks.geojson", "tracks.KML"])
def test_a_map_needs_a_crs(tmp_path, name):
    with pytest.raises(jm.InputError, match="Give the model a crs"):
        jm.write_tracks(TRACKS.rename(columns={"latitude": "y", "longitude": "x"}), tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("crs", "latitude", "longitude", "pole"),
    [("EPSG:3031", -71, 90, 0), ("EPSG:3413", 70, 45, 0), ("EPSG:32661", 85, 90, 2e6)],
)
def test_polar_maps_have_x_first(crs, latitude, longitude, pole):
    """Each point lies on the meridian that runs from the pole along +x, at about 110 km a degree."""
    row = jm.read_tracks(pd.DataFrame({"time": [0], "lat": latitude, "lon": longitude}), crs=crs).iloc[0]
    assert (row["x"] - pole, row["y"] - pole) == pytest.approx((110e3 * (90 - abs(latitude)), 0), rel=0.02, abs=1e-6)
