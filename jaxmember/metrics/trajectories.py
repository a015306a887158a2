"""Trajectory GOSPA, by the linear programme of García-Fernández, Rahmathullah and Svensson (2020)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from jaxmember.errors import InputError
from jaxmember.metrics.alignment import Targets

MAX_WEIGHTS = 1_000_000
"""Pairs times scans in one linear programme."""


class TrajectoryGospa(NamedTuple):
    """The parts are mean costs over time, to the power of the order: `tgospa ** order` is their sum."""

    tgospa: float
    """The mean of that order over time, so that it compares with `gospa`."""
    tgospa_total: float
    """The metric as published, which sums over time."""
    tgospa_localisation: float
    tgospa_missed: float
    tgospa_false: float
    tgospa_switches: float
    switch_cost: float


def trajectory_gospa(
    tracks: Targets, truth: Targets, cutoff: float, order: float, switch_cost: float
) -> tuple[TrajectoryGospa, Float[np.ndarray, " times"]]:
    """The totals, and the error at each time.

    Each pair of a track and a target has a weight from 0 to 1 at each time. Moving a unit of weight from one
    pair to another costs `switch_cost ** order`, and to add or remove one costs half of that.
    """
    near, times = _near_pairs(tracks, truth, cutoff, order), len(truth.rows)
    half_switch = (switch_cost / cutoff) ** order / 2  # in units of the cutoff, which suit the solver
    paired, localisation, moved = np.zeros((3, times))
    for _, group in near.groupby(_clusters(near)):
        weight, scans, change = _best_weights(group, half_switch)
        paired += np.bincount(group["scan"], weight, times)
        localisation += np.bincount(group["scan"], weight * group["cost"], times)
        moved[scans[1:]] += change
    missed, false = (np.maximum(side.counts - paired, 0) / 2 for side in (truth, tracks))
    parts = cutoff**order * np.array([localisation, missed, false, half_switch * moved])
    cost = parts.sum(0)
    totals = [cost.mean() ** (1 / order), cost.sum() ** (1 / order), *parts.mean(1), switch_cost]
    return TrajectoryGospa(*map(float, totals)), cost ** (1 / order)


def _near_pairs(tracks: Targets, truth: Targets, cutoff: float, order: float) -> pd.DataFrame:
    """Only these gain from being paired, so a pair that is never near needs no weights."""
    assert tracks.ids is not None and truth.ids is not None  # noqa: PT018
    found = [np.zeros((0, 4))]
    for scan, (ours, theirs) in enumerate(zip(tracks.rows, truth.rows, strict=True)):
        distance = cdist(tracks.points[ours], truth.points[theirs]) / cutoff
        track, target = np.nonzero(distance < 1)
        ids = tracks.ids[ours][track], truth.ids[theirs][target]
        found.append(np.column_stack([np.full(len(track), scan), *ids, distance[track, target] ** order]))
    table = pd.DataFrame(np.concatenate(found), columns=["scan", "track", "target", "cost"])
    return table.astype({"scan": int, "track": int, "target": int})


def _clusters(near: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    """Sets of tracks and targets that never come near another's, and so are solved apart."""
    track, target = 2 * near["track"].to_numpy(), 2 * near["target"].to_numpy() + 1
    size = max(track.max(initial=0), target.max(initial=0)) + 1
    graph = sparse.csr_array((np.ones(len(near)), (track, target)), shape=(size, size))
    return connected_components(graph, directed=False)[1][track]


def _best_weights(
    near: pd.DataFrame, half_switch: float
) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " scans"], Float[np.ndarray, " scans-1"]]:
    """Each row's weight, the scans that have rows, and how much weight changes between them.

    At the other scans nothing can be gained, so the weights stay as they were.
    """
    scans, step = np.unique(near["scan"], return_inverse=True)
    pairs, pair = np.unique(near[["track", "target"]].to_numpy(), axis=0, return_inverse=True)
    if len(pairs) == 1:
        return np.ones(len(near)), scans, np.zeros(len(scans) - 1)
    if len(pairs) * len(scans) > MAX_WEIGHTS:
        raise InputError(
            f"Trajectory GOSPA would have to weigh {len(pairs):,} pairs of a track and a target at {len(scans):,} "
            f"times. The limit is {MAX_WEIGHTS:,} in all: lower the cutoff, or score a shorter part."
        )
    gain = np.zeros((len(scans), len(pairs)))
    gain[step, pair.ravel()] = 1 - near["cost"].to_numpy()
    weights = _solve(gain, pairs, half_switch)
    return weights[step, pair.ravel()], scans, np.abs(np.diff(weights, axis=0)).sum(1)


def _solve(
    gain: Float[np.ndarray, "scans pairs"], pairs: Int[np.ndarray, "pairs 2"], half_switch: float
) -> Float[np.ndarray, "scans pairs"]:
    """The unknowns are the weights, then their rises and their falls from one scan to the next."""
    scans, size = gain.shape
    changes = (scans - 1) * size
    members = sparse.vstack([sparse.csr_array((np.ones(size), (pd.factorize(ids)[0], range(size)))) for ids in pairs.T])
    at_most_one: Any = sparse.kron(sparse.eye_array(scans), members, format="csr")
    at_most_one.resize(at_most_one.shape[0], gain.size + 2 * changes)
    difference = sparse.eye_array(changes, gain.size, k=size) - sparse.eye_array(changes, gain.size)
    balance: Any = sparse.hstack([difference, -sparse.eye_array(changes), sparse.eye_array(changes)])
    # No switch is worth more than all the gains, and a huge cost would spoil the solver's precision.
    costs = np.concatenate([-gain.ravel(), np.full(2 * changes, min(half_switch, gain.sum()))])
    solution = linprog(costs, at_most_one, np.ones(at_most_one.shape[0]), balance, np.zeros(changes))
    if solution.x is None or not solution.success:
        raise InputError(f"The linear programme of trajectory GOSPA was not solved: {solution.message}")
    return solution.x[: gain.size].reshape(gain.shape).round(12).clip(0, 1)
