"""The grid of a sweep: every combination of the varied values and the filters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple, TypeAlias

from jaxmember.densities.base import Density
from jaxmember.errors import InputError
from jaxmember.filters.base import Filter
from jaxmember.filters.registry import FilterChoice
from jaxmember.models.editing import is_piece, set_path
from jaxmember.models.model import Model
from jaxmember.models.paths import unit_at
from jaxmember.settings import check_count
from jaxmember.sweeps.filter_choices import build_filter, check_setting_names, keeps_capacity
from jaxmember.sweeps.identity import digest

MAX_CELLS = 10_000
SENSOR_COUNT = "sensors"
_SIDES = ("simulated", "assumed")

Vary: TypeAlias = Mapping[str, Sequence[Any] | Mapping[str, Any]]
"""For each path a list of values, or a dict of them by label."""


class Cell(NamedTuple):
    labels: dict[str, Any]
    """Its columns in the table: the varied values, then `filter`."""
    simulated: Model
    assumed: Model
    filter: Filter
    fixed_capacity: bool
    """The user chose the capacity, so overflow is counted rather than mended."""


class CellGrid(NamedTuple):
    model: Model
    assumed: Model
    vary: Vary
    filters: Mapping[str, FilterChoice | None]
    density: Density | str | None
    file_units: bool

    def cells(self) -> Iterator[Cell]:
        check_setting_names(_filter_settings(self.vary), self.filters.values())
        axes = {path: _by_label(path, values) for path, values in self.vary.items()}
        size = len(self.filters) * math.prod(map(len, axes.values()))
        if size > MAX_CELLS:
            raise InputError(f"The sweep has {size:,} cells. The limit is {MAX_CELLS:,}: vary fewer values.")
        for chosen in itertools.product(*axes.values()):
            labels = dict(zip(axes, chosen, strict=True))
            point = {path: axes[path][label] for path, label in labels.items()}
            simulated, assumed = self._model_at(point, "simulated"), self._model_at(point, "assumed")
            _check_pair(simulated, assumed)
            settings = ({} if self.density is None else {"density": self.density}) | _filter_settings(point)
            for name, choice in self.filters.items():
                filter = build_filter(assumed, choice, settings)
                filter.check_model(assumed)
                fixed = keeps_capacity(assumed, choice, settings)
                yield Cell(labels | {"filter": name or filter.name}, simulated, assumed, filter, fixed)

    def units(self, cell: Cell) -> dict[str, str]:
        """Of the paths that are labelled with a model's numbers."""
        units = {}
        for path, values in self.vary.items():
            side, within = _split(path)
            if within != SENSOR_COUNT and side != "filter" and not isinstance(values, Mapping):
                units[path] = unit_at(cell.assumed if side == "assumed" else cell.simulated, within, self.file_units)
        return units

    def _model_at(self, point: Mapping[str, Any], side: str) -> Model:
        model = self.model if side == "simulated" else self.assumed
        changes = [(_split(path)[1], value) for path, value in point.items() if _split(path)[0] in (side, "both")]
        for path, value in sorted(changes, key=_turn):
            if path == SENSOR_COUNT and not is_piece(value):
                model = _with_sensor_count(model, value)
            else:
                model = set_path(model, path, value, file_units=self.file_units)
        return model


def _with_sensor_count(model: Model, count: int) -> Model:
    """The first `count` sensors. If the model has fewer, they repeat under numbered names."""
    check_count("The number of sensors", count, 1000)
    rounds_and_places = (divmod(number, len(model.sensors)) for number in range(count))
    sensors = [
        model.sensors[place].replace(name=f"{model.sensors[place].name}-{turn + 1}") if turn else model.sensors[place]
        for turn, place in rounds_and_places
    ]
    return model.replace(sensors=sensors)


def _split(path: str) -> tuple[str, str]:
    """What a path changes (one model, both, or the filter), and the path within that."""
    head, _, rest = path.partition(".")
    return (head, rest) if head in (*_SIDES, "filter") else ("both", path)


def _filter_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    return {_split(path)[1]: value for path, value in values.items() if _split(path)[0] == "filter"}


def _turn(change: tuple[str, Any]) -> float:
    """Wholes change before their parts, and parts before numbers, so that no change undoes another."""
    path, value = change
    if path == "model":
        return -1
    return path.count(".") if is_piece(value) or path == SENSOR_COUNT else math.inf


def _by_label(path: str, values: Any) -> dict[Any, Any]:
    if isinstance(values, Sized) and not isinstance(values, str):
        listed = list(values.values() if isinstance(values, Mapping) else values)  # type: ignore[call-overload]
        if not isinstance(values, Mapping) and _split(path)[0] != "filter" and any(map(is_piece, listed)):
            raise InputError(f"Give the values of '{path}' names, in a dict such as {{'first': ..., 'second': ...}}.")
        labelled = dict(zip(map(_label, values), listed, strict=True))  # type: ignore[call-overload]
        if listed and len(labelled) == len(listed):
            return labelled
    raise InputError(f"'{path}' needs a list of one or more values, all different.")


def _label(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, int | float | str) else str(value)


def _check_pair(simulated: Model, assumed: Model) -> None:
    if simulated.sensor_names != assumed.sensor_names:
        raise InputError("The filter's model must name the same sensors as the simulated one, in the same order.")
    for real, believed in zip(simulated.sensors, assumed.sensors, strict=True):
        if real.columns != believed.columns:
            raise InputError(
                f"Sensor '{real.name}' measures {', '.join(real.columns)} in the simulated model, but "
                f"{', '.join(believed.columns)} in the filter's. Change it in both."
            )
        if believed.path and digest(believed.path) != digest(real.path):
            raise InputError(
                f"Sensor '{real.name}' has another path in the filter's model. The filter takes its poses from the "
                "simulated scans, so give both models the same path."
            )
    if assumed.motion.dimensions < simulated.motion.dimensions:
        raise InputError("The filter's motion has fewer dimensions than the simulated one, so it cannot be scored.")
