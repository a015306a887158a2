"""The model and the log, with what the revision needs to know of each scan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmember.filters.ms_member_bp import MSMeMBerBP
from jaxmember.filters.reporting import ReportingRules
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.tracking.result import Tracks
from jaxmember.tracking.rules import Poses, passing, poses_at
from jaxmember.tracking.small_matrices import Numbers, Vectors
from jaxmember.tracking.trajectories.paths import Gaussians, Indices


class Scene(NamedTuple):
    """In coordinates that start near the targets."""

    model: Model
    scans: Scans
    filter: MSMeMBerBP
    undetected: Float[np.ndarray, "scans sensors"]
    """The mean number of targets that each sensor had yet to detect before each scan."""
    poses: Poses | None
    """Where each sensor last looked from."""
    shift: Float[np.ndarray, "scans space"] | None = None
    """Of all targets since the scan before, as the filter found it."""
    mothers: Tracks | None = None
    """With divisions, the filter's tracks, around which new targets are expected."""

    @property
    def dt(self) -> Float[np.ndarray, " scans"]:
        return np.asarray(self.scans.dt, np.float64)

    @property
    def error_std(self) -> Float[np.ndarray, " errors"]:
        return np.concatenate([np.zeros(0), *(error.std for error in self.model.lasting_errors)])

    @property
    def log_survival(self) -> Float[np.ndarray, " scans"]:
        """Of a target in the usual motion, since the scan before."""
        return self.dt * np.log(np.clip(float(self.model.motion.survival_probability), 1e-30, 1 - 1e-9))

    @property
    def caution(self) -> float:
        birth = self.model.detection_birth
        return 1.0 if birth is None or birth.caution is None else float(birth.caution)

    def false_objects(self, scan: Indices, earliest: Bool[np.ndarray, " rows"]) -> Float[np.ndarray, "rows sensors"]:
        """The mean number of new ones. An `earliest` row also has those from the start that are yet undetected."""
        looked, count = np.asarray(self.scans.looked), np.zeros((len(scan), len(self.model.sensors)))
        for index, sensor in enumerate(self.model.sensors):
            if objects := sensor.false_objects:
                own = looked[:, index] | sensor.listens
                missed = 1 - own * sensor.over_time("detection_probability", self.scans.time)
                unseen = np.cumprod(np.append(1.0, missed))[scan]
                count[:, index] = float(objects.rate) * (self.dt if sensor.listens else own)[scan]
                count[:, index] += float(objects.initial_count) * unseen * earliest
        return count

    def shifted(self, mean: Vectors, start: Indices, end: Indices) -> Vectors:
        """States, moved by the shared shifts from one scan to another."""
        if self.shift is None:
            return mean
        total = np.cumsum(self.shift, axis=0)
        between = total.take(end, axis=0, mode="clip") - total[start]
        return mean + np.pad(between, [(0, 0), (0, mean.shape[1] - total.shape[1])])

    def offspring(self, scan: Indices, mean: Vectors) -> tuple[Numbers, Numbers]:
        """The density in space of new daughters at each row, and their mean number in its scan."""
        (density, count), motion, mothers = np.zeros((2, len(scan))), self.model.motion, self.mothers
        if motion.divisions is None or mothers is None:
            return density, count
        space, dt = motion.dimensions, np.append(self.dt, 0.0)[mothers.scan + 1, None]
        place = self.shifted(mothers.mean, mothers.scan, mothers.scan + 1)[:, :space]
        place = place + dt * mothers.mean[:, space : 2 * space]
        own = np.diagonal(mothers.covariance, axis1=1, axis2=2)
        variance = own[:, :space] + dt**2 * own[:, space : 2 * space] + float(motion.divisions.spread) ** 2
        chance = -np.expm1(-float(motion.divisions.rate) * dt[:, 0])
        peak, order = chance / np.sqrt(2 * np.pi * variance).prod(1), np.argsort(scan)
        for rows in np.split(order, np.flatnonzero(np.diff(scan[order])) + 1) if len(scan) else ():
            before = slice(*np.searchsorted(mothers.scan, [scan[rows[0]] - 1, scan[rows[0]]]))
            distance = ((mean[rows, None, :space] - place[before]) ** 2 / variance[before]).sum(-1)
            density[rows], count[rows] = np.exp(-distance / 2) @ peak[before], chance[before].sum()
        return density, count

    def poses_at(self, scan: Indices) -> Poses:
        return poses_at(self.poses, scan, self.model)

    def passes(self, rules: ReportingRules, scan: Indices, state: Gaussians) -> Bool[np.ndarray, " rows"]:
        return passing(rules, self.model, *state, self.poses_at(scan))
