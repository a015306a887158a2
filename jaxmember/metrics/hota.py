"""HOTA (Luiten et al. 2021), with the matching of MOTChallenge's evaluator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxmember.metrics.alignment import Targets, are_boxes
from jaxmember.metrics.boxes import overlaps
from jaxmember.metrics.sets import check_pairs

_THRESHOLDS = np.arange(1, 20) / 20 - 1e-12
"""A pair is a hit if it is so similar, whatever the rounding."""


class Hota(NamedTuple):
    """Each figure is a mean over the thresholds of similarity, from 0 to 1. Higher is better."""

    hota: float
    detection_accuracy: float
    association_accuracy: float
    localisation_accuracy: float
    similarity: str
    """For boxes "overlap", the intersection over the union. For points "distance": 1 - distance / cutoff."""


def hota(tracks: Targets, truth: Targets, cutoff: float) -> Hota:
    assert tracks.ids is not None and truth.ids is not None  # noqa: PT018
    shape = truth.ids.max(initial=-1) + 1, tracks.ids.max(initial=-1) + 1
    check_pairs(*shape[::-1])
    boxes = are_boxes(tracks, truth)

    # How well two ids go together over the whole run decides between rival pairs at one time.
    target_life, track_life, together = np.zeros(shape[0]), np.zeros(shape[1]), np.zeros(shape)
    for target, track, similarity in _scans(tracks, truth, cutoff):
        target_life[target] += 1
        track_life[track] += 1
        rivals = similarity.sum(0) + similarity.sum(1, keepdims=True) - similarity
        together[np.ix_(target, track)] += similarity / np.maximum(rivals, 1e-300)
    lives = target_life[:, None] + track_life
    alignment = together / np.maximum(lives - together, 1)

    matches = [(np.zeros(0, int), np.zeros(0))]
    for target, track, similarity in _scans(tracks, truth, cutoff):
        row, column = linear_sum_assignment(-alignment[np.ix_(target, track)] * similarity)
        matches.append((target[row] * shape[1] + track[column], similarity[row, column]))
    pair, closeness = map(np.concatenate, zip(*matches, strict=True))

    figures = []
    for hit in closeness >= _THRESHOLDS[:, None]:
        pairs, hits = np.unique(pair[hit], return_counts=True)
        detection = hit.sum() / max(target_life.sum() + track_life.sum() - hit.sum(), 1)
        association = (hits * hits / (lives.flat[pairs] - hits)).sum() / max(hit.sum(), 1)
        localisation = closeness[hit].mean() if hit.any() else 1.0
        figures.append([np.sqrt(detection * association), detection, association, localisation])
    overall, detection, association, localisation = np.mean(figures, axis=0).tolist()
    return Hota(overall, detection, association, localisation, "overlap" if boxes else "distance")


def _scans(
    tracks: Targets, truth: Targets, cutoff: float
) -> Iterator[tuple[Int[np.ndarray, " m"], Int[np.ndarray, " n"], Float[np.ndarray, "m n"]]]:
    """The targets' ids, the tracks' ids and their similarities."""
    assert tracks.ids is not None and truth.ids is not None  # noqa: PT018
    for ours, theirs in zip(tracks.rows, truth.rows, strict=True):
        if tracks.sizes is None or truth.sizes is None:
            similarity = np.maximum(1 - cdist(truth.points[theirs], tracks.points[ours]) / cutoff, 0)
        else:
            similarity = overlaps(truth.boxes(theirs), tracks.boxes(ours))
        yield truth.ids[theirs], tracks.ids[ours], similarity
