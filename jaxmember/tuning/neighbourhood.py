"""The loss itself around a result: whether that is a minimum, and how well the logs determine it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmember.tuning.constraints import Vector
from jaxmember.tuning.descent import Descent, Point
from jaxmember.tuning.directions import Shares, scatter

MAX_MEASURED = 100
"""Each number costs two passes over the logs."""
VAGUE = 1.0
"""A spread beyond this, in the units of `Free`, leaves a number undetermined."""
_PROBE = 3.0
"""In standard errors: far enough that the loss rises well above the roughness which pruning and crowds give it."""
_BLOCKS = 12
"""Windows within this fraction of the logs of each other may be correlated."""


class Neighbourhood(NamedTuple):
    measured: Int[np.ndarray, " axes"]
    """Maps and other arrays are held at their fit, as is whatever exceeds `MAX_MEASURED`."""
    axes: Float[np.ndarray, "axes measured"]
    curvature: Float[np.ndarray, " axes"]
    shares: Shares
    lowest: Point
    """Of the centre and all the points that were tried."""

    def spreads(self) -> Vector:
        """Standard errors by the sandwich formula, with Newey and West's estimate of the gradient's variance.

        No axis is given less than its curvature alone would give it.
        """
        along = (self.shares - self.shares.mean(0))[:, self.measured] @ self.axes.T
        span = max(len(along) // _BLOCKS, 1)
        sums = np.array([np.convolve(column, np.ones(span)) for column in along.T]).reshape(len(self.axes), -1)
        meat = sums @ sums.T / span
        meat += np.diag(np.maximum(self.curvature - np.diag(meat), 0))
        bread = self.axes.T / self.curvature
        spreads = np.full(self.shares.shape[1], np.nan)
        spreads[self.measured] = np.sqrt(((bread @ meat) * bread).sum(1))
        return spreads


def measure_roughness(descent: Descent) -> tuple[float, float]:
    """The mean and the scatter of the loss at points so near the result that a smooth loss would not change.

    Pruning and close calls between associations make it jump, and a search ends at a lucky low point.
    """
    centre, diagonal = descent.here, (np.nan_to_num(descent.shares()) ** 2).sum(0)
    size = 0.1 * descent.moving / np.sqrt((diagonal + 100) * descent.moving.sum())
    nudges = size * np.random.default_rng(0).normal(size=(3, len(size)))
    losses = [point.loss for point in descent.judge_all(centre.vector + np.concatenate([nudges, -nudges]))]
    return float(np.median(losses)), float(np.std([*np.minimum(losses, 1e30), centre.loss]))


def explore(descent: Descent, level: float) -> Neighbourhood:
    """Try both ways along each principal axis of the fit, and then the lowest point of the parabolas through them.

    `level` is the loss at the centre, without its luck.
    """
    free, centre, shares = descent.free, descent.here, np.nan_to_num(descent.shares())
    inside = descent.moving & (centre.vector > free.floor)
    measured = np.flatnonzero(np.repeat(np.equal(free.sizes, 1), free.sizes) & inside)[:MAX_MEASURED]
    reach, (root, diagonal) = free.reach(centre.vector)[measured], scatter(shares[:, measured])
    prior = descent.prior_std**-2
    strengths, axes = np.linalg.eigh(np.outer(reach, reach) * (root.T @ root + np.diag(diagonal + prior)))
    axes, lengths = axes.T * reach, np.minimum(_PROBE / np.sqrt(strengths), 1.0)

    def at(offsets: Vector) -> Vector:
        vector = centre.vector.copy()
        vector[measured] += offsets @ axes
        return vector

    lowest, rises = centre, []
    for point in descent.judge_all(at(sign * offset) for offset in np.diag(lengths) for sign in (1, -1)):
        lowest = min(lowest, point, key=lambda one: one.loss)
        rises.append(min(point.loss - level, 1e12))
    ahead, behind = np.reshape(rises, (-1, 2)).T
    curvature = np.maximum((ahead + behind) / lengths**2, prior * (axes**2).sum(1))
    newton = np.clip((behind - ahead) / (2 * lengths) / curvature, -lengths, lengths)
    lowest = min(lowest, *descent.judge_all([at(newton), at(newton / 2)]), key=lambda one: one.loss)
    return Neighbourhood(measured, axes, curvature, shares, lowest)
