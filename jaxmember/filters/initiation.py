"""What one detection says about a target that was never seen before."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from jaxmember.densities import linalg
from jaxmember.densities.base import Moments
from jaxmember.models.birth import DetectionBirth
from jaxmember.models.columns import Quantity
from jaxmember.models.geometry import lift
from jaxmember.models.look import Look


def initiate(
    birth: DetectionBirth, look: Look, error_std: Float[Array, " errors"]
) -> tuple[Moments, Float[Array, "detections cells"]]:
    """A Gaussian for each detection and cell, and the density there, were births even over the region.

    The cells are the ranges or the pieces of a locus, and the folds of Doppler, that a detection leaves open.
    """
    look = look.for_births
    on_locus = look.sensor.fixes(look.motion.dimensions) == "locus"
    middle, spread, share = _locus_cells(birth, look) if on_locus else _range_cells(birth, look)
    folds = np.arange(-(look.sensor.doppler_folds or 0), (look.sensor.doppler_folds or 0) + 1)
    if len(folds) > 1:
        middle, spread, share = (jnp.repeat(cells, len(folds), axis=-1) for cells in (middle, spread, share))

    def locate(z: Array, cell: Array) -> Array:
        return birth.place(look.sensor, z, look.pose, cell) if on_locus else look.sensor.locate(z, look.pose, cell[0])

    position, slopes = _position(look, locate, jnp.atleast_2d(middle), jnp.atleast_2d(spread))
    velocity, doppler_factor = _velocity(birth, look, position.mean, np.resize(folds, len(share)))
    velocity, doppler_factor = _given_measured_velocity(look, position.mean, velocity, doppler_factor)
    density = jnp.where(look.mask, jnp.exp(look.log_in_view) / look.view.volume, 0.0)[:, None] * share * doppler_factor
    if (possible := look.sensor.can_locate(look.detections - look.sensor.bias[:, None], look.pose)) is not None:
        density = jnp.where(possible[:, None], density, 0.0)
    moments = _assemble(birth, look, position, velocity)
    return _with_errors(moments, slopes, look, error_std) if len(error_std) else moments, density


def _range_cells(birth: DetectionBirth, look: Look) -> tuple[Array, Array, Array]:
    """Each cell's mean distance, its spread and its share of the targets."""
    if look.sensor.fixes(look.motion.dimensions) == "position":
        return jnp.ones(1), jnp.zeros(1), jnp.ones(1)
    assert birth.range is not None
    if not look.finds_targets:  # no other sensor sees steady clutter, so any distance will do
        middle = jnp.sqrt(birth.range.prod(keepdims=True))
        return middle, middle / 10, jnp.ones(1)
    near, far = birth.range
    # Cells grow with distance, so that each is equally close to linear for the next bearing.
    edges = near * (far / near) ** jnp.linspace(0, 1, birth.range_cells + 1)
    depth = jnp.diff(edges)
    return edges[:-1] + depth / 2, depth / 12**0.5, depth / (far - near)


def _locus_cells(birth: DetectionBirth, look: Look) -> tuple[Array, Array, Array]:
    """Each cell's middle and spread in the coordinates of the locus, and its share of the targets."""
    grid = birth.cell_grid(look.sensor, look.motion.dimensions)
    # No other sensor sees steady clutter, so one cell will do for it.
    index = np.indices(grid).reshape(len(grid), -1)[:, : None if look.finds_targets else 1]
    width = np.broadcast_to(1 / np.array(grid)[:, None], index.shape)
    return jnp.asarray((index + 0.5) * width), jnp.asarray(width / 12**0.5), jnp.full(len(index.T), 1 / len(index.T))


def _position(
    look: Look,
    locate: Callable[[Array, Array], Array],
    middle: Float[Array, "open cells"],
    spread: Float[Array, "open cells"],
) -> tuple[Moments, Float[Array, "space z detections cells"]]:
    """Carry the noise through the sensor's inverse by sigma points, which keep the arc of a wide bearing.

    Also returns how far the position moves for one standard deviation in each column.
    """
    columns = len(look.detections)
    size = columns + len(middle)
    steps = size**0.5 * jnp.asarray(np.concatenate([np.zeros((size, 1)), np.eye(size), -np.eye(size)], axis=1))
    z = (look.detections - look.sensor.bias[:, None])[:, None] + lift(steps[:columns], 1) * look.error_std[:, None]
    z = jnp.repeat(z[..., None], middle.shape[1], axis=-1)
    points = locate(z, middle[:, None, None] + lift(steps[columns:], 2) * spread[:, None, None])
    offsets = points[:, 1:] - points[:, :1]
    covariance = linalg.gram(offsets, offsets) / (2 * size)
    if look.sensor.extent_std is not None:
        covariance += linalg.diagonal_matrix(jnp.full_like(points[:, 0], look.sensor.extent_std**2))
    return Moments(points[:, 0], covariance), (offsets[:, :columns] - offsets[:, size : size + columns]) / (
        2 * size**0.5
    )


def _velocity(
    birth: DetectionBirth, look: Look, position: Float[Array, "space detections cells"], fold: Int[np.ndarray, " cells"]
) -> tuple[Moments, Array]:
    """The prior on velocity given any Doppler, and how much likelier that Doppler is than a uniform one."""
    variance = jnp.broadcast_to(lift(birth.velocity_std**2, 2), position.shape)
    scale, column = look.sensor.doppler_scale, look.sensor.index_of(Quantity.RANGE_RATE)
    if scale is None or column is None:
        return Moments(jnp.zeros_like(position), linalg.diagonal_matrix(variance)), jnp.ones(())
    at_rest, pull_back = jax.vjp(
        lambda velocity: scale * look.pose.range_rate(jnp.concatenate([position, velocity])), jnp.zeros_like(position)
    )
    (ray,) = pull_back(jnp.ones_like(at_rest))
    innovation = look.detections[column, :, None] - look.sensor.bias[column] - at_rest
    if look.sensor.doppler_folds:
        innovation = look.view.wrap_column(column, innovation) + fold.astype(position.dtype) * look.view.width[column]
    noise = look.error_std[column, :, None] ** 2
    spread = linalg.add_up(variance * ray**2) + noise
    gain = variance * ray / spread
    rest = linalg.diagonal_matrix(jnp.ones_like(ray)) - linalg.outer(gain, ray)
    covariance = linalg.gram(rest * variance, rest) + noise * linalg.outer(gain, gain)
    return Moments(gain * innovation, covariance), look.view.width[column] * norm.pdf(innovation, 0, spread**0.5)


def _given_measured_velocity(
    look: Look, position: Float[Array, "space detections cells"], velocity: Moments, factor: Array
) -> tuple[Moments, Array]:
    """A Kalman update for each column of velocity. `factor` gains how much likelier its value is than a uniform one."""
    for column in (index for index, one in enumerate(look.view.measured) if one.quantity is Quantity.VELOCITY):
        mean, covariance = velocity
        expected, pull_back = jax.vjp(lambda v: look.sensor.measure(jnp.concatenate([position, v]), look.pose), mean)
        (axis,) = pull_back(jnp.zeros_like(expected).at[column].set(1.0))
        innovation = look.detections[column, :, None] - look.sensor.bias[column] - expected[column]
        noise, cross = look.error_std[column, :, None] ** 2, linalg.matvec(covariance, axis)
        spread = linalg.add_up(cross * axis) + noise
        gain = cross / spread
        rest = linalg.diagonal_matrix(jnp.ones_like(axis)) - linalg.outer(gain, axis)
        covariance = linalg.gram(linalg.matmul(rest, covariance), rest) + noise * linalg.outer(gain, gain)
        velocity = Moments(mean + gain * innovation, covariance)
        factor *= look.view.width[column] * norm.pdf(innovation, 0, spread**0.5)
    return velocity, factor


def _assemble(birth: DetectionBirth, look: Look, position: Moments, velocity: Moments) -> Moments:
    """The whole state, brought forward by the sensor's delay."""
    delay = look.sensor.delay
    drift = delay * velocity.covariance
    mean = jnp.concatenate([position.mean + delay * velocity.mean, velocity.mean])
    covariance = jnp.concatenate(
        [
            jnp.concatenate([position.covariance + delay * drift, drift], axis=1),
            jnp.concatenate([drift, velocity.covariance], axis=1),
        ]
    )
    if birth.extra_std is None:
        return Moments(mean, covariance)
    return Moments(mean, covariance).extended(birth.motion_std(look.motion)[look.motion.dimensions :])


def _with_errors(
    moments: Moments, slopes: Float[Array, "space z *batch"], look: Look, error_std: Float[Array, " errors"]
) -> Moments:
    """The state followed by the persistent errors. This sensor's own are what misplace the new track."""
    mean, covariance = moments.extended(error_std)
    if look.sensor.lasting_error is None or look.error_row is None:
        return Moments(mean, covariance)
    rows = jnp.arange(len(mean)) == look.error_row + jnp.arange(slopes.shape[1])[:, None]
    share = look.sensor.lasting_error.std[:, None] ** 2 / look.error_std
    cross = -linalg.matmul(slopes, lift(share[:, None] * rows[..., None], 1))
    cross = jnp.pad(cross, [(0, len(mean) - len(cross))] + [(0, 0)] * 3)
    return Moments(mean, covariance + cross + linalg.transpose(cross))
