"""A filter's reporting rules, for rows on the host: those of revised tracks, and those at times between scans."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.compilation import host_program
from jaxmember.filters.reporting import ReportingRules
from jaxmember.models.model import Model
from jaxmember.models.motion import AtRest
from jaxmember.models.scans import PLACING_COLUMNS, Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.tracking.blocks import in_blocks
from jaxmember.tracking.small_matrices import Matrices, Vectors

Poses = Float[np.ndarray, "rows sensors placing"]
"""NaN where the model's own position, heading or tilt holds."""


def latest_poses(scans: Scans) -> Poses | None:
    """Where each sensor had last looked from at each scan, if the log says."""
    if scans.pose is None or scans.pose_given is None:
        return None
    values, given = map(np.asarray, scans.placing(len(PLACING_COLUMNS)))
    given = given & np.asarray(scans.looked)[..., None]
    latest = np.maximum.accumulate(np.where(given, np.arange(len(scans))[:, None, None], -1))
    return np.where(latest >= 0, np.take_along_axis(values, latest, axis=0), np.nan)


def poses_at(poses: Poses | None, scan: np.ndarray, model: Model) -> Poses:
    return np.full((len(scan), len(model.sensors), len(PLACING_COLUMNS)), np.nan) if poses is None else poses[scan]


def or_resting(model: StackedModel, poses: Float[Array, "*rows sensors placing"]) -> Float[Array, "*rows sensors _"]:
    poses = poses[..., : model.resting_poses.shape[-1]]
    return jnp.where(jnp.isnan(poses), model.resting_poses, poses)


def passing(
    rules: ReportingRules, model: Model, mean: Vectors, covariance: Matrices, poses: Poses
) -> Bool[np.ndarray, " rows"]:
    if rules == ReportingRules() or not len(mean):
        return np.ones(len(mean), bool)
    size = model.motion.state_size
    return in_blocks(functools.partial(_passing, rules), model, mean[:, :size], covariance[:, :size, :size], poses) > 0


def probably_at_rest(model: Model, modes: Float[np.ndarray, "rows modes"]) -> Bool[np.ndarray, " rows"]:
    """A filter judges such a track by that mode alone, of which a row's moments say nothing."""
    resting = [isinstance(motion, AtRest) and bool(model.motion.modes) for motion in model.motions]
    return modes[:, resting].max(1) > 0.5 if any(resting) else np.zeros(len(modes), bool)


@host_program(0)
def _passing(
    rules: ReportingRules,
    model: Model,
    mean: Float[Array, "rows state"],
    covariance: Float[Array, "rows state state"],
    poses: Float[Array, "rows sensors placing"],
) -> Bool[Array, " rows"]:
    stacked = StackedModel.of(model)
    rule = functools.partial(rules.may_report, stacked)
    return jax.vmap(rule)(mean[..., None], covariance[..., None], or_resting(stacked, poses))[:, 0]
