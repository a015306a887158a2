"""The rows that `--assignments` writes are all of the log's, as they were given."""

import json

import pytest

from jaxmember.io.logged_rows import logged_rows


def lines(*scans):
    return "".join(json.dumps({"time": k, "sensor": "gps", "found": found}) + "\n" for k, found in enumerate(scans))


def test_a_bad_detection_beside_a_sound_one_has_no_place(model, saved):
    sound = {"x": 1, "y": 2}
    log = saved(lines([sound], [{"x": None, "y": 7}, sound], [sound, [3, 4]]))
    table, scans, place = logged_rows(log, model, {"skip_bad_rows": True})
    assert table["y"].tolist() == [2, 7, 2, 2]
    assert (place >= 0).tolist() == [True, False, True, True]
    assert scans.mask.ravel()[place[place >= 0]].all()


def test_long_integers_beside_an_empty_scan_keep_their_digits(model, saved):
    stamps = [1735732800123456789, -1735732800123456790]
    table, _, _ = logged_rows(saved(lines(*([{"x": 1, "y": 2, "stamp": one}] for one in stamps), [])), model, {})
    assert table[["stamp"]].to_csv(index=False).split()[1:3] == list(map(str, stamps))


@pytest.mark.parametrize("named", [False, True])
def test_a_row_with_too_many_cells_is_kept(model, saved, named):
    log = saved("time,x,y,note\n0,1,2,a\n1,3,4,b,c\n2,5,,d\n3,7,8,e\n4,9,9,f\n5,1,1,g,h\n6,1,1,i\n")
    model = model.replace(sensors=model.sensors[:1])
    table, _, place = logged_rows({"gps": log} if named else log, model, {"skip_bad_rows": True})
    assert table["note"].tolist() == ["a", "b,c", "d", "e", "f", "g,h", "i"]
    assert table["time"][place < 0].tolist() == [1, 2, 5]
