"""The loss itself around a result: whether that is a minimum, and how well the logs determine it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmember.tuning.fitting.descent import Descent, Point
from jaxmember.tuning.fitting.directions import Shares, scatter
from jaxmember.tuning.fitting.unconstrained import Vector

MAX_MEASURED = 100
"""Each number costs two passes over the logs."""
VAGUE = 1.0
"""A spread beyond this, in the units of `Unconstrained`, leaves a number undetermined."""
_PROBE = 3.0
"""In standard errors: far enough that the loss rises well above the jumps that pruning gives it."""
_FURTHER = 2.5
_BLOCKS = 12
"""Windows within this fraction of the logs of each other may be correlated."""


class Neighbourhood(NamedTuple):
    measured: Int[np.ndarray, " axes"]
    """Maps and other arrays are held at their fit, as is whatever exceeds `MAX_MEASURED`."""
    axes: Float[np.ndarray, "axes measured"]
    curvature: Float[np.ndarray, " axes"]
    shares: Shares
    noise: float
    """How far the loss strays from a smooth bowl, as it does in a crowd."""
    lowest: Point
    """Of the centre and all the points that were tried."""

    def spreads(self) -> Vector:
        """Standard errors by the sandwich formula, with Newey and West's estimate of the gradient's variance.

        No axis is given less than its curvature alone would give it.
        """
        spreads = np.full(self.shares.shape[1], np.nan)
        if not len(self.measured):
            return spreads
        along = (self.shares - self.shares.mean(0))[:, self.measured] @ self.axes.T
        span = max(len(along) // _BLOCKS, 1)
        sums = np.array([np.convolve(column, np.ones(span)) for column in along.T])
        meat = sums @ sums.T / span
        meat += np.diag(np.maximum(self.curvature - np.diag(meat), 0))
        # A search can end in any dip that is about that deep, and the rise to it is shared among the axes.
        meat += np.diag(self.curvature) * 4 * self.noise / len(self.axes)
        bread = self.axes.T / self.curvature
        spreads[self.measured] = np.sqrt(((bread @ meat) * bread).sum(1))
        return spreads


def jumpiness(descent: Descent) -> float:
    """The scatter of the loss at points so near the result that a smooth loss would not change."""
    centre, diagonal = descent.here, (np.nan_to_num(descent.shares()[0]) ** 2).sum(0)
    size = 0.1 * descent.moving / np.sqrt((diagonal + 100) * descent.moving.sum())
    nudges = size * np.random.default_rng(0).normal(size=(4, len(size)))
    losses = [point.loss for point in descent.evaluate_all(centre.vector + nudges)]
    return float(np.std([*np.minimum(losses, 1e30), centre.loss]))


def explore(descent: Descent) -> Neighbourhood | None:
    """Try both ways along each principal axis of the fit, and then the lowest point of the parabolas through them.

    Long logs are tried on their opening, whose curvature grows with the scans. None if too little effort is left.
    """
    free, (shares, inside), rough = descent.free, descent.shares(), descent.on_opening()
    shares, centre = np.nan_to_num(shares), rough.here
    share = rough.objective.training_scans / descent.objective.training_scans
    measured = np.flatnonzero(np.repeat(np.equal(free.sizes, 1), free.sizes) & inside)[:MAX_MEASURED]
    if not rough.affords(2 * len(measured)):
        return None
    reach, (root, diagonal) = free.reach(centre.vector)[measured], scatter(shares[:, measured])
    prior = descent.prior_std**-2
    strengths, axes = np.linalg.eigh(np.outer(reach, reach) * (root.T @ root + np.diag(diagonal + prior)))
    axes, near = axes.T * reach, np.minimum(_PROBE / np.sqrt(share * strengths), 1.0)
    lowest = centre

    def rises(offsets: Iterable[Vector]) -> Vector:
        nonlocal lowest
        found = []
        for point in rough.evaluate_all(centre.vector + _placed(one @ axes, measured, len(free)) for one in offsets):
            lowest = min(lowest, point, key=lambda one: one.loss)
            found.append(min(point.loss - centre.loss, 1e12))
        return np.array(found)

    def both_ways(lengths: Vector) -> tuple[Vector, Vector]:
        ahead, behind = rises(sign * offset for offset in np.diag(lengths) for sign in (1, -1)).reshape(-1, 2).T
        return ahead + behind, (ahead - behind) / (2 * lengths)

    bend, slope = both_ways(near)
    curvature = bend / near**2
    gradient = axes @ (np.nan_to_num(rough.shares()[0]).sum(0) + prior * centre.vector)[measured]
    # In a smooth bowl the two sides differ by what the gradient says.
    noise = 2**0.5 * 1.48 * float(np.median(np.abs(slope - gradient) * near)) if len(near) > 2 else 0.0
    if noise > 1:  # the centre is then a lucky dip, so it is left out of the curvature
        far = _FURTHER * near
        far_bend, slope = both_ways(far)
        curvature = (far_bend - bend) / (far**2 - near**2)
    # A bump can cancel a whole rise. The gradients' scatter then bounds the curvature, and the error stays finite.
    least = prior * (axes**2).sum(1)
    curvature = np.maximum(least + np.maximum(curvature - least, 0) / share, strengths / _BLOCKS)
    if rough is descent:
        newton = np.clip(-slope / curvature, -near, near)
        rises([newton, newton / 2])
    else:  # a lower loss over the opening says nothing against the fit to the whole
        lowest = descent.here
    return Neighbourhood(measured, axes, curvature, shares, noise * (noise > 1), lowest)


def _placed(values: Vector, entries: Int[np.ndarray, " measured"], size: int) -> Vector:
    return np.bincount(entries, values, size)
