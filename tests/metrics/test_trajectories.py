"""Trajectory GOSPA and HOTA, against plain loops. A side of a scene is a list of paths, each a dict of x by time."""

import collections
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import jaxmember as jm
from jaxmember.metrics import trajectories


def table(paths, **columns):
    rows = [(time, number, x, 0.0) for number, path in enumerate(paths) for time, x in path.items()]
    return pd.DataFrame(rows, columns=["time", "track", "x", "y"]).assign(**columns)


def scene(seed, tracks, targets, times):
    rng = np.random.default_rng(seed)
    return [
        [{t: rng.uniform(0, 14) for t in range(times) if rng.random() < 0.75} for _ in range(count)]
        for count in (tracks, targets)
    ]


def score(tracks, truth, metric, **options):
    """At every time, with a blank row for each so that none is taken for a gap in a table."""
    times = pd.DataFrame({"time": range(1 + max(time for path in tracks + truth for time in path))})
    return jm.score(*(pd.concat([table(side), times]) for side in (tracks, truth)), metric, **options)


def matchings(targets, tracks):
    """Each target's track, or None."""
    return list(dict.fromkeys(itertools.permutations([*range(tracks), *[None] * targets], targets)))


def pair_cost(track, target, time, cutoff, order):
    if time in track and time in target:
        return min(abs(track[time] - target[time]), cutoff) ** order
    return cutoff**order / 2 * ((time in track) + (time in target))


def by_enumeration(tracks, truth, times, cutoff, order, switch_cost):
    """The least cost over all sequences of whole assignments."""

    def at(time, matching):
        pairs = [({} if j is None else tracks[j], target) for j, target in zip(matching, truth, strict=True)]
        pairs += [(track, {}) for j, track in enumerate(tracks) if j not in matching]
        return sum(pair_cost(*pair, time, cutoff, order) for pair in pairs)

    def switches(before, after):
        return sum(0 if a == b else 0.5 if None in (a, b) else 1 for a, b in zip(before, after, strict=True))

    options = matchings(len(truth), len(tracks))
    best = {matching: at(0, matching) for matching in options}
    for time in range(1, times):
        best = {
            new: at(time, new) + min(best[old] + switch_cost**order * switches(old, new) for old in options)
            for new in options
        }
    return min(best.values()) ** (1 / order)


def by_the_whole_programme(tracks, truth, times, cutoff, order, switch_cost):
    """With a weight for every pair at every time, and a last row and column for the unassigned."""
    cost = np.array(
        [[[pair_cost(a, b, t, cutoff, order) for a in [*tracks, {}]] for b in [*truth, {}]] for t in range(times)]
    )
    weight = np.eye(cost.size).reshape(*cost.shape, -1)
    sums = np.concatenate([weight[:, :-1].sum(2), weight[:, :, :-1].sum(1)], axis=1).reshape(-1, cost.size)
    change = np.diff(weight[:, :-1, :-1], axis=0).reshape(-1, cost.size)
    bound = -np.eye(len(change))
    solution = linprog(
        np.r_[cost.ravel(), np.full(len(change), switch_cost**order / 2)],
        np.block([[change, bound], [-change, bound]]),
        np.zeros(2 * len(change)),
        np.pad(sums, [(0, 0), (0, len(change))]),
        np.ones(len(sums)),
    )
    return solution.fun ** (1 / order)


@pytest.mark.parametrize(("order", "switch_cost"), [(1, 1), (1, 6), (2, 3), (2, 30)])
@pytest.mark.parametrize("seed", range(8))
def test_trajectory_gospa_is_the_least_cost_of_any_sequence_of_assignments(seed, order, switch_cost):
    paths = scene(seed, 1 + seed % 3, 2, 5)
    result = score(*paths, "tgospa", cutoff=5, order=order, switch_cost=switch_cost)
    assert result.trajectory.tgospa_total == pytest.approx(by_enumeration(*paths, 5, 5, order, switch_cost))
    assert sum(result.trajectory[2:6]) == pytest.approx(result.value**order)
    assert (result.per_time["tgospa"] ** order).mean() == pytest.approx(result.value**order)


@pytest.mark.parametrize("seed", range(6))
def test_leaving_out_far_pairs_and_idle_times_does_not_change_the_programme(seed):
    paths, cutoff = scene(seed, 6, 5, 8), [0.3, 1, 4][seed % 3]
    result = score(*paths, "tgospa", cutoff=cutoff, switch_cost=cutoff / 2)
    assert result.trajectory.tgospa_total == pytest.approx(by_the_whole_programme(*paths, 8, cutoff, 1, cutoff / 2))
    assert score(*paths, "tgospa", cutoff=cutoff, switch_cost=0).value == pytest.approx(result.gospa)


def test_a_swap_costs_two_switches_and_a_gap_none():
    truth = [dict.fromkeys(range(6), 0), dict.fromkeys(range(6), 50)]
    swapped = [{t: 50 * (t >= 3) for t in range(6)}, {t: 50 * (t < 3) for t in range(6)}]
    assert score(swapped, truth, "tgospa", cutoff=10, switch_cost=3).trajectory == pytest.approx((1, 6, 0, 0, 0, 1, 3))
    holed = [{0: 0, 1: 0, 4: 0, 5: 0}, truth[1]]
    assert score(holed, truth, "tgospa", cutoff=6).trajectory == pytest.approx((1, 6, 0, 1, 0, 0, 6))


def test_no_tracks_score_worst_and_one_time_is_enough():
    assert score([], [{0: 0, 1: 0}], "tgospa", cutoff=6).value == 3
    assert score([], [{0: 0, 1: 0}], "hota").value == score([{0: 0}], [], "hota").value == 0
    assert score([{0: 1}, {0: 2}], [{0: 0}], "tgospa", cutoff=6).value == pytest.approx(4)


def hota_by_loops(tracks, truth, times, similar):
    alike = [
        {(i, j): similar(a[t], b[t]) for i, a in enumerate(truth) for j, b in enumerate(tracks) if t in a and t in b}
        for t in range(times)
    ]
    together = collections.Counter()
    for now in alike:
        for (i, j), value in now.items():
            together[i, j] += value and value / sum(other for (k, m), other in now.items() if k == i or m == j)

    def jaccard(pair, shared):
        return shared / (len(truth[pair[0]]) + len(tracks[pair[1]]) - shared)

    matched = []
    for now in alike:
        options = [[pair for pair in enumerate(one) if pair in now] for one in matchings(len(truth), len(tracks))]
        best = max(options, key=lambda pairs, now=now: sum(jaccard(p, together[p]) * now[p] for p in pairs))
        matched += [(pair, now[pair]) for pair in best]
    figures = []
    for threshold in np.arange(1, 20) / 20:
        hits = [match for match in matched if match[1] >= threshold]
        counts = collections.Counter(pair for pair, _ in hits)
        detection = len(hits) / (sum(map(len, tracks + truth)) - len(hits))
        association = np.mean([jaccard(pair, counts[pair]) for pair, _ in hits] or 0)
        localisation = np.mean([value for _, value in hits] or 1)
        figures.append([np.sqrt(detection * association), detection, association, localisation])
    return np.mean(figures, axis=0)


@pytest.mark.parametrize("seed", range(5))
def test_hota_follows_its_definition_for_points_and_for_boxes(seed):
    tracks, truth = scene(seed, 4, 3, 8)
    points = score(tracks, truth, "hota", cutoff=5).hota
    assert points == pytest.approx(
        (*hota_by_loops(tracks, truth, 8, lambda a, b: max(1 - abs(a - b) / 5, 0)), "distance")
    )

    def overlap(target, track):
        shared = 3 * max(min(target + 3.5, track + 2.5) - max(target - 3.5, track - 2.5), 0)
        return shared / (7 * 3 + 5 * 4 - shared)

    boxes = jm.score(table(tracks, width=5, height=4), table(truth, width=7, height=3), "hota").hota
    assert boxes == pytest.approx((*hota_by_loops(tracks, truth, 8, overlap), "overlap"))


def test_what_cannot_be_scored_is_refused(monkeypatch):
    tracks, truth = map(table, scene(0, 3, 3, 4))
    monkeypatch.setattr(trajectories, "MAX_WEIGHTS", 10)
    for ask, message in [
        (lambda: jm.score(tracks, truth, "tgospa"), "lower the cutoff"),
        (lambda: jm.score(tracks, truth.drop(columns="track"), "hota"), "track column in the truth"),
        (lambda: jm.score(tracks, truth, switch_cost=3), "belongs to the metric tgospa"),
        (lambda: jm.score(tracks, truth, "tgospa", switch_cost=-1), "switch_cost"),
        (lambda: jm.score(tracks.assign(width=0, height=1), truth.assign(width=1, height=1), "hota"), "Every box"),
        (lambda: jm.score(tracks, truth, times="tracks"), 'must be "truth"'),
        (lambda: jm.plot_error(jm.score(tracks, truth, "hota")), "no value at one time"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            ask()
