"""The ways in which the model lets each path begin, weighed by all that came after."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment
from scipy.special import logit

from jaxmember.compilation import host_program
from jaxmember.models.grid import relative_density
from jaxmember.models.model import Model
from jaxmember.models.stacked import SensorGroup, StackedModel
from jaxmember.tracking.blocks import in_blocks
from jaxmember.tracking.rules import or_resting
from jaxmember.tracking.small_matrices import Numbers, Vectors
from jaxmember.tracking.trajectories.likelihood import Likelihood
from jaxmember.tracking.trajectories.paths import Gaussians, Indices, Starts
from jaxmember.tracking.trajectories.scene import Scene

_LEAST_IN_VIEW = 1e-6


class Beginnings(NamedTuple):
    """The likeliest way to begin at each of some rows."""

    starts: Starts
    log_odds: Numbers
    """Its prior odds."""
    log_weight: Numbers
    """Its odds times the mean likelihood of what follows."""
    log_total: Numbers
    """The same for all ways together."""

    @classmethod
    def of(
        cls,
        scene: Scene,
        scan: Indices,
        earliest: np.ndarray,
        spread: np.ndarray,
        future: Likelihood,
        log_scale: Numbers,
    ) -> Beginnings:
        """A path's `earliest` row stands for all the scans before it too.

        `log_scale` makes the likelihoods of different paths' futures comparable.
        """
        ways = _at_sites(scene, scan) + _as_known(scene, scan, future, log_scale)
        kind = np.tile(np.eye(1, len(scene.model.sensors) + 1), (len(scan), 1))
        if scene.model.detection_birth is not None:
            arrivals = arrival_densities(scene, scan, earliest, future.centre)
            log_volume = np.linalg.slogdet(2 * np.pi * spread)[1] / 2
            # A Gaussian that is wider than the views would count targets that are not there.
            most = (scene.undetected[scan] + scene.false_objects(scan, earliest)).sum(1)
            most = np.log(most + scene.offspring(scan, future.centre)[1] + 1e-300)
            ways.append(
                (np.minimum(np.log(arrivals.sum(1)) + log_volume, most), _anywhere(scene, future.centre, spread))
            )
        log_odds = np.stack([odds for odds, _ in ways])
        log_weight = log_odds + np.stack([future.log_mean(state) for _, state in ways])
        best = log_weight.argmax(0), np.arange(len(scan))
        if scene.model.detection_birth is not None:
            kind = np.where(best[0][:, None] == len(ways) - 1, arrivals / arrivals.sum(1, keepdims=True), kind)
        state = Gaussians(*(np.stack(leaves)[best] for leaves in zip(*(state for _, state in ways), strict=True)))
        return cls(Starts(state, kind, spread), log_odds[best], log_weight[best], np.logaddexp.reduce(log_weight))


def arrival_densities(
    scene: Scene, scan: Indices, earliest: np.ndarray, mean: Vectors
) -> Float[np.ndarray, "rows kinds"]:
    """The density in space of new targets, and then of each sensor's new false objects."""
    model, birth, dt = scene.model, scene.model.detection_birth, scene.dt[scan, None]
    assert birth is not None
    state = mean[:, : model.motion.state_size]
    targets, clutter = in_blocks(densities_in_views, model, state, scene.poses_at(scan)).swapaxes(0, 1)
    waiting = scene.undetected[scan]
    rate = birth.over_time("rate", scene.scans.time)[scan, None]
    count = np.where(earliest[:, None], waiting, np.minimum(rate * dt * model.birth_shares, waiting))
    steady = scene.false_objects(scan, earliest) * clutter
    # Under caution a daughter would be joined to any track that ends nearby, or be dropped.
    daughters = scene.caution * scene.offspring(scan, mean)[0]
    return np.column_stack([(count * targets).sum(1) + daughters + 1e-300, steady]) / scene.caution


def _at_sites(scene: Scene, scan: Indices) -> list[tuple[Numbers, Gaussians]]:
    ways = []
    for site in scene.model.gaussian_births:
        existence = site.over_time("existence", scene.scans.time)[scan]
        log_none = scene.dt[scan] * np.log1p(-np.minimum(existence, 1 - 1e-7))
        log_odds = np.log(-np.expm1(log_none) + 1e-300) - log_none
        ways.append((log_odds, _repeated(scene, np.asarray(site.mean), np.asarray(site.covariance), len(scan))))
    return ways


def _as_known(scene: Scene, scan: Indices, future: Likelihood, log_scale: Numbers) -> list[tuple[Numbers, Gaussians]]:
    """Each initial target is open to one path only, at the first scan."""
    known, rows = scene.model.initial, np.flatnonzero(scan == 0)
    states = [_repeated(scene, np.asarray(one.mean), np.asarray(one.covariance), len(scan)) for one in known]
    worth = np.reshape([(future.log_mean(state) + log_scale)[rows] for state in states], (len(known), len(rows)))
    log_odds = np.full((len(known), len(scan)), -np.inf)
    for target, row in zip(*linear_sum_assignment(worth, maximize=True), strict=True):
        log_odds[target, rows[row]] = logit(min(float(known[int(target)].existence), 1 - 1e-7))
    return list(zip(log_odds, states, strict=True))


def _anywhere(scene: Scene, centre: Vectors, spread: np.ndarray) -> Gaussians:
    """A birth from detections is flat in position. Near the path, a wide Gaussian stands for it."""
    motion, birth = scene.model.motion, scene.model.detection_birth
    assert birth is not None
    space = motion.dimensions
    extra = np.broadcast_to(0.0 if birth.extra_std is None else birth.extra_std, motion.state_size - 2 * space)
    std = np.concatenate([np.zeros(space), np.broadcast_to(birth.velocity_std, space), extra])
    state = _repeated(scene, np.zeros_like(std), np.diag(std**2), len(centre))
    state.mean[:, :space], state.covariance[:, :space, :space] = centre[:, :space], spread
    return state


def _repeated(scene: Scene, mean: np.ndarray, covariance: np.ndarray, count: int) -> Gaussians:
    mean, covariance = np.append(mean, 0 * scene.error_std), block_diag(covariance, np.diag(scene.error_std**2))
    return Gaussians(np.tile(mean, (count, 1)), np.tile(covariance, (count, 1, 1)))


@host_program()
def densities_in_views(
    model: Model, state: Float[Array, "rows state"], poses: Float[Array, "rows sensors placing"]
) -> Float[Array, "rows 2 sensors"]:
    """The density in space of a point that is drawn from each sensor's birth map, and from its clutter map."""
    stacked, space = StackedModel.of(model), model.motion.dimensions
    birth = stacked.detection_birth

    def density(member: SensorGroup, values: Array, state: Array) -> Array:
        sensor, view, pose = member.sensors, member.views, stacked._pose(member, values)
        placing = np.array([not column.is_rate for column in view.measured])
        z = sensor.measure(state, pose)
        slope = jax.jacfwd(sensor.measure)(state, pose)[placing, :space] / view.width[placing, None]
        wide = slope if len(slope) < space else slope.T
        flat = jnp.sqrt(jnp.abs(jnp.linalg.det(jnp.matmul(wide, wide.T, precision="highest"))))
        if len(slope) < space and birth is not None:
            flat /= birth.open_size(sensor, state, pose)
        flat *= jnp.exp(view.log_inside(z, sensor.error_std)) + _LEAST_IN_VIEW
        maps = [relative_density(grid, view, z) for grid in (sensor.birth_map, sensor.clutter_map)]
        return jnp.nan_to_num(flat, posinf=0.0) * jnp.stack(maps)

    def by_sensor(state: Array, poses: Array) -> Array:
        found = jnp.zeros((stacked.sensor_count, 2))
        for group in stacked.groups:
            own = np.array(group.indices)
            found = found.at[own].set(jax.vmap(density, (0, 0, None))(group, poses[own], state))
        return found.T

    return jax.vmap(by_sensor)(state, or_resting(stacked, poses))
