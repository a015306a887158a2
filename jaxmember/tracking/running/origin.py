"""Moving a scene near the origin, in float64, before float32 sees it."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxmember.errors import warn
from jaxmember.models.model import Model
from jaxmember.models.motion import Motion
from jaxmember.models.scans import Scans
from jaxmember.pytree import is_traced

# Multiples of this are exact in float32, so that even a traced model moves without rounding.
_STEP = 64.0


def recenter(model: Model, scans: Scans) -> tuple[Model, Scans, Float[np.ndarray, " 3"]]:
    """Move a scene near the origin. `track` does this itself. Call it before you pass map coordinates through `jit`.

    Args:
        model, scans: In the log's own coordinates.

    Returns:
        The model and the scans in coordinates that start inside the scene, and that new origin.
    """
    origin = choose_origin(model, scans)
    if not origin.any():
        return model, scans.timed_for(model), origin
    return model.relative_to(origin), scans.relative_to(origin, model), origin


def as_state(origin: Float[np.ndarray, " 3"], motion: Motion) -> Float[np.ndarray, " state"]:
    """What a state loses when the scene is moved to `origin`."""
    return np.pad(origin[: motion.dimensions], (0, motion.state_size - motion.dimensions))


def choose_origin(model: Model, scans: Scans | None) -> Float[np.ndarray, " 3"]:
    origin = np.zeros(3)
    for axis in range(model.motion.dimensions):
        known = next((values for values in _landmarks(model, scans, axis) if len(values)), [0.0])
        # Scenes that are near the origin already stay where they are.
        if abs(np.median(known)) > max(np.ptp(np.quantile(known, [0.25, 0.75])), 1000):
            origin[axis] = _STEP * np.round(np.median(known) / _STEP)
    if model.can_relocate:
        return origin
    if np.abs(origin).max() > 1e5 and jax.dtypes.canonicalize_dtype(float) == np.float32:
        warn(
            f"Coordinates near {np.abs(origin).max():.3g} lose precision in float32, and a model with your own "
            "functions cannot be moved to the origin for you. Shift the data, or use --float64 (jax_enable_x64)."
        )
    return np.zeros(3)


def _landmarks(model: Model, scans: Scans | None, axis: int) -> Iterator[np.ndarray]:
    """Coordinates that lie in the scene, the most telling first. Traced ones cannot be read."""
    scans = None if is_traced(scans) else scans
    if scans is not None and scans.pose is not None:
        yield np.asarray(scans.pose)[..., axis][np.asarray(scans.pose_given)[..., axis]]
    placed = [sensor.position for sensor in model.sensors if sensor.needs_position and sensor.position is not None]
    for points in [birth.mean for birth in model.sites], placed:
        yield np.array([np.asarray(point)[axis] for point in points if axis < len(point) and not is_traced(point)])
    in_world = [(index, s, s.world_axes[axis]) for index, s in enumerate(model.sensors) if axis in s.world_axes]
    if scans is not None:
        measurements, mask = np.asarray(scans.measurements), np.asarray(scans.mask)
        for index, _, column in in_world:
            yield (values := measurements[..., index, :, column])[mask[..., index, :] & ~np.isnan(values)]
    yield np.array([np.mean(s.region[s.columns[column]]) for _, s, column in in_world if not is_traced(s.region)])
