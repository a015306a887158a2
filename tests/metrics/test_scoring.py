import itertools
import json

import numpy as np
import pandas as pd
import pytest

from jaxmember.cli import main
from jaxmember.errors import InputError, TrackingWarning
from jaxmember.metrics.scoring import score


def table(*rows):
    """Rows of time, track and x, all at y = 0. A time alone has no targets."""
    return pd.DataFrame(
        [(*row, 0.0) if row[1:] else (*row, None, None, None) for row in rows],
        columns=["time", "track", "x", "y"],
    )


def test_every_time_of_either_table_counts():
    result = score(table((0, 1, 3), (2, 1, 0), (3,)), table((0, 1, 0), (1, 1, 0), (2, 1, 0), (2, 2, 50)), cutoff=10)
    assert result.per_time["ospa"].tolist() == [3, 10, 5, 0]
    assert result.value == 4.5


def test_gospa_of_order_two_is_a_root_mean_square():
    result = score(table((0, 1, 3), (1, 1, 90)), table((0, 1, 0), (1, 1, 0), (1, 2, 9)), "gospa", cutoff=10, order=2)
    summary = json.loads(json.dumps(result.to_dict()))
    assert result.value == summary["gospa"] == pytest.approx(np.sqrt((9 + 150) / 2))
    assert [summary[key] for key in ("metric", "cutoff", "order")] == ["gospa", 10, 2]
    assert [summary[key] for key in ("localisation", "missed", "false")] == [4.5, 50, 25]


def test_no_tracks_score_the_cutoff():
    result = score(table(), table((0, 1, 0), (0, 2, 5)), cutoff=7)
    assert (result.value, result.identity) == (7, (0, 0, 7))
    with pytest.raises(InputError, match="nothing to score"):
        score(table(), table())


def test_rounded_times_match_and_close_times_stay_apart():
    start = 1766188800
    truth = table((start, 1, 0), (start + 2e-5, 1, 10), (start + 1.23456, 1, 20))
    tracks = table((start, 1, 1), (start + 2e-5, 1, 12), (start + 1.235, 1, 23))
    assert score(tracks, truth).per_time["ospa"].tolist() == [1, 2, 3]
    assert score(tracks[::2], truth).per_time["ospa"].tolist() == [1, 100, 3]
    assert score(tracks, truth, times=[start + 1.2346]).value == 3


@pytest.mark.parametrize("times", [np.arange(20) + 0.5, np.arange(20) + 1e9, np.arange(0, 20, 5)])
def test_clocks_that_do_not_coincide_draw_a_warning(times):
    with pytest.warns(TrackingWarning, match="one clock"):
        score(table(*((t, 1, 0) for t in times)), table(*((t, 1, 0) for t in range(20))))


@pytest.mark.parametrize(
    ("kept", "ids"), [(np.s_[::2], True), (np.s_[::2], False), (np.s_[::5], True), (np.arange(21) % 3 != 1, True)]
)
def test_truth_sparser_than_the_tracks_is_noticed_and_can_set_the_times(kept, ids):
    tracks = table(*((time, 1, 4 * time) for time in range(21))).drop(columns=[] if ids else ["track"])
    with pytest.warns(TrackingWarning, match="sparser than the tracks.*--times truth"):
        assert score(tracks, tracks[kept]).value > 30
    assert score(tracks, tracks[kept], times="truth").value == 0


@pytest.mark.parametrize("ids", [True, False])
def test_false_tracks_in_a_spell_with_no_targets_draw_no_warning(ids):
    tracks = table(*((time, time // 10, 0) for time in range(30))).drop(columns=[] if ids else ["track"])
    assert score(tracks, tracks[tracks["time"] // 10 != 1]).value == pytest.approx(100 / 3)


def test_a_target_on_a_slower_clock_than_the_others_is_named():
    tracks = table(*((time, name, x) for time in range(30) for name, x in [("ferry", 0), ("tug", 500)]))
    with pytest.warns(TrackingWarning, match="1 target, such as 'tug', at only some"):
        score(tracks, tracks[(tracks["track"] == "ferry") | (tracks["time"] % 3 == 0)], times="truth")


@pytest.mark.parametrize(
    ("options", "printed"),
    [
        ("", "OSPA 1.000 (cutoff 100, order 1, 4 times)"),
        ("--metric tgospa --switch-cost 8", "localisation 1.000, missed 0.000, false 0.000, switches 2.000"),
        ("--metric hota", "HOTA 0.707"),
    ],
)
def test_the_command_line_scores_at_the_truths_times(tmp_path, monkeypatch, capsys, options, printed):
    monkeypatch.chdir(tmp_path)
    table(*((time, time // 4, 1) for time in range(8))).to_csv("tracks.csv", index=False)
    table(*((time, 1, 0) for time in range(0, 8, 2))).to_csv("truth.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(f"score tracks.csv truth.csv --times truth {options}".split())
    assert printed in capsys.readouterr().out


def test_height_counts_only_if_both_have_it():
    tracks, truth = table((0, 1, 3)).assign(z=4, vx=50), table((0, 1, 0)).assign(vx=0)
    assert (score(tracks, truth).value, score(tracks, truth.assign(z=0)).value) == (3, 5)


def test_degrees_and_dates_are_scored_in_metres_and_seconds():
    truth = pd.DataFrame({"time": ["2025-12-20T01:00:00+01:00"], "latitude": [0.0], "longitude": [180.0]})
    tracks = table((1766188800, 1, 999)).assign(latitude=0.0, longitude=-179.9999)
    assert score(tracks, truth).value == pytest.approx(11.1319, abs=1e-4)
    with pytest.raises(InputError, match="Give the model a crs"):
        score(table((1766188800, 1, 0)), truth)


def test_switches_and_fragments_are_counted():
    truth = table(*((time, "boat", 0) for time in range(8)))
    tracks = table((1, 1, 0), (2, 1, 0), (4, 1, 0), (5, 2, 0), (6, 2, 500), (7, 3, 0))
    assert score(tracks, truth).identity[:2] == (2, 2)
    assert score(tracks, truth.drop(columns="track")).identity is None


def test_a_near_pass_is_no_switch_but_a_swap_is_two():
    truth = table((0, 1, -20), (0, 2, 20), (1, 1, -1), (1, 2, 1), (2, 1, -20), (2, 2, 20))
    assert score(truth.assign(x=[-20, 20, 1, -1, -20, 20]), truth, cutoff=10).identity.id_switches == 0
    assert score(truth.assign(x=[-20, 20, 1, -1, 20, -20]), truth, cutoff=10).identity.id_switches == 2


@pytest.mark.parametrize("order", [1, 2])
def test_ospa2_follows_its_definition(order):
    rng, cutoff = np.random.default_rng(order), 6
    paths = [[{t: rng.normal(3 * i, 2) for t in range(12) if rng.random() < 0.7} for i in range(n)] for n in (4, 3)]

    def apart(a, b):
        costs = [min(abs(a[t] - b[t]), cutoff) if t in a and t in b else cutoff for t in a.keys() | b.keys()]
        return np.mean(np.power(costs, order))

    least = min(sum(map(apart, chosen, paths[1])) for chosen in itertools.permutations(paths[0], 3))
    tracks, truth = (table(*((t, i, x) for i, path in enumerate(side) for t, x in path.items())) for side in paths)
    expected = ((least + cutoff**order) / 4) ** (1 / order)
    assert score(tracks, truth, cutoff=cutoff, order=order).identity.ospa2 == pytest.approx(expected)
