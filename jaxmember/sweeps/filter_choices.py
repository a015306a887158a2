"""The filters of a sweep: the library's by name, and any filter as a class or an object."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from jaxmember.densities.base import Density
from jaxmember.errors import InputError, suggest
from jaxmember.filters.base import Filter
from jaxmember.filters.registry import DENSITIES, FILTERS, FilterChoice, class_of, make_filter, own_settings
from jaxmember.models.model import Model
from jaxmember.tracking.running.capacity import has_chosen_capacity

FilterChoices: TypeAlias = FilterChoice | Sequence[FilterChoice] | Mapping[str, FilterChoice] | None


def name_filters(filters: FilterChoices) -> dict[str, FilterChoice | None]:
    """By their labels. The model's own filter has none yet."""
    if filters is None:
        return {"": None}
    listed = list(filters.values()) if isinstance(filters, Mapping) else _as_list(filters)
    names = [class_of(choice).name for choice in listed]
    named: dict[str, FilterChoice | None] = dict(
        zip(filters if isinstance(filters, Mapping) else names, listed, strict=True)
    )
    if not named or len(named) < len(listed):
        raise InputError("Give one or more filters, each once. To compare two of a kind, name them in a dict.")
    return named


def check_setting_names(names: Iterable[str], choices: Iterable[FilterChoice | None]) -> None:
    """Each filter takes the varied settings that it has, so refuse those that none could have."""
    known: set[str] = set()
    for choice in choices:
        known |= _fields(*FILTERS.values()) if isinstance(choice, str | None) else _fields(choice)
        known |= _fields(*DENSITIES.values(), getattr(choice, "density", Density))
    for name in names:
        if name in ("", "kind"):
            raise InputError("Name the filters to compare in `filters` (--filter A,B), not among the varied values.")
        if name not in known:
            raise InputError(f"No filter has a setting '{name}'. {suggest(name, sorted(known))}")


def build_filter(model: Model, choice: FilterChoice | None, settings: Mapping[str, Any]) -> Filter:
    """A name or a class takes the model's `[filter]` table, which an object does not. All take the `settings`."""
    if not isinstance(choice, Filter):
        kind = class_of(choice) if choice else Filter
        known = _fields(*FILTERS.values(), *DENSITIES.values(), kind, getattr(kind, "density", Density))
        return make_filter(model, choice, **{name: settings[name] for name in known & settings.keys()})
    own = own_settings(choice, settings)
    density = own.pop("density", None)
    filter = dataclasses.replace(choice, **own)
    if density is None:
        density = dataclasses.replace(filter.density, **own_settings(filter.density, settings))
    elif not isinstance(density, Density):
        density = build_filter(model, None, settings).density
    return dataclasses.replace(filter, density=density)


def keeps_capacity(model: Model, choice: FilterChoice | None, settings: Mapping[str, Any]) -> bool:
    """Whether the user chose the capacity. Otherwise the sweep sizes it, and grows it for the runs that need more."""
    if not isinstance(choice, Filter):
        return "capacity" in settings or "capacity" in dict(model.filter_settings)
    return "capacity" in settings or has_chosen_capacity(choice)


def _as_list(filters: Any) -> list[Any]:
    return list(filters) if isinstance(filters, Iterable) and not isinstance(filters, str) else [filters]


def _fields(*kinds: Any) -> set[str]:
    return {field.name for kind in kinds for field in dataclasses.fields(kind)}
