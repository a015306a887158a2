"""Filters and densities by name, as model files and the command line give them."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

from jaxmember.densities.base import Density
from jaxmember.densities.gaussian import Gaussian, Unscented
from jaxmember.densities.mixture import GaussianMixture
from jaxmember.densities.particles import Particle
from jaxmember.errors import InputError, suggest
from jaxmember.filters.base import Filter
from jaxmember.filters.glmb import GLMB
from jaxmember.filters.gnn import GNN
from jaxmember.filters.ic_cbmember import ICCBMeMBer
from jaxmember.filters.ic_cphd import ICCPHD
from jaxmember.filters.ic_phd import ICPHD
from jaxmember.filters.ms_cphd import MSCPHD
from jaxmember.filters.ms_member import MSMeMBer
from jaxmember.filters.ms_member_bp import MSMeMBerBP
from jaxmember.filters.ms_tcphd import MSTCPHD
from jaxmember.filters.pmbm import PMBM
from jaxmember.filters.true_association import TrueAssociation
from jaxmember.models.model import Model

FILTERS: dict[str, type[Filter]] = {
    kind.name: kind for kind in (MSMeMBerBP, PMBM, MSMeMBer, MSCPHD, MSTCPHD, ICCBMeMBer, ICPHD, ICCPHD, GLMB, GNN)
}
REFERENCES: dict[str, type[Filter]] = {TrueAssociation.name: TrueAssociation}
"""These have names too, but take only simulated scans."""
DENSITIES: dict[str, type[Density]] = {
    "gaussian": Gaussian,
    "unscented": Unscented,
    "mixture": GaussianMixture,
    "particle": Particle,
}

FilterChoice: TypeAlias = Filter | type[Filter] | str
"""An object keeps its own settings. A class or a name takes those of the model's `[filter]` table."""
Kind = TypeVar("Kind")


def make_filter(
    model: Model | None = None,
    kind: str | type[Filter] | None = None,
    density: str | Density | None = None,
    **settings: Any,
) -> Filter:
    """Make the filter that the model's `[filter]` table describes, overridden by the arguments.

    A table may hold settings for several filters. Each filter takes those that it has.

    Args:
        model: Without one, there is no table.
        kind: A name, or any class of filter.
        density: A name or an object.
        settings: Such as `capacity=32`.

    Returns:
        The filter.
    """
    table = dict(model.filter_settings if model else ()) | settings
    filter_class = class_of(kind or table.get("kind", MSMeMBerBP.name))
    density = density or table.pop("density", None)
    if density is None:  # the class's own default
        filter = filter_class(**own_settings(filter_class, table))
        _check_names(table, filter_class, filter.density)
        density = dataclasses.replace(filter.density, **own_settings(filter.density, table))
        return dataclasses.replace(filter, density=density)
    _check_names(table, filter_class)
    if not isinstance(density, Density):
        density_class = _look_up("density", density, DENSITIES)
        density = density_class(**own_settings(density_class, table))
    return filter_class(**own_settings(filter_class, table | {"density": density}))


def class_of(choice: FilterChoice) -> type[Filter]:
    if isinstance(choice, str):
        return _look_up("filter", choice, FILTERS | REFERENCES)
    kind = choice if isinstance(choice, type) else type(choice)
    if not issubclass(kind, Filter):
        raise InputError(f"A filter is given by its name, its class or an object of that, not as {choice!r}.")
    if inspect.isabstract(kind):
        raise InputError(f"{kind.__name__} must still define {', '.join(sorted(kind.__abstractmethods__))}.")
    return kind


def check_settings(settings: Mapping[str, Any]) -> None:
    """Raise `InputError` for a `[filter]` table that some choice of filter or density could not take."""
    _check_names(settings)
    _look_up("filter", settings.get("kind", MSMeMBerBP.name), FILTERS)
    _look_up("density", settings.get("density", "unscented"), DENSITIES)
    numbers = {name: value for name, value in settings.items() if name != "density"}
    for kind in [*FILTERS.values(), *DENSITIES.values()]:
        kind(**own_settings(kind, numbers))


def _check_names(settings: Mapping[str, Any], *own: Any) -> None:
    kinds: list[Any] = [*FILTERS.values(), *DENSITIES.values(), *own]
    known = sorted({"kind"} | {field.name for kind in kinds for field in dataclasses.fields(kind)})
    for name in settings:
        if name not in known:
            raise InputError(f"No filter has a setting '{name}'. {suggest(name, known)}")


def _look_up(what: str, name: Any, known: Mapping[str, Kind]) -> Kind:
    if not isinstance(name, str) or name not in known:
        raise InputError(f"There is no {what} '{name}'. {suggest(str(name), known)}")
    return known[name]


def own_settings(kind: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: table[field.name] for field in dataclasses.fields(kind) if field.name in table}
