"""A second start for Gaussian birth sites: where tracks begin. A gradient cannot carry a site across the scene."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jaxmember.filters.base import Filter
from jaxmember.models.birth import DetectionBirth, GaussianBirth
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.tracking.logs.batch import track
from jaxmember.tracking.logs.smoothing import smooth

States = Float[np.ndarray, "tracks state"]

_MOST_CENTRES = 500
_SHORTEST = 5
"""Tracks with fewer rows may be clutter."""


def sites_where_tracks_begin(model: Model, logs: Sequence[Scans], filter: Filter) -> Model | None:
    """The model with its sites on the densest clusters of first positions, or None if there are too few tracks."""
    sites, space = model.gaussian_births, model.motion.dimensions
    first, variance = (
        np.concatenate(part) for part in zip(*(_beginnings(model, log, filter) for log in logs), strict=True)
    )
    if len(first) < len(sites):
        return None
    seconds = sum(float(np.sum(log.dt)) for log in logs)
    moved = list(model.births)
    free = [index for index, birth in enumerate(moved) if isinstance(birth, GaussianBirth)]
    for members in _clusters(first[:, :space], len(sites)):
        mean = np.median(first[members], axis=0)
        spread = np.sqrt(np.mean((first[members] - mean) ** 2, axis=0) + np.median(variance[members], axis=0))
        # Each cluster takes the nearest site, so that sites which were roughly right keep their order.
        index = min(free, key=lambda index: np.linalg.norm(moved[index].mean[:space] - mean[:space]))  # type: ignore[union-attr]
        free.remove(index)
        moved[index] = GaussianBirth(existence=min(len(members) / seconds, 0.5), mean=mean, std=spread + 1e-6)
    return model.replace(births=moved)


def _beginnings(model: Model, log: Scans, filter: Filter) -> tuple[States, States]:
    """Found with birth from detections too, where the sensors allow it, so that no site need be near."""
    sites, space = model.gaussian_births, model.motion.dimensions
    spread = np.max([np.hypot(site.mean, site.std) for site in sites], axis=0)
    anywhere = DetectionBirth(
        rate=sum(site.existence for site in sites) + 1 / np.sum(log.dt),
        velocity_std=spread[space : 2 * space],
        extra_std=spread[2 * space :] if len(spread) > 2 * space else None,
    )
    if model.detection_birth is None and any(anywhere.can_use(sensor, space) for sensor in model.sensors):
        model = model.replace(births=[anywhere])
    with warnings.catch_warnings(action="ignore"):  # this model is only a means
        tracks = smooth(model, track(model, log, filter, check=False))
    _, rows, counts = np.unique(tracks.track, return_index=True, return_counts=True)
    rows = rows[counts >= _SHORTEST]
    return tracks.mean[rows], np.diagonal(tracks.covariance[rows], axis1=1, axis2=2)


def _clusters(points: Float[np.ndarray, "tracks space"], count: int) -> list[np.ndarray]:
    """The indices of each cluster's members, the largest first.

    Each centre in turn is the point that most lowers the summed logarithm of the distances to a centre. Stray points,
    as from broken tracks, hardly sway that, and join no cluster.
    """
    distance = cdist(points[:: 1 + len(points) // _MOST_CENTRES], points)
    spacing = np.median(np.sort(distance, axis=1)[:, min(1, len(points) - 1)]) + 1e-9
    chosen = np.full((1, len(points)), np.inf)
    for _ in range(count):
        costs = np.log(np.minimum(distance, chosen.min(0)) + spacing).sum(1)
        chosen = np.vstack([chosen, distance[costs.argmin()]])
    owner, gap = chosen.argmin(0), chosen.min(0)
    groups = [np.flatnonzero(owner == index) for index in np.unique(owner)]
    return sorted((own[gap[own] <= 3 * np.median(gap[own])] for own in groups), key=len, reverse=True)
