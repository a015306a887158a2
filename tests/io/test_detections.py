import numpy as np
import pandas as pd
import pytest

from jaxmember.errors import InputError, TrackingWarning
from jaxmember.io import limits
from jaxmember.io.detections import detections_table, read_detections, scans_from_arrays, write_detections
from jaxmember.models.angles import Angles
from jaxmember.models.sensor_kinds import CustomSensor

HEADER = "time,sensor,x,y,range,bearing\n"
MOVING = "time,sensor,range,bearing,sensor_x,sensor_y,sensor_heading\n"
LOG = HEADER + "5,camera,,,,0.5\n0,gps,3,4,,\n0.1,radar,,,70,-1\n0.1,gps,,,,\n0,gps,1,2,,\n"


def test_rows_become_scans(model, saved):
    scans = read_detections(saved(LOG), model)
    assert (scans.time.tolist(), scans.dt.tolist()) == ([0, 0.1, 5], [1, 0.1, 4.9])
    assert scans.looked.tolist() == [[True, False, False], [True, True, False], [False, False, True]]
    assert scans.mask.sum(-1).tolist() == [[2, 0, 0], [0, 1, 0], [0, 0, 1]]
    assert scans.measurements[0, 0].tolist() == [[1, 2], [3, 4], [0, 0], [0, 0]]
    assert scans.measurements[scans.mask][2:].tolist() == [[70, -1], [0.5, 0]]
    assert (scans.sensor_names, scans.pose, scans.source) == (("gps", "radar", "camera"), None, None)


def test_files_frames_and_lists_agree(model, saved, assert_same):
    scans = read_detections(saved(LOG), model)
    frame = pd.read_csv(saved(LOG))
    for variant in (
        frame,
        frame.set_index("time"),
        frame.convert_dtypes(),
        frame.astype({"sensor": "category"}),
    ):
        assert_same(read_detections(variant, model), scans)
    lists = [{"gps": [[3, 4], [1, 2]]}, [[], np.array([[70, -1]]), None], {"camera": [0.5]}]
    assert_same(scans_from_arrays(model, lists, [0, 0.1, 5]), scans)
    assert read_detections(lists, model).time.tolist() == [0, 1, 2]


def test_a_list_keeps_a_time_at_which_nothing_looked(model):
    assert scans_from_arrays(model, [{}, {"gps": []}]).looked.sum(-1).tolist() == [0, 1]


def random_log(seed):
    rng = np.random.default_rng(seed)
    time = 1766188800 + rng.integers(0, 30, 200) / 10
    sensor = rng.choice(["gps", "radar", "camera"], 200)
    seen = rng.random(200) < 0.8
    columns = {
        "x": (sensor == "gps", rng.integers(0, 2, 200) + 569000.05),  # ties, to be broken by y
        "y": (sensor == "gps", rng.normal(7034000, 50, 200)),
        "range": (sensor == "radar", rng.uniform(0, 900, 200)),
        "bearing": (sensor != "gps", rng.uniform(-3, 3, 200)),
    }
    log = pd.DataFrame({name: np.where(own & seen, values, np.nan) for name, (own, values) in columns.items()})
    pose = np.where(sensor == "radar", np.sin(time), np.nan)
    return log.assign(time=time, sensor=sensor, sensor_x=pose, sensor_y=2 * pose, sensor_heading=pose / 2)


@pytest.mark.parametrize("seed", range(3))
def test_row_order_changes_nothing(model, assert_same, seed):
    log = random_log(seed)
    assert_same(read_detections(log.sample(frac=1, random_state=seed), model), read_detections(log, model))


@pytest.mark.parametrize("name", ["log.csv", "log.csv.gz", "log.parquet"])
@pytest.mark.parametrize("angles", [Angles(), Angles("degrees", "compass")])
def test_scans_survive_a_file(tmp_path, model, changed, assert_same, name, angles):
    if name.endswith("parquet"):
        pytest.importorskip("pyarrow")
    scans, model = read_detections(random_log(0), model), changed("radar", file_angles=angles)
    write_detections(scans, model, tmp_path / name)
    assert_same(read_detections(tmp_path / name, model), scans, tolerance=0 if angles == Angles() else 1e-14)


def test_padding_is_never_written(model):
    scans = scans_from_arrays(model, [{"gps": [[1, 2], [3, 4]]}])
    table = detections_table(scans.replace(mask=scans.mask & [False, True, False, False]), model)
    assert table[["x", "y"]].to_numpy().tolist() == [[3, 4]]


def test_a_compass_bearing_adds_to_a_compass_heading(changed, saved):
    model = changed("radar", file_angles=Angles("degrees", "compass"))
    scans = read_detections(saved(MOVING + "0,radar,10,60,0,0,210\n"), model)
    direction = scans.measurements[0, 1, 0, 1] + scans.pose[0, 1, 6]
    np.testing.assert_allclose([np.cos(direction), np.sin(direction)], [-1, 0], atol=1e-12)  # due west


def test_radians_in_a_log_said_to_be_in_degrees_draw_a_warning(changed):
    log = pd.DataFrame({"time": range(60), "sensor": "camera", "bearing": np.linspace(-3, 3, 60)})
    with pytest.warns(TrackingWarning, match="radians"):
        read_detections(log, changed("camera", file_angles=Angles("degrees")))


def test_a_custom_sensor_has_its_own_columns(model, saved):
    sensor = CustomSensor(
        name="ear",
        function=lambda state, pose, parameters: state[:2],
        measures=("Lag", "phase"),
        angles=("phase",),
        noise_std=[1, 1],
        region={"Lag": (0, 9), "phase": (-3, 3)},
        detection_probability=1,
        clutter_rate=0,
    )
    scans = read_detections(saved("time,phase (deg),Lag\n0,270,2\n"), model.replace(sensors=[sensor]))
    np.testing.assert_allclose(scans.measurements[0, 0, 0], [2, -np.pi / 2])


def test_a_period_fills_in_empty_scans(changed, saved):
    rows = "0,camera,,,,\n0.1,gps,1,1,,\n0.201,camera,,,,\n0.5,gps,1,1,,\n0.65,camera,,,,\n"
    scans = read_detections(saved(HEADER + rows), changed("gps", period=0.1))
    assert scans.time.tolist() == [0, 0.1, 0.201, 0.3, 0.4, 0.5, 0.6, 0.65]
    assert scans.looked[:, 0].tolist() == [True] * 7 + [False]
    assert scans.mask.sum() == 2


def test_jitter_about_the_period_adds_no_scans(changed):
    time = 1766188800 + np.arange(200) + np.random.default_rng(0).uniform(-0.2, 0.2, 200)
    scans = scans_from_arrays(changed("gps", period=1), [{"gps": []}] * 200, time)
    assert scans.time.tolist() == time.tolist()


def test_a_filled_scan_lies_between_its_neighbours(changed, saved):
    log = saved(MOVING + "0,radar,9,0,0,10,3\n2,radar,,,4,20,-3\n")
    scans = read_detections(log, changed("radar", position=None, period=1))
    np.testing.assert_allclose(scans.pose[1, 1], [2, 15, 0, 0, 0, 0, np.pi])
    assert scans.pose_given[1, 1].tolist() == [True, True, False, False, False, False, True]
    assert not scans.pose_given[:, 0].any()


def test_a_carried_sensor_needs_a_place_only_when_it_looks(changed, saved):
    model = changed("radar", position=None)
    read_detections(saved(HEADER + "0,gps,1,1,,\n"), model).check_against(model)
    with pytest.raises(InputError, match=r"line 3: nothing says where sensor 'radar' is"):
        read_detections(saved(MOVING + "0,radar,9,0,0,0,\n1,radar,,,,,\n"), model)


def test_logs_that_overlap_draw_a_warning(model):
    with pytest.warns(TrackingWarning, match="repeat earlier ones"):
        read_detections(pd.concat([random_log(0), random_log(0)[:40]]), model)


@pytest.mark.parametrize("heading", ["Heading", "sensor_heading_true", "sensor_haeding"])
def test_a_misnamed_pose_column_draws_a_warning(model, saved, heading):
    with pytest.warns(TrackingWarning, match="If it is sensor_heading"):
        read_detections(saved(f"time,sensor,bearing,{heading}\n0,camera,1,2\n"), model)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "holds no scans"),
        ("", "is empty"),
        ("0,gps,1,2\n", "no header"),
        (HEADER + "\n0,rader,,,1,1\n", "line 3: the model has no sensor 'rader'. Did you mean 'radar'"),
        (HEADER + "0,,1,1,,\n", "line 2: the sensor is blank"),
        (HEADER + ",gps,1,1,,\n", "line 2: the time is blank"),
        (HEADER + "0,gps,1,,,\n1,gps,1,,,\n", r"line 2 \(and 1 more\): y is blank"),
        (HEADER + "0,gps,nan,1,,\n", "line 2: x is blank"),
        (HEADER + "0,gps,1,-inf,,\n", "line 2: y is '-inf'"),
        (HEADER + "0,camera,,,40,1\n", "line 2: range has a value, but sensor 'camera' measures bearing"),
        (HEADER + "0,camera,,,,1\n1,camera,,,,271\n", "line 3: .*look like degrees"),
        (HEADER + "1766188800100,gps,1,1,,\n", 'line 2: .*milliseconds.*time_unit="ms"'),
        ("time,sensor,range\n0,radar,1\n", "no column 'bearing'"),
        (MOVING + "0,radar,9,0,1,1,0\n0,radar,8,0,2,1,0\n", "line 3: sensor_x differs"),
        (MOVING + "0,radar,9,0,1,,0\n", "line 2: only one of sensor_x and sensor_y"),
        (MOVING + "0,radar,9,0,1,1,180\n", "line 2: sensor_heading .*look like degrees"),
    ],
)
def test_a_faulty_log_is_refused_by_line(model, saved, text, message):
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        read_detections(saved(text), model)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ([[[1, 2]]], "one array for each sensor"),
        ({"gsp": []}, "Did you mean 'gps'"),
        ({"gps": [1, 2]}, r"shape must be \[n, 2\]"),
        ({"gps": [[np.nan, np.nan]]}, "not finite"),
        ({"gps": [[1, 2], [3]]}, "plain numbers"),
        ({"camera": [90]}, "degrees"),
    ],
)
def test_a_faulty_list_is_refused(model, entry, message):
    with pytest.raises(InputError, match=rf"detections\[1\].*{message}"):
        scans_from_arrays(model, [{}, entry])


def test_a_small_log_cannot_ask_for_huge_arrays(model, changed, saved):
    def log(times):
        return pd.DataFrame({"time": times, "sensor": "camera", "bearing": np.linspace(0, 1, len(times))})

    with pytest.raises(InputError, match="20,001 detections of one sensor"):
        read_detections(log(np.zeros(limits.MAX_DETECTIONS + 1)), model)
    with pytest.raises(InputError, match="bytes for 50,000 scans"):
        read_detections(log(np.r_[np.zeros(10_000), np.arange(50_000)]), model)
    with pytest.raises(InputError, match="period of sensor 'camera'"):
        read_detections(log(np.arange(3000) * 900), changed("camera", period=0.1))


@pytest.mark.parametrize(("limit", "things"), [("FILE_BYTES", "bytes"), ("ROWS", "rows"), ("CELLS", "cells")])
def test_a_large_file_is_refused(model, saved, monkeypatch, limit, things):
    monkeypatch.setattr(limits, f"MAX_{limit}", 4)
    with pytest.raises(InputError, match=f"{things} is past the limit of 4"):
        read_detections(saved(LOG), model)
