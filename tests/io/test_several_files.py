import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.cli import main
from jaxmember.io.detections import read_logs
from jaxmember.io.survey import survey

TIME = np.arange(6.0)
PARTS = {
    "gps": pd.DataFrame({"time": TIME, "x": TIME, "y": 2.0}),
    "radar": pd.DataFrame({"time": TIME + 0.5, "range": 9 + TIME, "bearing": 0.5}),
    "camera": pd.DataFrame({"time": TIME, "bearing": TIME / 9}),
}
JOINED = pd.concat([part.assign(sensor=name) for name, part in PARTS.items()], ignore_index=True)


@pytest.fixture
def files(tmp_path):
    def save(pattern):
        paths = [tmp_path / pattern.format(name=name, number=number) for number, name in enumerate(PARTS)]
        for path, part in zip(paths, PARTS.values(), strict=True):
            path.parent.mkdir(exist_ok=True)
            part.to_csv(path, index=False)
        return paths

    return save


@pytest.mark.parametrize("pattern", ["{name}.csv", "run3_{name}.csv.gz", "{name}/log.csv", "{number}.csv"])
def test_a_file_for_each_sensor_gives_the_joined_log(model, files, assert_same, pattern):
    assert_same(jm.read_detections(files(pattern), model), jm.read_detections(JOINED, model))


def test_tables_may_come_by_name_in_turn_and_with_their_own_headings(model, assert_same):
    whole = jm.read_detections(JOINED, model)
    assert_same(jm.read_detections([JOINED[JOINED["time"] > 2], JOINED[JOINED["time"] <= 2]], model), whole)
    renamed = PARTS | {"radar": PARTS["radar"].rename(columns={"range": "Distance"})}
    assert_same(jm.read_detections(renamed, model, columns={"range": "Distance"}), whole)


def test_sensors_of_one_kind_are_told_apart_by_name_alone(model, saved):
    twins = model.replace(sensors=[model.sensors[2].replace(name=name) for name in ("cam", "cam_2")])
    paths = [saved(f"time,bearing\n0,{value}\n", name) for value, name in [(2, "Cam 2.csv"), (1, "cam.csv")]]
    assert jm.read_detections(paths, twins).measurements[0, :, 0, 0].tolist() == [1, 2]
    with pytest.raises(jm.InputError, match=r"Give it as cam=.*left\.csv"):
        jm.read_detections([paths[0], saved("time,bearing\n0,1\n", "left.csv")], twins)


def test_a_fault_is_named_in_its_own_file(model, files):
    paths = files("{name}.csv")
    paths[1].write_text("time,range,bearing,sensor_x,sensor_y\n0,1,1,0,0\n0,2,1,5,0\n5,1,1,0,0\n")
    with pytest.raises(jm.InputError, match=r"^[^,]*radar\.csv, line 3: sensor_x differs"):
        jm.read_detections(paths, model)


def test_files_that_are_not_one_log_draw_a_warning(model):
    with pytest.warns(jm.TrackingWarning, match="on one clock"):
        jm.read_detections(PARTS | {"radar": PARTS["radar"].assign(time=TIME + 1.7e9)}, model)
    with pytest.warns(jm.TrackingWarning, match="same sensor at the same times"):
        jm.read_detections([JOINED, JOINED], model)
    dated = {"gps": PARTS["gps"].assign(time="2025-12-20T10:00Z"), "camera": PARTS["camera"].assign(time="2025-12-20")}
    with pytest.raises(jm.InputError, match="only one gives the zone"):
        jm.read_detections(dated, model)


@pytest.mark.parametrize("pattern", ["{name}.csv", "{name}/log.csv"])
def test_without_a_model_the_sensors_take_the_files_names(files, pattern):
    outline, scans = survey(files(pattern), {"radar": (0, 0), "camera": (5, 5)}, False)
    assert {sensor.name: sensor.columns for sensor in outline.sensors} == {n: tuple(p)[1:] for n, p in PARTS.items()}
    assert scans.mask.sum() == len(JOINED)


def test_files_are_separate_logs_when_their_sensors_recur(model, files):
    def sizes(sources, **options):
        return [int(scans.mask.sum()) for scans in read_logs(sources, model, **options)]

    first, second = files("a_{name}.csv"), files("b_{name}.csv")
    assert sizes(first) == [18]
    assert sizes([*first, *second]) == sizes([JOINED, JOINED]) == [18, 18]
    assert sizes([JOINED, JOINED[:6], JOINED[6:12]]) == [18, 6, 6]
    assert sizes([JOINED[:6], JOINED[6:]], separate=True) == [6, 12]
    with pytest.raises(jm.InputError, match="files of one log after each other"):
        sizes(sorted([*first, *second], key=lambda path: path.name[2:]))


def test_the_command_line_names_a_files_sensor_and_never_writes_over_it(model, files, tmp_path, capsys):
    paths = files("{number}.csv")
    jm.save_model(model, tmp_path / "model.toml")
    words = ["track", str(paths[0]), f"radar={paths[2]}", "--model", str(tmp_path / "model.toml"), "--out"]
    for out, message in [(paths[2], "is also an input"), (tmp_path / "t.csv", "sensor 'radar' measures range")]:
        with pytest.raises(SystemExit, match="1"):
            main([*words, str(out)])
        assert message in capsys.readouterr().err
