"""The filter's components, reported or not, as the first candidates for trajectories."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logit

from jaxmember.densities.augmented import chance_real
from jaxmember.filters.base import Info, State
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.tracking.running.chunks import Chunk
from jaxmember.tracking.small_matrices import Numbers
from jaxmember.tracking.trajectories.paths import Gaussians, Indices, Paths, join, take
from jaxmember.tracking.trajectories.scene import Scene

_LEAST_PEAK = 0.1
"""A component whose existence never reaches this is no candidate."""
_SURE = 1 - 1e-7


class Unreported(NamedTuple):
    """What a filter knows besides its estimates."""

    existence: Float[Array, "*scans slots"]
    """As a target or as a false object."""
    undetected: Float[Array, "*scans sensors"]


class _Rows(NamedTuple):
    label: Indices
    scan: Indices
    existence: Numbers
    state: Gaussians
    modes: Float[np.ndarray, "rows modes"]


def observe(model: StackedModel, before: State, scan: Scans, after: State, info: Info) -> Unreported:
    undetected = before.nursery.wait(model.at(scan), scan).undetected.reshape(-1, model.sensor_count).sum(0)
    existence, real = info.estimates.existence, chance_real(model, after.components.belief)
    return Unreported(existence if real is None else existence / jnp.maximum(real, 1e-30), undetected)


class Candidates:
    """Takes a filter's output chunk by chunk, and forgets each component that died without promise."""

    def __init__(self) -> None:
        self.undetected: list[np.ndarray] = []
        self._scans = 0
        self._kept: list[_Rows] = []
        self._kept_labels = np.zeros(0, np.int32)
        self._waiting: list[_Rows] = []

    def take_in(self, chunk: Chunk, _: object) -> None:
        estimates: Any = chunk.info.estimates
        more = chunk.observed
        if not len(more.existence):
            return
        place = np.nonzero(np.asarray(more.existence) > 0)
        modes = getattr(estimates, "mode_probability", np.zeros((*more.existence.shape, 0)))[place]
        state = Gaussians(estimates.mean[place], estimates.covariance[place])
        rows = _Rows(estimates.label[place], place[0] + self._scans, np.asarray(more.existence)[place], state, modes)
        self._scans += len(more.existence)
        rows = join(*self._waiting, rows)
        living = rows.label[rows.scan == self._scans - 1]
        promising = np.union1d(self._kept_labels, rows.label[rows.existence >= _LEAST_PEAK])
        kept = np.isin(rows.label, promising)
        self._kept.append(take(rows, kept))
        self._kept_labels = np.intersect1d(promising, living)
        self._waiting = [take(rows, ~kept & np.isin(rows.label, living))]
        self.undetected.append(np.asarray(more.undetected))

    def paths(self, scene: Scene) -> Paths:
        rows = join(*self._kept)
        rows = take(rows, np.lexsort((-rows.existence, rows.scan, rows.label)))
        # Where components share a label, the strongest stands for them all.
        leads = (np.diff(rows.label, prepend=-1) != 0) | (np.diff(rows.scan, prepend=-1) != 0)
        rows = take(rows, leads)
        existence = np.minimum(rows.existence.astype(np.float64), _SURE)
        first = (np.diff(rows.label, prepend=-1) != 0) | (np.diff(rows.scan, prepend=-1) != 1)
        log_survival = scene.log_survival[rows.scan]
        predicted = np.where(first, 0.5, np.roll(existence, 1) * np.exp(log_survival))
        count, errors = len(first), len(scene.error_std)
        variance = np.diag(np.pad(scene.error_std**2, (scene.model.motion.state_size, 0)))
        return Paths(
            path=np.cumsum(first) - 1,
            scan=rows.scan,
            state=Gaussians(
                np.pad(rows.state.mean.astype(np.float64), [(0, 0), (0, errors)]),
                np.pad(rows.state.covariance, [(0, 0), (0, errors), (0, errors)]) + variance,
            ).sound(),
            modes=rows.modes if rows.modes.shape[1] else np.ones((count, 1)),
            classes=np.zeros((count, 0)),
            real=np.ones(count),
            log_evidence=logit(existence) - logit(np.maximum(predicted, 1e-300)),
            log_survival=log_survival,
            log_birth=np.where(first, 0.0, -np.inf),
            born=np.ones(count),
        )
