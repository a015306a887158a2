"""Which of a model's numbers to fit."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np

from jaxmember.errors import InputError
from jaxmember.models.model import Model
from jaxmember.models.paths import Place, find_path, places

DEFAULT = "default"
FILTER = "filter"
"""In a model's `guessed`, it leaves the choice of filter to `tune`."""


def choose_places(model: Model, fit: Sequence[str], freeze: Sequence[str]) -> list[Place]:
    """The places that `fit` names and `freeze` does not, in the model's order and entry by entry."""
    leaves = jax.tree.leaves(model)

    def can_fit(place: Place) -> bool:
        is_float = jax.dtypes.issubdtype(jax.dtypes.result_type(leaves[place.leaf]), np.floating)
        return is_float and place.fit != "never"

    def named(path: str) -> list[Place]:
        found = _default_places(model) if path == DEFAULT else find_path(model, path)
        return [entry for place in found for entry in place.split()]

    frozen = {place.steps for path in freeze for place in named(path)}
    chosen: dict[tuple[str, ...], Place] = {}
    for path in fit:
        fittable = list(filter(can_fit, named(path)))
        if not fittable:
            raise InputError(
                f"'{path}' cannot be fitted by gradient: regions, ranges, paths, whole numbers and count tables "
                "with their clutter rates stay as they are. Set it in the model."
            )
        chosen |= {place.steps: place for place in fittable if place.steps not in frozen}
    if not chosen:
        raise InputError("Nothing is left to fit. Name more to fit, or less to freeze.")
    return sorted(chosen.values(), key=lambda place: (place.leaf, place.entry or 0))


def _default_places(model: Model) -> list[Place]:
    usual = [place for place in places(model) if place.fit == "default" or place.steps[:2] == ("motion", "modes")]
    return usual + guessed_places(model)


def guessed_places(model: Model) -> list[Place]:
    return [place for path in model.guessed if path != FILTER for place in find_path(model, path)]
