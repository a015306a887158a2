"""Candidate trajectories on the host: a row for each scan of each, so that memory follows the tracks."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmember.tracking.blocks import blockwise
from jaxmember.tracking.small_matrices import Matrices, Numbers, Vectors, plus_identity, whitening

Indices = Int[np.ndarray, " rows"]
Tree = TypeVar("Tree")

_BEYOND_DOUBT = 0.999


class Gaussians(NamedTuple):
    mean: Vectors
    covariance: Matrices

    @blockwise
    def sound(self) -> Gaussians:
        """In float64, no sharper than the device could tell, and positive definite, which rounding may have undone."""
        mean, covariance = (np.asarray(leaf, np.float64) for leaf in self)
        eps = float(jnp.finfo(jnp.result_type(float)).eps)
        std = np.sqrt(np.abs(np.einsum("nii->ni", covariance)) + (4 * eps * mean) ** 2 + 1e-24)
        scale = np.einsum("ni,nj->nij", std, std, order="F")
        correlation = np.clip(covariance / scale, -1, 1)
        np.einsum("nii->ni", correlation)[...] = 1 + 10 * eps
        whitener, _ = whitening(plus_identity(correlation, -eps), floor=eps / 10)
        if (broken := np.einsum("nii->ni", whitener).max(1) > eps**-0.5).any():
            values, axes = np.linalg.eigh(correlation[broken])
            correlation[broken] = axes * np.maximum(np.abs(values), 10 * eps)[:, None] @ axes.mT
        return Gaussians(mean, correlation * scale)


class Paths(NamedTuple):
    """In order of path and then of scan, without gaps. Every row supposes that the target exists at its scan."""

    path: Indices
    scan: Indices
    state: Gaussians
    """Given the scans up to this one. It ends with the sensors' persistent errors."""
    modes: Float[np.ndarray, "rows modes"]
    classes: Float[np.ndarray, "rows classes"]
    real: Numbers
    """The chance that it is a target and no false object, given the scans up to this one."""
    log_evidence: Numbers
    """The likelihood of the scan with the target over that without, given the path's earlier scans."""
    log_survival: Numbers
    """Since the scan before."""
    log_birth: Numbers
    """The prior odds that the path begins here."""
    born: Numbers
    """The chance that it had begun, where an earlier round weighed the beginnings and left only one."""

    @property
    def first(self) -> Bool[np.ndarray, " rows"]:
        return np.diff(self.path, prepend=-1) != 0

    @property
    def last(self) -> Bool[np.ndarray, " rows"]:
        return np.diff(self.path, append=-1) != 0

    @property
    def rank(self) -> Indices:
        """The paths numbered from 0."""
        return np.cumsum(self.first) - 1

    @property
    def surely_real(self) -> Numbers:
        """`real`, at the rows up to the last at which it was beyond doubt, and else 0.

        Float32 cannot hold the evidence of a long life, and a few poor detections at its end would outweigh that.
        """
        return self.accumulate(np.maximum, self.real * (self.real > _BEYOND_DOUBT), backwards=True)

    def accumulate(self, operation: np.ufunc, values: np.ndarray, backwards: bool = False) -> np.ndarray:
        """`operation.accumulate` within each path. Paths of like length share one padded array."""
        first, last, result = np.flatnonzero(self.first), np.flatnonzero(self.last), np.empty_like(values)
        length = last - first + 1
        size_class = np.ceil(2 * np.log2(length))
        for alike in (size_class == size for size in np.unique(size_class)):
            steps = np.arange(length[alike].max())
            rows = last[alike, None] - steps if backwards else first[alike, None] + steps
            inside = steps < length[alike, None]
            result[rows[inside]] = operation.accumulate(values.take(rows, mode="clip"), axis=1)[inside]
        return result


class Starts(NamedTuple):
    """What is believed of each path before its first scan."""

    state: Gaussians
    kind: Float[np.ndarray, "paths kinds"]
    spread: Float[np.ndarray, "paths space space"]
    """The covariance of a position that is vague beside what one scan tells."""


def take(tree: Tree, rows: Any) -> Tree:
    if isinstance(rows, np.ndarray):  # `take` is several times faster than an index
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return jax.tree.map(lambda leaf: leaf.take(rows, axis=0), tree)
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def join(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def counted_off(counts: Int[np.ndarray, " groups"]) -> tuple[Indices, Indices]:
    """For groups of these sizes, each member's group and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]
