"""What sensors of directions tell of each other: how far off targets are, and by how much their rays miss.

A camera's detections of one target can be steady to a pixel, and yet lie ten pixels from where the other cameras
put it. With the noise of the first figure, each camera would keep tracks of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import warn
from jaxmember.models.camera import CameraSensor
from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.tracking.running.origin import recenter
from jaxmember.tuning.guessing.sensor_guess import Guess, rounded_noise

_MOST_LOOKS = 200
_MOST_PARTNERS = 8
_ENOUGH = 10
_LEAST_SINE = 0.02
"""Rays that are closer to parallel say nothing of distance."""


class _Rays(NamedTuple):
    """One sensor's, by look. Padding has a direction of NaN."""

    time: Float[np.ndarray, " looks"]
    origin: Float[np.ndarray, "looks 1 3"]
    direction: Float[np.ndarray, "looks detections 3"]


def with_disagreement(guesses: Sequence[Guess], outline: Model, scans: Scans) -> list[Guess]:
    """The guesses with their targets' distances, and with no less noise than it takes for rays to meet."""
    sensors = [s.replace(plane=None) if isinstance(s, CameraSensor) else s for s in (one.sensor for one in guesses)]
    chosen = np.array([s.fixes(3) == "direction" for s in sensors]) & scans.mask.any((0, 2))
    guesses, indices = list(guesses), np.flatnonzero(chosen)
    if len(indices) < 2 and not any(isinstance(sensors[index], CameraSensor) for index in indices):
        return guesses
    birth = outline.gaussian_births[0].replace(mean=np.zeros(6), std=np.ones(6))
    model = outline.replace(
        motion=outline.motion.replace(dimensions=3), sensors=[sensors[index] for index in indices], births=[birth]
    )
    rays = _rays(model, scans.of_sensors(chosen))
    for own, index in zip(rays, indices, strict=True):
        guess, others = guesses[index], itertools.islice((one for one in rays if one is not own), _MOST_PARTNERS)
        sensor, period = guess.sensor, max(guesses[other].period for other in indices)
        miss, distance = np.concatenate([np.zeros((2, 0)), *(_meetings(own, one, period) for one in others)], axis=1)
        if len(miss) >= _ENOUGH:
            # Clutter meets by chance, and less closely. So look at the median of those that can be targets'.
            real = max(1 - sensor.clutter_rate / scans.mask[scans.looked[:, index], index].sum(1).mean(), 0.2)
            typical = np.quantile(miss, real / 2)
            noise = np.maximum(sensor.noise_std, 1.48 * typical / sensor.metres_per_unit(1.0))
            guess = guess._replace(sensor=sensor.replace(noise_std=rounded_noise(sensor, noise)))
            distance = distance[miss <= 3 * typical]
        elif len(rays) > 1 and all(one.fixes(outline.motion.dimensions) == "direction" for one in outline.sensors):
            warn(f"The rays of sensor '{sensor.name}' meet no other's. Check its place and the way that it faces.")
        if isinstance(sensor, CameraSensor) and sensor.plane is not None:
            distance = _to_plane(own, sensor)
        guesses[index] = guess._replace(distances=np.quantile(distance, [0.05, 0.5, 0.95])) if len(distance) else guess
    return guesses


def _rays(model: Model, scans: Scans) -> list[_Rays]:
    model, local, origin = recenter(model, scans)
    ends = np.asarray(_ends(model, local.replace(source=None)), float)
    start, step = ends[:, :, :1, 0], ends[..., 1, :] - ends[..., 0, :]
    direction = np.where(scans.mask[..., None], step, np.nan)
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    return [_Rays(scans.time[on], start[on, i] + origin, direction[on, i]) for i, on in enumerate(scans.looked.T)]


@jax.jit
def _ends(model: Model, scans: Scans) -> Float[Array, "scans sensors detections 2 3"]:
    """Where each ray starts, and a point far along it."""

    def take_in(ends: Array, look: Look) -> Array:
        z = jnp.repeat(look.detections[:, None], 2, axis=1)
        return ends.at[look.index].set(look.sensor.locate(z, look.pose, jnp.array([[0.0], [1000.0]])).T)

    blank = jnp.zeros((*scans.mask.shape[1:], 2, 3))
    return jax.lax.map(lambda scan: StackedModel.of(model).fold(take_in, blank, scan), scans)


def _meetings(own: _Rays, other: _Rays, period: float) -> Float[np.ndarray, "2 meetings"]:
    """For pairs of rays that are each other's nearest: the angle by which each misses, and the own one's length."""
    looks = np.arange(len(own.time))[:: 1 + len(own.time) // _MOST_LOOKS]
    nearest = np.round(np.interp(own.time[looks], other.time, np.arange(len(other.time)))).astype(int)
    together = np.abs(other.time[nearest] - own.time[looks]) <= period
    found = [np.zeros((2, 0))]
    for look, partner in zip(looks[together], nearest[together], strict=True):
        a, b, apart = own.direction[look, :, None], other.direction[partner], other.origin[partner] - own.origin[look]
        normal = np.cross(a, b)
        square = np.maximum((normal**2).sum(-1), 1e-12)
        along_a, along_b = ((np.cross(apart, one) * normal).sum(-1) / square for one in (b, a))
        meet = (square > _LEAST_SINE**2) & (along_a > 0) & (along_b > 0)
        gap = np.abs((apart * normal).sum(-1)) / np.sqrt(square * (along_a**2 + along_b**2) + 1e-300)
        miss = np.where(meet, gap, np.inf)
        mutual = meet & (miss == miss.min(0)) & (miss == miss.min(1, keepdims=True))
        found.append(np.stack([miss[mutual], along_a[mutual]]))
    return np.concatenate(found, axis=1)


def _to_plane(rays: _Rays, camera: CameraSensor) -> Float[np.ndarray, " rays"]:
    distance = ((camera.plane - rays.origin[..., 2]) / (rays.direction[..., 2] + 1e-300)).ravel()
    if (distance <= 0).sum() > (distance > 0).sum():
        warn(f"Most rays of camera '{camera.name}' never reach the plane. Check --plane, and that z is the vertical.")
    return distance[distance > 0]
