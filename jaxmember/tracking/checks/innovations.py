"""How far each sensor's detections lie from where the reported tracks expected them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmember.compilation import host_program
from jaxmember.densities import linalg
from jaxmember.densities.base import Moments
from jaxmember.models.columns import wrapped
from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.modes import linear_step
from jaxmember.models.region import width_between
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import Leaf
from jaxmember.tracking.blocks import in_blocks
from jaxmember.tracking.logs.smoothing import mode_weights
from jaxmember.tracking.result import Tracks

_MOST_PAIRS = 1_000_000
"""Of rows and detections. In a larger log, the first tracks stand for all."""
_GATE = 6.0
"""In standard deviations: wide, so that noise which the model understates still shows."""
NEAR = 4.0
"""In standard deviations: a detection this near to a track may well be its own."""


class Innovations(NamedTuple):
    """One sensor's, in order of track and then of time."""

    track: Int[np.ndarray, " pairs"]
    scan: Int[np.ndarray, " pairs"]
    value: Float[np.ndarray, "pairs z"]
    std: Float[np.ndarray, "pairs z"]
    """What the model expects of `value`."""
    in_view: Int[np.ndarray, " rows"]
    """The track of each row that was expected in the sensor's region when it looked, paired or not."""
    near: Int[np.ndarray, " detections"]
    """The detections that are near some row, as indices into the sensor's flattened mask."""


def most_rows(scans: Scans) -> int:
    return _MOST_PAIRS // (scans.max_detections * scans.mask.shape[1])


def offset_from_centre(sensor: Sensor, z: Float[np.ndarray, "n z"]) -> tuple[np.ndarray, np.ndarray]:
    """Of the sensor's region, and that region's width."""
    low, high = np.array([sensor.region[column] for column in sensor.columns]).T
    width = width_between(low, high, sensor.periods)
    return wrapped(np.nan_to_num(z - (low + width / 2)), sensor.periods), width


def innovations(model: Model, scans: Scans, tracks: Tracks) -> Iterator[Innovations]:
    """Each row is carried on to the next scan, and paired with a detection if each is the other's nearest.

    It needs only the reported moments, so it serves every filter and density.
    """
    rows = np.lexsort((tracks.scan, tracks.track))
    rows = rows[tracks.scan[rows] + 1 < len(scans)][: most_rows(scans)]
    scan = tracks.scan[rows] + 1
    expected, covariance = _expected(model, scans, tracks, rows)
    for index, sensor in enumerate(model.sensors):
        size, real = len(sensor.columns), scans.mask[scan, index] & scans.looked[scan, index, None]
        own = np.flatnonzero(real.any(1))
        gap = scans.measurements[scan[own], index, :, :size] - expected[own, index, None, :size]
        gap = wrapped(gap, sensor.periods)
        variance = np.repeat(covariance[own, index, None, :size], scans.max_detections, axis=1)
        for name in sensor.noise_columns or ():
            column = sensor.columns.index(name.removesuffix("_std"))
            stated = scans.measurements[scan[own], index, :, sensor.row_columns.index(name)]
            variance[..., column] += np.where(stated > 0, stated, sensor.noise_std[column]) ** 2
        std = np.sqrt(variance)
        distance = np.where(real[own] & ~np.isnan(gap).any(-1), np.linalg.norm(gap / std, axis=-1), np.inf)
        nearest, least = distance.argmin(1), distance.min(1)
        best = np.full((len(scans), scans.max_detections), np.inf)
        np.minimum.at(best, (scan[own], nearest), least)
        kept = np.flatnonzero((least <= best[scan[own], nearest]) & (least < _GATE))
        offset, width = offset_from_centre(sensor, expected[:, index, :size])
        in_view = scans.looked[scan, index] & (np.abs(offset) < width / 2).all(1)
        row, slot = np.nonzero(distance < NEAR)
        yield Innovations(
            track=tracks.track[rows[own[kept]]],
            scan=scan[own[kept]],
            value=gap[kept, nearest[kept]],
            std=std[kept, nearest[kept]],
            in_view=tracks.track[rows[in_view]],
            near=scan[own[row]] * scans.max_detections + slot,
        )


def _expected(model: Model, scans: Scans, tracks: Tracks, rows: Int[np.ndarray, " rows"]) -> list[np.ndarray]:
    """The mean and the variance of each sensor's next measurement of each row."""
    blank = scans.replace(measurements=scans.measurements[:, :, :1], mask=scans.mask[:, :, :1], source=None)
    after = jax.tree.map(lambda leaf: np.asarray(leaf)[tracks.scan[rows] + 1], blank)
    mean = tracks.mean[rows]
    if tracks.shift is not None:
        mean[:, : model.motion.dimensions] += tracks.shift[tracks.scan[rows] + 1]
    return in_blocks(_forecast, model, after, mean, tracks.covariance[rows], mode_weights(tracks)[rows])


@host_program()
def _forecast(
    model: Model,
    scans: Scans,
    mean: Float[Leaf, "rows state"],
    covariance: Float[Leaf, "rows state state"],
    modes: Float[Leaf, "rows modes"],
) -> list[Array]:
    stacked = StackedModel.of(model)

    def one(scan: Scans, row: Moments, modes: Array) -> list[Array]:
        moved, jacobian, noise = linear_step(stacked.motion, (), *row, scan.dt, modes)

        def take_in(found: list[Array], look: Look) -> list[Array]:
            def variance(slope: Array, covariance: Array) -> Array:
                return (linalg.matmul(slope, covariance) * slope).sum(1)

            slope = jax.jacfwd(look.measure)(moved)
            spread = variance(linalg.matmul(slope, jacobian), row.covariance) + variance(slope, noise)
            if stating := look.sensor.noise_columns:  # each detection's own noise is added on the host
                look = look.replace(chosen_scale=jnp.array([f"{c}_std" not in stating for c in look.view.columns]))
            spread += look.noise_variance(moved) + (look.sensor.error_std**2 - look.sensor.noise_std**2)
            new = look.measure(moved), spread
            return [old.at[look.index, : len(spread)].set(value) for old, value in zip(found, new, strict=True)]

        return stacked.fold(take_in, [jnp.ones_like(scan.measurements[:, 0])] * 2, scan)

    return jax.vmap(one)(scans, Moments(mean, covariance), modes)
