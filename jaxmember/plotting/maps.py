"""A sensor's clutter map or birth map, laid over the scene."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize

from jaxmember.errors import InputError, suggest
from jaxmember.models.columns import Quantity
from jaxmember.models.grid import Grid
from jaxmember.models.model import Model, require_model
from jaxmember.models.parts.fixed_clutter import FixedClutter
from jaxmember.models.scans import Scans, check_log
from jaxmember.plotting.figures import axes_or_new, plain
from jaxmember.plotting.scene import finish_map
from jaxmember.plotting.sensors import across, draw_sensors, ground_columns, poses, span, to_world

_COLOUR_MAPS = {"clutter": "Oranges", "birth": "Greens"}
_ARC_PIECES = 180


def plot_map(
    model: Model,
    kind: str = "clutter",
    *,
    sensor: str | None = None,
    scans: Scans | None = None,
    axes: Axes | None = None,
) -> Axes:
    """Shade a sensor's "clutter" or "birth" map, beneath whatever `axes` holds, such as `plot_tracks`.

    Its fixed clutter counts as a clutter map.

    Args:
        model: One of its sensors has the map.
        kind: "clutter" or "birth".
        sensor: Its name, if several have such a map.
        scans: A moving sensor is drawn at its last look in them.
        axes: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    require_model(model)
    index = _choose_sensor(model, kind, sensor)
    chosen, path = model.sensors[index], poses(model, None, index)
    if scans is not None:
        check_log(model, scans)
        path = np.concatenate([path, poses(model, scans, index)[np.asarray(scans.looked)[:, index]]])
    grid = chosen.map_as_grid(f"{kind}_map")
    if kind == "clutter" and chosen.fixed_clutter:
        axes = _draw_fixed_clutter(axes, model, chosen.name, chosen.fixed_clutter, scans)
        if grid is None:
            return axes
    assert grid is not None
    plane = ground_columns(chosen)
    if plane[1] is None or not set(plane) & set(grid.over):
        raise InputError(
            f"The {kind} map of '{chosen.name}' cannot be placed on the scene. That needs one of the library's "
            "sensors, and a map over x, y, range or bearing."
        )
    alone = axes is None or not axes.has_data()
    if alone and plane[0] is None:
        raise InputError(f"'{chosen.name}' measures no range, so its map needs a scene: pass the axes of plot_tracks.")
    axes = axes_or_new(axes, (8, 6.5))
    density = _seen_from_above(grid, plane)
    if chosen.index_of(Quantity.AZIMUTH) is not None:  # straight edges would cut the arcs short
        density = density.repeat(-(-_ARC_PIECES // density.shape[1]), axis=1)
    reach = span(axes) + float(np.hypot(*(axes.dataLim.min - path[-1, :2])))
    bounds = [chosen.region[column] if column else (0, reach) for column in plane]
    edges = [across(pair, cells + 1) for pair, cells in zip(bounds, density.shape, strict=True)]
    first, second = map(np.ravel, np.meshgrid(*edges, indexing="ij"))
    x, y = to_world(chosen, first, second, path[-1]).T.reshape(2, *map(len, edges))
    scene = axes.dataLim.frozen()
    mesh = axes.pcolormesh(
        x, y, density, cmap=_COLOUR_MAPS[kind], norm=Normalize(0, 2 * density.max()), zorder=-1, rasterized=True
    )
    label = f"{kind} density of {plain(chosen.name)}, as a multiple of its mean"
    bar = axes.figure.colorbar(mesh, ax=axes, label=label, shrink=0.8)
    bar.ax.set_ylim(0, density.max())  # the darkest colours would hide tracks
    if alone:
        draw_sensors(axes, model, scans)
        finish_map(axes, model)
    else:  # the scene keeps its extent
        axes.dataLim.set(scene)
        mesh.sticky_edges.x[:] = mesh.sticky_edges.y[:] = []
        axes.autoscale_view()
    return axes


def _draw_fixed_clutter(axes: Axes | None, model: Model, name: str, part: FixedClutter, scans: Scans | None) -> Axes:
    alone, axes = axes is None or not axes.has_data(), axes_or_new(axes, (8, 6.5))
    order = np.argsort(part.rates)
    place = {"offsets": part.centres[order, :2], "offset_transform": axes.transData}
    patches = EllipseCollection(3 * part.spread, 3 * part.spread, 0, units="xy", zorder=-1, **place)
    patches.set(array=part.rates[order], cmap=_COLOUR_MAPS["clutter"], clim=np.array([-0.4, 1.3]) * part.rates.max())
    axes.add_collection(patches, autolim=False)
    bar = axes.figure.colorbar(
        patches, ax=axes, label=f"false detections a scan of {plain(name)}, by patch", shrink=0.8
    )
    bar.ax.set_ylim(0, part.rates.max())
    if alone:
        axes.update_datalim(part.centres[:, :2])
        draw_sensors(axes, model, scans)
        finish_map(axes, model)
    return axes


def _choose_sensor(model: Model, kind: str, name: str | None) -> int:
    if kind not in _COLOUR_MAPS:
        raise InputError(f"There is no '{kind}' map. {suggest(str(kind), _COLOUR_MAPS)}")
    mapped = [s.name for s in model.sensors if getattr(s, f"{kind}_map") or (kind == "clutter" and s.fixed_clutter)]
    if not mapped:
        raise InputError(f"No sensor of the model has a {kind}_map.")
    if name is None and len(mapped) > 1:
        raise InputError(f"Several sensors have a {kind}_map. Name one as `sensor`: {', '.join(mapped)}.")
    if name is not None and name not in mapped:
        raise InputError(f"No sensor '{name}' has a {kind}_map. {suggest(name, mapped)}")
    return model.sensor_names.index(name or mapped[0])


def _seen_from_above(grid: Grid, plane: tuple[str | None, ...]) -> Float[np.ndarray, "first second"]:
    """The weights over their mean, averaged along columns such as Doppler that a scene does not show."""
    over = [*grid.over, *(column for column in plane if column not in grid.over)]
    weights = np.asarray(grid.weights).reshape(np.shape(grid.weights) + (1,) * (len(over) - len(grid.over)))
    weights = np.moveaxis(weights, [over.index(column) for column in plane], [0, 1])
    return weights.mean(axis=tuple(range(2, weights.ndim))) / weights.mean()
