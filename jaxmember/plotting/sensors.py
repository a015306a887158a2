"""Sensors, their views and their detections, in the world's coordinates."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.spatial import ConvexHull

from jaxmember.errors import InputError
from jaxmember.models.camera import CameraSensor
from jaxmember.models.columns import Quantity
from jaxmember.models.geometry import Pose
from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.ranging import RangeSensor, TimeDifferenceSensor
from jaxmember.models.region import width_between
from jaxmember.models.scans import Scans, check_log
from jaxmember.models.sensor import Sensor
from jaxmember.models.sensor_kinds import PolarSensor, PositionSensor
from jaxmember.models.stacked import StackedModel
from jaxmember.plotting.figures import HALO, plain
from jaxmember.tracking.running.origin import recenter

_INK = "0.25"
_PATHS = "sensor paths"


def ground_columns(sensor: Sensor) -> tuple[str | None, str | None]:
    """Those that place a detection as seen from above: two coordinates, or a distance and an azimuth.

    None stands for one that it lacks. A user's own sensor has neither, since a distance may then be a bistatic one.
    """
    names = {(column.quantity, column.axis): column.name for column in sensor.measured}
    if isinstance(sensor, PositionSensor):
        return names[Quantity.COORDINATE, 0], names[Quantity.COORDINATE, 1]
    if isinstance(sensor, PolarSensor | RangeSensor):
        return names.get((Quantity.DISTANCE, None)), names.get((Quantity.AZIMUTH, None))
    return None, None


def poses(model: Model, scans: Scans | None, index: int) -> Float[np.ndarray, "scans 3"]:
    """A sensor's x, y and heading at each scan."""
    sensor = model.sensors[index]
    if scans is None and sensor.path:
        headings = sensor.heading if sensor.path.headings is None else sensor.path.headings
        return np.column_stack(np.broadcast_arrays(*sensor.path.positions.T[:2], headings))
    resting = [*(np.zeros(2) if sensor.position is None else sensor.position[:2]), sensor.heading]
    if scans is None or scans.pose is None or scans.pose_given is None:
        return np.tile(resting, (1 if scans is None else len(scans), 1))
    return np.where(scans.pose_given[:, index][:, [0, 1, 6]], scans.pose[:, index][:, [0, 1, 6]], resting)


def detection_points(model: Model | None, scans: Scans) -> tuple[np.ndarray, Float[np.ndarray, "points 2"]]:
    """The scan and the place of every detection that has one. A bare bearing, range or ray has none."""
    if model is None:
        raise InputError("To draw the scans, give the model too, which says what its sensors measure.")
    check_log(model, scans)
    if scans.tilt is not None or any(s.earth_curve or s.pitch or s.roll or _sees_a_plane(s) for s in model.sensors):
        local_model, local_scans, origin = recenter(model, scans)
        places = np.asarray(_located(local_model, local_scans.replace(source=None))) + origin[:2]
        has_place = scans.mask & np.isfinite(places[..., 0])
        return np.nonzero(has_place)[0], places[has_place]
    found = [(np.zeros(0, int), np.zeros((0, 2)))]
    for index, sensor in enumerate(model.sensors):
        if all(ground := ground_columns(sensor)):
            scan, slot = np.nonzero(scans.mask[:, index])
            z = np.asarray(scans.measurements)[scan, index, slot].T
            first, second = (z[sensor.columns.index(name)] for name in ground)
            if (elevation := sensor.index_of(Quantity.ELEVATION)) is not None:
                first = first * np.cos(np.nan_to_num(z[elevation]))
            found.append((scan, to_world(sensor, first, second, poses(model, scans, index)[scan])))
    return np.concatenate([scan for scan, _ in found]), np.concatenate([points for _, points in found])


@jax.jit
def _located(model: Model, scans: Scans) -> Float[Array, "scans sensors detections 2"]:
    """By the filters' own geometry, or NaN. Level sensors on a flat earth are spared the compiling."""

    def take_in(places: Array, look: Look) -> Array:
        sensor = look.sensor
        if not (all(ground_columns(sensor)) or _sees_a_plane(sensor)):
            return places
        located = sensor.locate(look.detections, look.pose, jnp.zeros(()))[:2]
        if (possible := sensor.can_locate(look.detections, look.pose)) is not None:
            located = jnp.where(possible, located, jnp.nan)
        return places.at[look.index].set(located.T)

    nowhere = jnp.full((*scans.mask.shape[1:], 2), jnp.nan)
    return jax.lax.map(lambda scan: StackedModel.of(model).fold(take_in, nowhere, scan), scans)


def _sees_a_plane(sensor: Sensor) -> bool:
    return isinstance(sensor, CameraSensor) and sensor.plane is not None


def draw_sensors(axes: Axes, model: Model, scans: Scans | None) -> None:
    """Draw these last: views are clipped to the scene rather than widening it."""
    names: dict[tuple[float, float], list[str]] = {}
    views = []
    for index, sensor in enumerate(model.sensors):
        path = poses(model, scans, index)
        path = path if scans is None else path[np.asarray(scans.looked)[:, index]]
        if not len(path):
            continue
        views.append((sensor, path[-1]))
        if sensor.position is not None or path.any():
            is_first_to_move = np.ptp(path[:, :2], axis=0).any() and _PATHS not in axes.get_legend_handles_labels()[1]
            axes.plot(*path[:, :2].T, color=_INK, linewidth=1, linestyle=":", label=_PATHS * bool(is_first_to_move))
            # Sensors on one platform end their logs at slightly different places.
            near = next((place for place in names if np.hypot(*(path[-1, :2] - place)) < 0.02 * span(axes)), None)
            names.setdefault(near or tuple(path[-1, :2]), []).append(sensor.name)
        if isinstance(sensor, TimeDifferenceSensor):
            axes.plot(*sensor.reference[:2], "^", color=_INK, markersize=8, fillstyle="none", zorder=5)
    for number, (place, together) in enumerate(names.items()):
        axes.plot(*place, "^", color=_INK, markersize=8, zorder=5, label=None if number else "sensors")
        text = plain(", ".join(together))
        axes.annotate(text, place, (0, 8), textcoords="offset points", ha="center", fontsize=8, path_effects=HALO)
    outlines = [_outline(sensor, pose, reach=2 * span(axes)) for sensor, pose in views]
    for number, outline in enumerate(outline for outline in outlines if outline is not None):
        closed = np.concatenate([outline, outline[:1]])
        line = Line2D(
            *closed.T, color="0.6", linewidth=0.7, linestyle="-.", zorder=0, label=None if number else "fields of view"
        )
        axes.add_artist(line)


def span(axes: Axes) -> float:
    return float(np.nan_to_num(max(axes.dataLim.size), posinf=1.0, neginf=1.0))


def across(bounds: Any, count: int) -> Float[np.ndarray, " count"]:
    """Evenly from one bound of a region to the other. A sector may span the cut."""
    low, high = bounds
    return np.linspace(low, low + width_between(low, high), count)


def to_world(
    sensor: Sensor, first: np.ndarray, second: np.ndarray, pose: Float[np.ndarray, "*points 3"]
) -> Float[np.ndarray, "points 2"]:
    """From values of its `ground_columns`."""
    if sensor.world_columns:
        return np.column_stack([first, second])
    x, y, heading = pose.T
    offset = first + 1j * second if sensor.index_of(Quantity.AZIMUTH) is None else first * np.exp(1j * second)
    turned = offset * np.exp(1j * heading)
    return np.column_stack([x + turned.real, y + turned.imag])


def _outline(sensor: Sensor, pose: Float[np.ndarray, " 3"], reach: float) -> np.ndarray | None:
    if isinstance(sensor, CameraSensor):
        return _footprint(sensor, pose, reach)
    first, second = ground_columns(sensor)
    if not (first or second):
        return None
    if first and second and sensor.index_of(Quantity.AZIMUTH) is None:
        return to_world(sensor, sensor.region[first][[0, 1, 1, 0]], sensor.region[second][[0, 0, 1, 1]], pose)
    arc = across(sensor.region[second] if second else (0, 2 * np.pi), 120)
    near, far = sensor.region[first] if first else (0, reach)
    if arc[-1] - arc[0] > 6.27:
        return pose[:2] + far * np.column_stack([np.cos(arc), np.sin(arc)]) if far < reach else None
    return to_world(sensor, np.repeat([far, near], len(arc)), np.r_[arc, arc[::-1]], pose)


def _footprint(camera: CameraSensor, pose: Float[np.ndarray, " 3"], reach: float) -> Float[np.ndarray, "points 2"]:
    """What it sees of its plane, or in 3D its view from above."""
    sideways, downwards = (camera.region[name] for name in camera.columns)
    corners = np.stack([sideways[[0, 1, 1, 0, 0]], downwards[[0, 0, 1, 1, 0]]])
    border = np.array([np.interp(np.linspace(0, 4, 81), np.arange(5), side) for side in corners])
    at_origin = Pose(jnp.zeros(3), pose[2], jnp.zeros(3))
    rays = np.asarray(jax.jit(CameraSensor.locate)(camera, border, at_origin, 1.0)).T
    if camera.plane is None or camera.position is None:
        points = np.concatenate([np.zeros((1, 2)), reach * rays[:, :2]])
        return pose[:2] + points[ConvexHull(points, qhull_options="QJ").vertices]
    distance = (camera.plane - camera.position[2]) / (rays[:, 2:] + 1e-12)
    return pose[:2] + np.where(distance > 0, np.minimum(distance, 2 * reach), 2 * reach) * rays[:, :2]
