"""The grid of a sweep: every combination of the varied values and the filters."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

from jaxmember.densities.base import Density
from jaxmember.errors import InputError
from jaxmember.filters.base import Filter
from jaxmember.filters.registry import make_filter
from jaxmember.models.model import Model
from jaxmember.models.paths import set_path
from jaxmember.settings import check_count

MAX_CELLS = 10_000
SENSOR_COUNT = "sensors"


class Cell(NamedTuple):
    labels: dict[str, Any]
    """Its columns in the table: the varied values, then `filter`."""
    simulated: Model
    assumed: Model
    tracker: Filter
    fixed_capacity: bool
    """The user chose the capacity, so overflow is counted rather than mended."""


class CellGrid(NamedTuple):
    model: Model
    assumed: Model
    vary: Mapping[str, Sequence[Any]]
    filters: Mapping[str, Filter | str | None]
    density: Density | str | None
    file_units: bool

    def cells(self) -> Iterator[Cell]:
        size = len(self.filters)
        for path, values in self.vary.items():
            is_list = isinstance(values, Sized) and not isinstance(values, str)
            if not is_list or not len(values) or len(set(map(_label, values))) < len(values):
                raise InputError(f"'{path}' needs a list of one or more values, all different.")
            size *= len(values)
        if size > MAX_CELLS:
            raise InputError(f"The sweep has {size:,} cells. The limit is {MAX_CELLS:,}: vary fewer values.")
        if self.model.sensor_names != self.assumed.sensor_names:
            raise InputError("The filter's model must name the same sensors as the simulated one, in the same order.")
        for values in itertools.product(*self.vary.values()):
            yield from self._cells_at(dict(zip(self.vary, values, strict=True)))

    def _cells_at(self, point: dict[str, Any]) -> Iterator[Cell]:
        models = {"simulated": self.model, "assumed": self.assumed}
        if SENSOR_COUNT in point:
            models = {side: with_sensor_count(model, point[SENSOR_COUNT]) for side, model in models.items()}
        settings = {}
        for path, value in point.items():
            head, _, rest = path.partition(".")
            if head == "filter":
                settings[rest] = value
            elif path != SENSOR_COUNT:
                for side in [head] if head in models else list(models):
                    models[side] = set_path(
                        models[side], rest if head == side else path, value, file_units=self.file_units
                    )
        if "" in settings or "kind" in settings:
            raise InputError("Name the filters to compare in `filters` (--filter A,B), not among the varied values.")
        for name, choice in self.filters.items():
            tracker = self._tracker(models["assumed"], choice, dict(settings))
            tracker.check_model(models["assumed"])
            chosen = isinstance(choice, Filter) or "capacity" in settings | dict(self.assumed.filter_settings)
            labels = {path: _label(value) for path, value in point.items()} | {"filter": name or tracker.name}
            yield Cell(labels, models["simulated"], models["assumed"], tracker, chosen)

    def _tracker(self, model: Model, choice: Filter | str | None, settings: dict[str, Any]) -> Filter:
        density = settings.pop("density", self.density)
        if not isinstance(choice, Filter):
            return make_filter(model, choice, density, **settings)
        if density is not None or settings.keys() - {field.name for field in dataclasses.fields(choice)}:
            raise InputError("To vary a filter's density or its settings, give the filter by name.")
        return dataclasses.replace(choice, **settings)


def name_filters(
    filters: Filter | str | Sequence[Filter | str] | Mapping[str, Filter | str] | None,
) -> dict[str, Filter | str | None]:
    if filters is None:
        return {"": None}
    if isinstance(filters, Mapping):
        named: dict[str, Filter | str | None] = dict(filters)
    else:
        filters = [filters] if isinstance(filters, Filter | str) else filters
        named = {choice if isinstance(choice, str) else choice.name: choice for choice in filters}
    if not named or len(named) < len(filters):
        raise InputError("Give one or more filters, each once. To compare two of a kind, name them in a dict.")
    return named


def with_sensor_count(model: Model, count: int) -> Model:
    """The first `count` sensors. If the model has fewer, they repeat under numbered names."""
    check_count("The number of sensors", count, 1000)
    rounds_and_places = (divmod(number, len(model.sensors)) for number in range(count))
    sensors = [
        model.sensors[place].replace(name=f"{model.sensors[place].name}-{turn + 1}") if turn else model.sensors[place]
        for turn, place in rounds_and_places
    ]
    return model.replace(sensors=sensors)


def _label(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, int | float | str) else str(value)
