"""Candidate trajectories on the host: a row for each scan of each, so that memory follows the tracks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmember.tracking.smoothing import Matrices, Vectors

Numbers = Float[np.ndarray, " rows"]
Indices = Int[np.ndarray, " rows"]
Tree = TypeVar("Tree")


class Gaussians(NamedTuple):
    mean: Vectors
    covariance: Matrices

    def sound(self) -> Gaussians:
        """In float64, no sharper than the device could tell, and positive definite, which rounding may have undone."""
        mean, covariance = (np.asarray(leaf, np.float64) for leaf in self)
        eps, identity = float(jnp.finfo(jnp.result_type(float)).eps), np.eye(mean.shape[1])
        std = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)) + (4 * eps * mean) ** 2 + 1e-24)
        scale = std[:, :, None] * std[:, None]
        correlation = np.where(identity, 1 + 10 * eps, np.clip(covariance / scale, -1, 1))
        try:
            np.linalg.cholesky(correlation - eps * identity)
        except np.linalg.LinAlgError:
            values, axes = np.linalg.eigh(correlation)
            correlation = axes * np.maximum(np.abs(values), 10 * eps)[:, None] @ axes.mT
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
    """The chance that it is a target and not steady clutter."""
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

    def spans(self) -> Iterator[slice]:
        return map(slice, np.flatnonzero(self.first), np.flatnonzero(self.last) + 1)


class Starts(NamedTuple):
    """What is believed of each path before its first scan."""

    state: Gaussians
    kind: Float[np.ndarray, "paths kinds"]
    spread: Float[np.ndarray, "paths space space"]
    """The covariance of a position that is vague beside what one scan tells."""


def take(tree: Tree, rows: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def join(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def counted_off(counts: Int[np.ndarray, " groups"]) -> tuple[Indices, Indices]:
    """For groups of these sizes, each member's group and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]
