import json

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.cli import main
from jaxmember.errors import InputError, TrackingWarning
from jaxmember.io.detections import read_mot
from jaxmember.io.formats.mot_writer import write_mot

BOXES = "2,-1,10,20,10,40,0.9,-1,-1,-1\n2,-1,100,20,50,50,0.2,-1,-1,-1\n4,-1,12,20,14,44,0.8,-1,-1,-1\n"


@pytest.fixture
def camera(model):
    return model.replace(sensors=model.sensors[:1])


def test_every_frame_is_a_scan_of_centres(camera, saved):
    scans = read_mot(saved(BOXES), camera, frame_rate=10, min_confidence=0.5)
    assert scans.time.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert scans.looked.all()
    assert scans.mask.sum((1, 2)).tolist() == [0, 1, 0, 1]
    assert scans.measurements[scans.mask].tolist() == [[15, 40], [19, 42]]


def test_tracks_take_the_sizes_of_their_boxes(tmp_path, saved):
    rows = [(0.2, 0, 15, 40), (0.3, 0, 17, 41), (0.4, 0, 19, 42), (0.4, 8, 200, 50)]
    tracks = pd.DataFrame(rows, columns=["time", "track", "x", "y"]).assign(existence=0.75)
    write_mot(tracks, tmp_path / "out.txt", saved(BOXES), frame_rate=10)
    lines = np.loadtxt(tmp_path / "out.txt", delimiter=",")
    boxes = [[2, 1, 10, 20, 10, 40], [3, 1, 11, 20, 12, 42], [4, 1, 12, 20, 14, 44], [4, 2, 175, 25, 50, 50]]
    assert lines.tolist() == [[*box, 0.75, -1, -1, -1] for box in boxes]
    write_mot(tracks[:0], tmp_path / "out.txt", saved(BOXES))
    assert (tmp_path / "out.txt").read_text() == ""
    with pytest.raises(InputError, match="Check frame_rate"):
        write_mot(tracks, tmp_path / "out.txt", saved(BOXES))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0,-1,1,1,1,1,1", "from 1"),
        ("5,-1,1,1,0,1,1", "no area"),
        ("5,-1,1,1", "missing"),
        ("#DIV/0!,-1,1,1,1,1,1", "not a finite number"),
        ("1e12,-1,1,1,1,1,1", "limit"),
    ],
)
def test_a_faulty_box_is_refused(camera, saved, line, message):
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        read_mot(saved(BOXES + line), camera)


def walkers(ids=(-1, -1), end="0.9,-1,-1,-1"):
    corners = np.random.default_rng(0).normal([[100, 100], [500, 400]], 1, (40, 2, 2)) + np.arange(40)[:, None, None]
    return "".join(
        f"{frame},{track},{left:.1f},{top:.1f},40,90,{end}\n"
        for frame, pair in enumerate(corners, start=1)
        for track, (left, top) in zip(ids, pair, strict=True)
    )


QUOTED = '"' + BOXES.replace(",", '","').replace("\n", '",\n"')[:-1]


@pytest.mark.parametrize(
    "form", [BOXES, QUOTED, BOXES.replace(",-1,-1,-1", ""), BOXES.replace(",", " "), f"# MOT\n\n{BOXES}"]
)
def test_boxes_are_recognised_without_being_told(camera, saved, assert_same, form):
    options = {"frame_rate": 10, "min_confidence": 0.5}
    assert_same(jm.read_detections(saved(form), camera, **options), read_mot(saved(BOXES), camera, **options))


def test_a_table_without_its_header_is_not_taken_for_boxes(camera, saved):
    with pytest.raises(InputError, match="no header"):
        jm.read_detections(saved("1,2,10,20,10,40,0.9\n2,2,11,20,10,40,0.9\n"), camera)


def test_boxes_need_one_position_sensor(model, saved):
    with pytest.raises(InputError, match="need a model with one sensor"):
        jm.read_detections(saved(BOXES), model)


def test_the_confidence_is_the_score(camera, saved):
    scores = jm.Scores(range=(0, 1), target=(1, 3), clutter=(3, 1))
    scans = read_mot(saved(BOXES), camera.replace(sensors=[camera.sensors[0].replace(scores=scores)]))
    assert scans.measurements[scans.mask][:, 2].tolist() == [0.9, 0.2, 0.8]


def test_ground_truth_keeps_ids_and_empty_frames_but_not_the_boxes_to_ignore(saved):
    truth = jm.read_tracks(saved("1,7,0,0,10,20,1,1,0.5\n3,7,2,0,10,20,1,1,1\n1,8,50,0,10,20,0,7,1\n"), frame_rate=2)
    assert truth["time"].tolist() == [0.5, 1, 1.5]
    assert truth.dropna()[["track", "x", "y", "height"]].to_numpy().tolist() == [[7, 5, 10, 20], [7, 7, 10, 20]]
    assert "track" not in jm.read_tracks(saved(BOXES))


def test_a_faulty_box_can_be_skipped(camera, saved, assert_same):
    with pytest.warns(TrackingWarning, match=r"(?s)left out 1 row.*line 4: the box has no area"):
        scans = jm.read_detections(saved(BOXES + "3,-1,1,1,0,1,1,-1,-1,-1\n"), camera, skip_bad_rows=True)
    assert_same(scans, read_mot(saved(BOXES), camera))


def test_the_commands_take_boxes_from_first_guess_to_score(tmp_path, saved, capsys):
    def run(*words):
        with pytest.raises(SystemExit, match="0"):
            main(list(map(str, words)))
        return capsys.readouterr()

    boxes, truth = saved(walkers(), "det.txt"), saved(walkers((1, 2), "1,1,1"), "gt.txt")
    model, out = tmp_path / "model.toml", tmp_path / "out.txt"
    assert "--out tuned.toml --frame-rate 25.0" in run("init", boxes, "--out", model, "--frame-rate", 25).err
    assert "2 tracks" in run("track", boxes, "--model", model, "--out", out, "--frame-rate", 25, "--mot").err
    figures = json.loads(run("score", out, truth, "--cutoff", 20, "--json").out)
    assert figures["times"] == 40
    assert figures["ospa"] < 4


@pytest.mark.parametrize(
    "header",
    [
        "frame,id,bb_left,bb_top,bb_width,bb_height,conf,x,y,z",
        "<frame>, <id>, <bb_left>, <bb_top>, <bb_width>, <bb_height>, <conf>, <x>, <y>, <z>",
        "Camera 2\n\nFrameId,Id,X,Y,Width,Height,Confidence,ClassId,Visibility,Unused",
    ],
)
def test_a_header_above_the_boxes_is_passed_over(camera, saved, assert_same, header):
    assert_same(jm.read_detections(saved(f"{header}\n{BOXES}"), camera), read_mot(saved(BOXES), camera))


def test_a_header_that_names_other_fields_is_not_taken_for_boxes(camera, saved):
    with pytest.raises(InputError, match="no header that names"):
        jm.read_detections(saved("frame,id,left,top,right,bottom,conf,a,b,c\n" + BOXES), camera)
    own = jm.read_detections(saved("frame,id,x,y,w,h,conf,a,b,c\n" + BOXES), camera, columns={"time": "frame"})
    assert own.measurements[own.mask][0].tolist() == [10, 20]
