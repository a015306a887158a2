"""Which way to step, and how far: L-BFGS on top of the curvature that the windows' gradients suggest."""

from __future__ import annotations

import collections
import dataclasses

import numpy as np
from jaxtyping import Float

from jaxmember.tuning.fitting.unconstrained import Vector

Shares = Float[np.ndarray, "windows free"]

_MEMORY = 6
_MOST_BLOCKS = 256
"""Of windows. A step solves a system of this size."""
_SHRINKAGE = 0.15
"""There are too few windows to trust their correlations fully."""


def scatter(shares: Shares) -> tuple[Shares, Vector]:
    """A and d such that A'A + diag(d) is the windows' scatter.

    Near a likelihood's peak that is also its curvature (Berndt, Hall, Hall and Hausman, 1974). It gives each number
    a step in keeping with how well the logs determine it at the present model.
    """
    centred = shares - shares.mean(0)
    centred = np.add.reduceat(centred, np.arange(0, len(centred), 1 + len(centred) // _MOST_BLOCKS))
    return centred * (1 - _SHRINKAGE) ** 0.5, _SHRINKAGE * (centred**2).sum(0)


@dataclasses.dataclass
class Directions:
    prior_curvature: float
    pairs: collections.deque[tuple[Vector, Vector]] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=_MEMORY)
    )

    def remember(self, step: Vector, gradient_change: Vector) -> None:
        self.pairs.append((step, gradient_change))

    def step(self, gradient: Vector, shares: Shares, reach: Vector, able: np.ndarray) -> Vector:
        """Only the numbers that are `able` move, and none further than its `reach`."""
        gradient, shares = gradient * able, shares * able
        pairs = [(moved * able, change * able) for moved, change in self.pairs]
        pairs = [(moved, change) for moved, change in pairs if moved @ change > 0]
        root, diagonal = scatter(shares)
        diagonal = diagonal + self.prior_curvature + np.abs(gradient) / reach
        inner = np.eye(len(root)) + (root / diagonal) @ root.T

        def solve(vector: Vector) -> Vector:  # by Woodbury's identity, as a network can have many weights
            return (vector - root.T @ np.linalg.solve(inner, root @ (vector / diagonal))) / diagonal

        step, weights = -gradient, []
        for moved, change in reversed(pairs):
            weights.append(moved @ step / (moved @ change))
            step = step - weights[-1] * change
        step = solve(step)
        if pairs:
            moved, change = pairs[-1]
            step *= np.clip(moved @ change / (change @ solve(change)), 0.3, 10)
        for (moved, change), weight in zip(pairs, reversed(weights), strict=True):
            step = step + (weight - change @ step / (moved @ change)) * moved
        bounded = np.clip(step, -reach, reach)
        if bounded @ gradient < 0.5 * (step @ gradient):
            return bounded
        return step / max(np.abs(step / reach).max(), 1)
