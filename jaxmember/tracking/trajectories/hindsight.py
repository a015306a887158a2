"""What the later scans of a path say about its state at each row."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmember.models.modes import switching_matrix
from jaxmember.models.motion import Motion
from jaxmember.tracking.smoothing import Matrices, Steps, Vectors, backwards, in_blocks, smooth_rows, steps_of
from jaxmember.tracking.trajectories.paths import Gaussians, Numbers, Paths
from jaxmember.tracking.trajectories.scene import Scene

# Of a variance after the later scans over that before. Ambiguous detections can raise it, which no likelihood does.
_RATIOS = 1e-8, 0.9999
# A mean that moves while the variance stays would take a measurement far away, which would favour any state near it.
_FARTHEST = 2.0


class Likelihood(NamedTuple):
    """exp(-|root (x - centre) - target|^2 / 2): a measurement of the state x with unit noise."""

    root: Matrices
    target: Vectors
    centre: Vectors

    @classmethod
    def between(cls, prior: Gaussians, posterior: Gaussians) -> Likelihood:
        """The one that turns the prior into the posterior."""
        whitener = np.linalg.inv(_cholesky(prior.covariance))
        ratio, axes = np.linalg.eigh(whitener @ posterior.covariance @ whitener.mT)
        whitener = axes.mT @ whitener
        shift = _times(whitener, posterior.mean - prior.mean)
        slope = np.maximum(np.sqrt(1 / np.clip(ratio, *_RATIOS) - 1), np.abs(shift) / _FARTHEST)
        return cls(slope[..., None] * whitener, shift / slope, posterior.mean)

    def before(self, steps: Steps, start: Vectors, centre: Vectors) -> Likelihood:
        """Of the state one step earlier. The steps were taken from `start`."""
        moved = steps.moved + _times(steps.jacobian, centre - start)
        whitener, _, residual = self._against(Gaussians(moved, steps.noise))
        return Likelihood(whitener @ self.root @ steps.jacobian, residual, centre)

    def log_mean(self, prior: Gaussians) -> Numbers:
        """The logarithm of its mean under the prior."""
        _, half_log_determinant, residual = self._against(prior)
        return -half_log_determinant - (residual**2).sum(-1) / 2

    def _against(self, prior: Gaussians) -> tuple[Matrices, Numbers, Vectors]:
        lower = _cholesky(np.eye(self.root.shape[-1]) + self.root @ prior.covariance @ self.root.mT)
        whitener = np.linalg.inv(lower)
        residual = _times(whitener, self.target - _times(self.root, prior.mean - self.centre))
        return whitener, np.log(np.diagonal(lower, axis1=-2, axis2=-1)).sum(-1), residual


class Hindsight(NamedTuple):
    smoothed: Gaussians
    modes: Float[np.ndarray, "rows modes"]
    steps: Steps
    """From each row to the next."""
    gain: Matrices

    @classmethod
    def of(cls, scene: Scene, paths: Paths, goes_on: Numbers) -> Hindsight:
        layers = backwards(paths.path)
        dt = np.append(scene.dt, 0.0)[paths.scan + 1]
        modes = _smooth_modes(scene, paths, goes_on, layers)
        next_modes = np.where(paths.last[:, None], modes, np.roll(modes, -1, axis=0))
        steps = steps_of(scene.model, *paths.state, dt, next_modes)
        mean, covariance, gain = smooth_rows(*paths.state, steps, layers, goes_on)
        return cls(Gaussians(mean, covariance), modes, steps, gain)

    def predicted(self, paths: Paths, starts: Gaussians) -> Gaussians:
        """Each row's state given the rows before it. `starts` is by path."""
        moved, jacobian, noise = self.steps
        spread = jacobian @ paths.state.covariance @ jacobian.mT + noise
        predicted = Gaussians(np.roll(moved, 1, axis=0), np.roll(spread, 1, axis=0))
        for leaf, start in zip(predicted, starts, strict=True):
            leaf[paths.first] = start[paths.path[paths.first]]
        return predicted

    def later(self, paths: Paths, from_now_on: Likelihood) -> Likelihood:
        """The likelihood of the scans after each row, from that of the row's own and those."""
        following = Likelihood(*(np.roll(leaf, -1, axis=0) for leaf in from_now_on))
        following.root[paths.last] = 0.0
        return following.before(self.steps, paths.state.mean, self.smoothed.mean)


def _smooth_modes(
    scene: Scene, paths: Paths, goes_on: Numbers, layers: list[np.ndarray]
) -> Float[np.ndarray, "rows modes"]:
    """Kim's (1994) backward pass."""
    modes = paths.modes.astype(np.float64)
    if modes.shape[1] == 1:
        return modes
    switching = in_blocks(_switching, scene.model.motion, scene.dt)
    for rows in layers:
        joint = modes[rows, :, None] * switching[paths.scan[rows + 1]] + 1e-30
        revised = _times(joint / joint.sum(1, keepdims=True), modes[rows + 1])
        modes[rows] += goes_on[rows, None] * (revised - modes[rows])
    return modes


@jax.jit
def _switching(motion: Motion, dt: Float[Array, " scans"]) -> Float[Array, "scans before after"]:
    return jax.vmap(switching_matrix, (None, 0))(motion, dt)


def _times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _cholesky(matrices: Matrices) -> Matrices:
    """With a floor on the pivots, since a covariance that was held in float32 can be just short of positive."""
    lower = np.zeros_like(matrices)
    for j in range(matrices.shape[-1]):
        column = matrices[..., j:, j] - _times(lower[..., j:, :j], lower[..., j, :j])
        floor = 1e-7 * np.abs(matrices[..., j, j, None]) + 1e-30
        lower[..., j:, j] = np.where(column[..., :1] > floor, column, 0.0) / np.sqrt(np.maximum(column[..., :1], floor))
        lower[..., j, j] = np.sqrt(np.maximum(column[..., 0], floor[..., 0]))
    return lower
