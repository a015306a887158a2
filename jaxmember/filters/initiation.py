"""What one detection says about a target that was never seen before."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from jaxmember.densities import linalg
from jaxmember.densities.base import Moments
from jaxmember.models.birth import DetectionBirth
from jaxmember.models.geometry import lift
from jaxmember.models.look import Look


def initiate(
    birth: DetectionBirth, look: Look, error_std: Float[Array, " errors"]
) -> tuple[Moments, Float[Array, "detections cells"]]:
    """A Gaussian for each detection and cell, and the density there, were births even over the region.

    The cells are the ranges, and the folds of Doppler, that a detection leaves open.
    """
    distance, distance_std, share = _range_cells(birth, look)
    folds = np.arange(-(look.sensor.doppler_folds or 0), (look.sensor.doppler_folds or 0) + 1)
    if len(folds) > 1:
        distance, distance_std, share = (jnp.repeat(cells, len(folds)) for cells in (distance, distance_std, share))
    position, slopes = _position(look, distance, distance_std)
    velocity, doppler_factor = _velocity(birth, look, position.mean, np.resize(folds, len(distance)))
    density = jnp.where(look.mask, jnp.exp(look.log_in_view) / look.view.volume, 0.0)[:, None] * share * doppler_factor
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


def _position(
    look: Look, distance: Float[Array, " cells"], distance_std: Float[Array, " cells"]
) -> tuple[Moments, Float[Array, "space z detections cells"]]:
    """Carry the noise through the sensor's inverse by sigma points, which keep the arc of a wide bearing.

    Also returns how far the position moves for one standard deviation in each column.
    """
    size = len(look.detections) + 1
    steps = size**0.5 * jnp.asarray(np.concatenate([np.zeros((size, 1)), np.eye(size), -np.eye(size)], axis=1))
    z = (look.detections - look.sensor.bias[:, None])[:, None] + lift(steps[:-1], 1) * look.error_std[:, None]
    z = jnp.repeat(z[..., None], len(distance), axis=-1)
    points = look.sensor.locate(z, look.pose, distance + lift(steps[-1], 2) * distance_std)
    offsets = points[:, 1:] - points[:, :1]
    covariance = linalg.gram(offsets, offsets) / (2 * size)
    if look.sensor.extent_std is not None:
        covariance += linalg.diagonal_matrix(jnp.full_like(points[:, 0], look.sensor.extent_std**2))
    return Moments(points[:, 0], covariance), (offsets[:, : size - 1] - offsets[:, size:-1]) / (2 * size**0.5)


def _velocity(
    birth: DetectionBirth, look: Look, position: Float[Array, "space detections cells"], fold: Int[np.ndarray, " cells"]
) -> tuple[Moments, Array]:
    """The prior on velocity given any Doppler, and how much likelier that Doppler is than a uniform one."""
    variance = jnp.broadcast_to(lift(birth.velocity_std**2, 2), position.shape)
    scale = look.sensor.doppler_scale
    if scale is None:
        return Moments(jnp.zeros_like(position), linalg.diagonal_matrix(variance)), jnp.ones(())
    column = look.view.columns.index("doppler")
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
    if look.sensor.persistent_error is None or look.error_row is None:
        return Moments(mean, covariance)
    rows = jnp.arange(len(mean)) == look.error_row + jnp.arange(slopes.shape[1])[:, None]
    share = look.sensor.persistent_error.std[:, None] ** 2 / look.error_std
    cross = -linalg.matmul(slopes, lift(share[:, None] * rows[..., None], 1))
    cross = jnp.pad(cross, [(0, len(mean) - len(cross))] + [(0, 0)] * 3)
    return Moments(mean, covariance + cross + linalg.transpose(cross))
