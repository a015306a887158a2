import numpy as np
import pandas as pd
import pytest

from jaxmember.errors import InputError
from jaxmember.io.formats.mot import read_mot, write_mot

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
        ("1e12,-1,1,1,1,1,1", "limit"),
    ],
)
def test_a_faulty_box_is_refused(camera, saved, line, message):
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        read_mot(saved(BOXES + line), camera)
