"""IDF1 and MOTA, and the rules of MOTChallenge's evaluator, on cases that can be counted by hand."""

import json

import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.cli import main


def points(*rows):
    return pd.DataFrame(rows, columns=["time", "track", "x"]).assign(y=0)


@pytest.fixture
def scored(tmp_path):
    """Of boxes 100 wide, given as frame, id, left and the rest of the line."""

    def figures(result, truth, name="gt.txt"):
        for path, rows in (("result.txt", result), (name, truth)):
            (tmp_path / path).write_text("".join(f"{t},{who},{left},0,100,50,{rest}\n" for t, who, left, rest in rows))
        return jm.score(tmp_path / "result.txt", tmp_path / name, "hota").to_dict()

    return figures


FOUND, WALKING = "0.9,-1,-1,-1", "1,1,1"


def test_points_are_matched_within_the_cutoff():
    truth = points(*((time, "boat", 0) for time in range(8)))
    tracks = points((1, 1, 0), (2, 1, 0), (4, 1, 0), (5, 2, 0), (6, 2, 500), (7, 3, 0))
    assert jm.score(tracks, truth).accuracy == pytest.approx((2 * 3 / 14, 1 - (3 + 1 + 2) / 8, 3, 1, "distance"))
    assert jm.score(tracks, truth, "idf1", identity=False).value == pytest.approx(6 / 14)


def test_idf1_takes_the_best_assignment_and_not_the_greedy_one():
    truth = points(*((time, "a" if time < 5 else "b", 0) for time in range(7)))
    tracks = points(*((time, 2 if time < 2 else 1, 0) for time in range(7)))
    assert jm.score(tracks, truth, "idf1").value == pytest.approx(4 / 7)


def test_sizes_in_other_tables_count_only_for_the_metrics_of_boxes():
    truth, tracks = (points((0, 1, x)).assign(width=1, height=1) for x in (0, 5))
    assert (jm.score(tracks, truth).accuracy.mota, jm.score(tracks, truth, "mota").value) == (1, -1)


def test_boxes_match_from_an_overlap_of_a_half(scored):
    figures = scored([(1, 1, 33, FOUND), (2, 1, 34, FOUND)], [(1, 1, 0, WALKING), (2, 1, 0, WALKING)])
    assert [figures[key] for key in ("idf1", "mota", "misses", "matched_by")] == [0.5, 0, 1, "overlap"]


@pytest.mark.parametrize(
    ("rest", "name", "false_positives"),
    [
        ("0,7,1", "gt.txt", 0),
        ("1,12,1", "gt.txt", 0),
        ("0,1,1", "gt.txt", 1),
        ("1,3,1", "gt.txt", 1),
        ("0,6,1", "gt.txt", 1),
        ("0,6,1", "MOT20-01.txt", 0),
    ],
)
def test_a_box_on_a_distractor_counts_neither_way(scored, rest, name, false_positives):
    figures = scored([(1, 1, 0, FOUND), (1, 2, 500, FOUND)], [(1, 1, 0, WALKING), (1, 2, 500, rest)], name)
    assert (figures["misses"], figures["false_positives"]) == (0, false_positives)
    assert (figures["hota"] == 1) == (figures["ospa"] == 0) == (not false_positives)


def test_a_box_that_fits_a_target_better_than_a_distractor_stays(scored):
    assert scored([(1, 1, 5, FOUND)], [(1, 1, 0, WALKING), (1, 2, 20, "0,7,1")])["mota"] == 1


@pytest.mark.parametrize("end", ["1,1", "-1,-1,-1"])
def test_any_flag_but_zero_is_active_and_every_line_of_a_result_counts(scored, end):
    truth = [(1, who, 200 * who, f"{flag},{end}") for who, flag in enumerate([-1, 2, 1, 0])]
    figures = scored([(1, who, 200 * who, f"{who % 2},-1,-1,-1") for who in range(3)], truth)
    assert (figures["mota"], figures["idf1"]) == (1, 1)


def test_fragments_are_counted_as_trackeval_does(scored):
    """Target 1 leaves the truth in frame 2, which counts. Frame 4 has no result at all, which does not."""
    boxes = [(frame, who, 500 * who) for frame in range(1, 6) for who in (1, 2) if (frame, who) != (2, 1)]
    figures = scored([(*box, FOUND) for box in boxes if box[0] != 4], [(*box, WALKING) for box in boxes])
    assert (figures["fragmentations"], figures["id_switches"], figures["misses"]) == (1, 0, 2)


def test_a_pair_lasts_from_one_frame_to_the_next_but_not_over_a_miss(scored):
    truth = [(frame, 1, 0, WALKING) for frame in range(1, 5)]
    rivals = [(frame, who, left, FOUND) for frame in (2, 4) for who, left in ((1, 20), (2, 0))]
    assert scored([(1, 1, 0, FOUND), *rivals[:2]], truth)["id_switches"] == 0
    assert scored([(1, 1, 0, FOUND), (3, 1, 900, FOUND), *rivals[2:]], truth)["id_switches"] == 1


def test_the_command_counts_a_box_without_area_as_false(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gt.txt").write_text("1,1,0,0,9,9,1,1,1\n1,2,50,0,9,9,0,8,1\n")
    (tmp_path / "result.txt").write_text("1,1,0,0,9,9,0,-1,-1,-1\n1,2,50,0,9,9,1,-1,-1,-1\n1,3,0,0,-2,9,1,-1,-1,-1\n")
    with pytest.raises(SystemExit, match="0"):
        main(["score", "result.txt", "gt.txt", "--metric", "idf1", "--frame-rate", "7", "--json"])
    assert json.loads(capsys.readouterr().out)["idf1"] == pytest.approx(2 / 3)
