import numpy as np
import pandas as pd
import pytest

from jaxmember.errors import InputError
from jaxmember.io.detections import read_detections, scans_from_arrays, write_detections
from jaxmember.io.tracks import read_tracks, write_tracks

MIDNIGHT = 1766188800  # 2025-12-20, UTC


def log_at(*times):
    return "time,sensor,x,y\n" + "".join(f"{time},gps,1,2\n" for time in times)


def tracks_at(scans):
    x, y = scans.measurements[:, 0, 0].T
    return scans.source.restore(pd.DataFrame({"time": scans.time, "track": 1, "x": x, "y": y}))


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (["2025-12-20T00:00:00.000+00:00", "2025-12-20T00:00:00.100+00:00"], None),
        (["2025-12-20T05:30:00.000+05:30", "2025-12-20T05:30:00.100+05:30"], None),
        (["2025-12-20T00:00:00.000", "2025-12-20T00:00:00.100"], None),
        (["1766188800000", "1766188800100"], "ms"),
        (["1766188800000000", "1766188800100000"], "us"),
        (["1766188800000000000", "1766188800100000000"], "ns"),
    ],
)
def test_tracks_come_back_on_the_logs_clock(tmp_path, model, saved, times, unit):
    scans = read_detections(saved(log_at(*times)), model, time_unit=unit)
    assert scans.time.tolist() == [MIDNIGHT, MIDNIGHT + 0.1]
    hash(scans.source)
    write_tracks(tracks_at(scans), path := tmp_path / "tracks.csv")
    assert [line.split(",")[0] for line in path.read_text().splitlines()[1:]] == times
    assert read_tracks(path, time_unit=unit)["time"].tolist() == scans.time.tolist()


def test_zones_may_differ_from_row_to_row(model, saved):
    times = ["2025-12-20T01:00:02+01:00", "2025-12-20 00:00:01 UTC", '"2025-12-19T19:00:00,5-0500"']
    assert (read_detections(saved(log_at(*times)), model).time - MIDNIGHT).tolist() == [0.5, 1, 2]


def test_a_frames_dates_come_back_as_dates(tmp_path, model):
    # Across the end of summer time, when the wall clock repeats an hour.
    dates = pd.date_range("2025-10-26 00:30", periods=3, freq="30min", tz="UTC").tz_convert("Europe/Oslo")
    scans = read_detections(pd.DataFrame({"time": dates, "sensor": "gps", "x": 1, "y": 2}), model)
    assert scans.dt[1:].tolist() == [1800, 1800]
    assert tracks_at(scans)["time"].tolist() == dates.tolist()
    write_detections(scans, model, tmp_path / "log.csv")
    assert read_detections(tmp_path / "log.csv", model).time.tolist() == scans.time.tolist()


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2025 10:00"], "ISO 8601"),
        (["10:00"], "ISO 8601"),
        (["2025-02-28", "2025-02-30"], "line 3: cannot read the time"),
        (["2025-12-20T00:00Z", "2025-12-20T00:01"], "line 3: some times have a zone"),
        (["1766188800000000"], "microseconds"),
        (["1.76619E+09"], "lost its last digits"),
    ],
)
def test_a_doubtful_time_is_refused(model, saved, times, message):
    with pytest.raises(InputError, match=message):
        read_detections(saved(log_at(*times)), model)


def test_a_date_in_float32_is_refused(model):
    time = np.float32([MIDNIGHT])
    with pytest.raises(InputError, match="float32"):
        read_detections(pd.DataFrame({"time": time, "sensor": "gps", "x": 1, "y": 2}), model)
    with pytest.raises(InputError, match="float32"):
        scans_from_arrays(model, [{"gps": []}], time)


def test_times_without_tracks_are_restored_too(model, saved):
    source = read_detections(saved(log_at("2025-12-20T00:00Z")), model.replace(crs=(63, 10))).source
    blank = pd.DataFrame({"time": [MIDNIGHT], "x": np.nan, "y": np.nan})
    assert read_tracks(source.restore(blank))["latitude"].isna().tolist() == [True]
    assert list(source.restore(blank[:0])) == ["time", "x", "y", "latitude", "longitude"]


def test_the_time_has_one_unit(model, saved):
    with pytest.raises(InputError, match="Drop one unit"):
        read_detections(saved(log_at(1).replace("time", "time (s)")), model, time_unit="ms")


def test_degrees_become_metres_about_the_models_origin(model, saved):
    log = saved("time,sensor,Lat,Lon\n0,gps,0.01,0\n1,gps,0,-0.01\n")
    scans = read_detections(log, model.replace(crs=(0, 0)))
    # At the equator a degree is 110,574 m of latitude and 111,319 m of longitude.
    np.testing.assert_allclose(scans.measurements[:, 0, 0], [[0, 1105.74], [-1113.19, 0]], atol=0.01)
    np.testing.assert_allclose(tracks_at(scans)[["latitude", "longitude"]], [[0.01, 0], [0, -0.01]], atol=1e-10)


def test_a_moving_sensor_can_give_its_place_in_degrees(model, saved):
    log = saved("time,sensor,bearing,sensor_latitude,sensor_longitude\n0,camera,1,0,9\n")
    scans = read_detections(log, model.replace(crs="EPSG:32632"))
    np.testing.assert_allclose(scans.pose[0, 2, :2], [500_000, 0], atol=1e-6)  # zone 32's false origin


@pytest.mark.parametrize(
    ("row", "crs", "message"),
    [
        ("gps,63.44,10.4", None, r"add crs = \{ latitude = 63.4400, longitude = 10.4000 \}"),
        ("gps,10.4,63.44", "EPSG:32632", "swapped"),
        ("gps,63.44,10.4", "EPSG:3857", "distorts distances"),
        ("gps,6326.4,1024.0", (63, 10), "decimal degrees"),
        ("gps,63.44,", (63, 10), "only one of latitude and longitude"),
        ("camera,63.44,10.4", (63, 10), "sensor_latitude"),
    ],
)
def test_a_doubtful_place_is_refused(model, saved, row, crs, message):
    with pytest.raises(InputError, match=message):
        read_detections(saved(f"time,sensor,latitude,longitude\n0,{row}\n"), model.replace(crs=crs))
