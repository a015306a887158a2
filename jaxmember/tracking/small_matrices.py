"""Algebra on a small matrix for each of many rows, on the host and in float64.

NumPy would call a library for each matrix. With the rows next to each other in memory, and in blocks that fit the
cache, plain loops over the entries are several times faster.
"""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Float

from jaxmember.tracking.blocks import SMALL

Numbers = Float[np.ndarray, " rows"]
Vectors = Float[np.ndarray, "rows state"]
Matrices = Float[np.ndarray, "rows state state"]


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return np.einsum("nij,nj->ni", matrices, vectors)


def product(*factors: Matrices) -> Matrices:
    if factors[0].shape[-1] > SMALL:
        return functools.reduce(np.matmul, map(np.ascontiguousarray, factors))
    return functools.reduce(functools.partial(np.einsum, "nij,njk->nik", order="F"), factors)


def transformed(covariance: Matrices, by: Matrices) -> Matrices:
    """The covariance of `by` times the vector."""
    return product(by, covariance, by.mT)


def plus_identity(matrices: Matrices, factor: float = 1.0) -> Matrices:
    matrices = matrices.copy("K")
    np.einsum("nii->ni", matrices)[...] += factor
    return matrices


def whitening(matrices: Matrices, floor: float = 1e-7) -> tuple[Matrices, Numbers]:
    """The inverse of the Cholesky factor, and half the log-determinant.

    No pivot falls below `floor` times its diagonal entry, since a covariance that was held in float32 can be just
    short of positive.
    """
    lower, inverse = np.zeros(matrices.shape, order="F"), np.zeros(matrices.shape, order="F")
    for j in range(matrices.shape[-1]):
        column = matrices[:, j:, j] - times(lower[:, j:, :j], lower[:, j, :j])
        least = floor * np.abs(matrices[:, j, j]) + 1e-30
        inverse[:, j, j] = scale = 1 / np.sqrt(np.maximum(column[:, 0], least))
        lower[:, j:, j] = column * np.where(column[:, 0] > least, scale, 0.0)[:, None]
        inverse[:, j, :j] = -scale[:, None] * times(inverse[:, :j, :j].mT, lower[:, j, :j])
    return inverse, -np.log(np.einsum("nii->ni", inverse)).sum(1)
