"""The model and the log, with what the revision needs to know of each scan."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.filters.ms_member_bp import MSMeMBerBP
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.tracking.smoothing import in_blocks
from jaxmember.tracking.trajectories.paths import Gaussians, Indices

RULES = ("max_position_std", "min_speed", "max_speed_out_of_view")


class Scene(NamedTuple):
    """In coordinates that start near the targets."""

    model: Model
    scans: Scans
    tracker: MSMeMBerBP
    undetected: Float[np.ndarray, "scans sensors"]
    """The mean number of targets that each sensor had yet to detect before each scan."""
    poses: Float[np.ndarray, "scans sensors placing"]
    """Where each sensor last looked from."""

    @property
    def dt(self) -> Float[np.ndarray, " scans"]:
        return np.asarray(self.scans.dt, np.float64)

    @property
    def error_std(self) -> Float[np.ndarray, " errors"]:
        errors = [np.asarray(sensor.persistent_error.std) for sensor in self.model.sensors if sensor.persistent_error]
        return np.concatenate([np.zeros(0), *errors])

    @property
    def log_survival(self) -> Float[np.ndarray, " scans"]:
        """Of a target in the usual motion, since the scan before."""
        return self.dt * np.log(np.clip(float(self.model.motion.survival_probability), 1e-30, 1 - 1e-9))

    def may_report(self, scan: Indices, state: Gaussians) -> Bool[np.ndarray, " rows"]:
        """Whether each row passes the filter's rules on spread and speed."""
        if all(getattr(self.tracker, name) is None for name in RULES):
            return np.ones(len(scan), bool)
        size, rule = self.model.motion.state_size, functools.partial(_may_report, self.tracker)
        return (
            in_blocks(rule, self.model, state.mean[:, :size], state.covariance[:, :size, :size], self.poses[scan]) > 0
        )


def latest_poses(
    resting: Float[np.ndarray, "sensors placing"], scans: Scans
) -> Float[np.ndarray, "scans sensors placing"]:
    if scans.pose is None or scans.pose_given is None:
        return np.broadcast_to(resting, (len(scans), *resting.shape))
    values, given = map(np.asarray, scans.placing(resting.shape[-1]))
    given = given & np.asarray(scans.looked)[..., None]
    latest = np.maximum.accumulate(np.where(given, np.arange(len(scans))[:, None, None], -1))
    return np.where(latest >= 0, np.take_along_axis(values, latest, axis=0), resting)


@functools.partial(jax.jit, static_argnums=0)
def _may_report(
    tracker: MSMeMBerBP,
    model: Model,
    mean: Float[Array, "rows state"],
    covariance: Float[Array, "rows state state"],
    poses: Float[Array, "rows sensors placing"],
) -> Bool[Array, " rows"]:
    rule = functools.partial(tracker.may_report, StackedModel.of(model))
    return jax.vmap(rule)(mean[..., None], covariance[..., None], poses)[:, 0]
