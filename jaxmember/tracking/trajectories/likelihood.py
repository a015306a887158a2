"""What some scans say about a state, apart from any prior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmember.tracking.blocks import blockwise
from jaxmember.tracking.logs.smoothing import Steps
from jaxmember.tracking.small_matrices import (
    Matrices,
    Numbers,
    Vectors,
    plus_identity,
    product,
    times,
    transformed,
    whitening,
)
from jaxmember.tracking.trajectories.paths import Gaussians

# Of the likelihood's precision over the prior's. Ambiguous detections can make it negative, which no likelihood does.
_LEAST_PRECISION, _MOST_PRECISION = 1e-4, 1e8
# A mean that moves while the variance stays would take a measurement far away, which would favour any state near it.
_FARTHEST = 2.0
_WORST_OWN_FIT = 16.0


class Likelihood(NamedTuple):
    """exp(-|root (x - centre) - target|^2 / 2): a measurement of the state x with unit noise."""

    root: Matrices
    target: Vectors
    centre: Vectors

    @staticmethod
    @blockwise
    def between(prior: Gaussians, posterior: Gaussians) -> Likelihood:
        """The one that turns the prior into the posterior."""
        whitener, _ = whitening(prior.covariance)
        shift, left = times(whitener, posterior.mean - prior.mean), transformed(posterior.covariance, whitener)
        root, _ = whitening(left, floor=1e-13)
        precision = plus_identity(product(root.mT, root), -1.0)
        inverse, _ = whitening(precision, floor=1e-13)
        root, target = product(inverse, precision), times(inverse, shift)
        # These sums bound what the limits apply to, and spare most rows a search for their axes.
        doubtful = (
            (np.einsum("nij,nij->n", inverse, inverse) > 1 / _LEAST_PRECISION)
            | (np.einsum("nii->n", precision) > _MOST_PRECISION)
            | ((target**2).sum(1) > _FARTHEST**2)
        )
        root[doubtful], target[doubtful] = _within_limits(left[doubtful], shift[doubtful])
        return Likelihood(product(root, whitener), target, posterior.mean)

    @blockwise
    def before(self, steps: Steps, start: Vectors, centre: Vectors) -> Likelihood:
        """Of the state one step earlier. The steps were taken from `start`."""
        moved = steps.moved + times(steps.jacobian, centre - start)
        whitener, _, residual = self._against(Gaussians(moved, steps.noise))
        return Likelihood(product(whitener, self.root, steps.jacobian), residual, centre)

    @blockwise
    def log_mean(self, prior: Gaussians) -> Numbers:
        """The logarithm of its mean under the prior."""
        _, half_log_determinant, residual = self._against(prior)
        return -half_log_determinant - (residual**2).sum(-1) / 2

    @blockwise
    def own_log_mean(self, prior: Gaussians) -> Numbers:
        """`log_mean`, under the prior that this path itself had.

        One Gaussian cannot show the outlier or the change of mode that made a wide miss cheap, so the miss is capped.
        """
        _, half_log_determinant, residual = self._against(prior)
        return -half_log_determinant - np.minimum((residual**2).sum(-1), _WORST_OWN_FIT) / 2

    def _against(self, prior: Gaussians) -> tuple[Matrices, Numbers, Vectors]:
        whitener, half_log_determinant = whitening(plus_identity(transformed(prior.covariance, self.root)))
        return whitener, half_log_determinant, times(whitener, self.target - times(self.root, prior.mean - self.centre))


def _within_limits(covariance: Matrices, mean: Vectors) -> tuple[Matrices, Vectors]:
    """The root and the target that lead from a unit Gaussian to this one, as far as the limits allow on each axis."""
    variance, axes = np.linalg.eigh(covariance)
    precision = np.maximum(1 / np.maximum(variance, 1 / _MOST_PRECISION) - 1, _LEAST_PRECISION)
    shift = times(axes.mT, mean)
    slope = np.maximum(np.sqrt(precision), np.abs(shift) / _FARTHEST)
    return slope[..., None] * axes.mT, shift / slope
