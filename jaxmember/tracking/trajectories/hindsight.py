"""What the later scans of a path say about its state at each row."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmember.compilation import host_program
from jaxmember.models.modes import switching_matrix
from jaxmember.models.motion import Motion
from jaxmember.tracking.blocks import blockwise, in_blocks
from jaxmember.tracking.logs.smoothing import Steps, backwards, smooth_rows, steps_of
from jaxmember.tracking.small_matrices import Matrices, Numbers, times, transformed
from jaxmember.tracking.trajectories.likelihood import Likelihood
from jaxmember.tracking.trajectories.paths import Gaussians, Paths
from jaxmember.tracking.trajectories.scene import Scene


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
        steps = steps._replace(moved=scene.shifted(steps.moved, paths.scan, paths.scan + 1))
        mean, covariance, gain = smooth_rows(*paths.state, steps, layers, goes_on)
        return cls(Gaussians(mean, covariance), modes, steps, gain)

    def predicted(self, paths: Paths, starts: Gaussians) -> Gaussians:
        """Each row's state given the rows before it. `starts` is by path."""
        moved, jacobian, noise = self.steps
        spread = blockwise(transformed)(paths.state.covariance, jacobian) + noise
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
        revised = times(joint / joint.sum(1, keepdims=True), modes[rows + 1])
        modes[rows] += goes_on[rows, None] * (revised - modes[rows])
    return modes


@host_program()
def _switching(motion: Motion, dt: Float[Array, " scans"]) -> Float[Array, "scans before after"]:
    return jax.vmap(switching_matrix, (None, 0))(motion, dt)
