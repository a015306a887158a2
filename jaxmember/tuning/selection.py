"""Which of a model's numbers to fit."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np

from jaxmember.errors import InputError
from jaxmember.models.attributes import Classes, Scores
from jaxmember.models.clutter import SteadyClutter
from jaxmember.models.counts import CountTable
from jaxmember.models.detection import Occlusion, OwnClocks
from jaxmember.models.model import Model
from jaxmember.models.motion import Mode
from jaxmember.models.noise import Outliers, PersistentError
from jaxmember.models.paths import Place, find_path, places
from jaxmember.models.waypoints import Waypoints

DEFAULT = "default"
FILTER = "filter"
"""In a model's `guessed`, it leaves the choice of filter to `tune`."""
_DEFAULT_FIELDS = {
    *("clutter_rate", "detection_probability", "noise_std"),
    *("existence", "rate"),
    *("acceleration_std", "jerk_std", "turn_rate_std", "drift_std", "turn_rate"),
    "initial_count",
}
_DEFAULT_PARTS = (Mode, PersistentError, Outliers, Occlusion, OwnClocks, SteadyClutter, Scores, Classes)
# The likelihood jumps as a bound passes a detection, and the others must stay in order or sum to one.
UNFITTABLE_FIELDS = {"region", "range", "ranges", "probabilities"} | {
    # These guard against rare events, and the likelihood would trade them for a better fit of the common ones.
    *("caution", "wild_std", "error_margin")
}


def choose_places(model: Model, fit: Sequence[str], freeze: Sequence[str]) -> list[Place]:
    """The places that `fit` names and `freeze` does not, in the model's order and entry by entry."""
    leaves = jax.tree.leaves(model)

    def can_fit(place: Place) -> bool:
        tabled = place.field == "clutter_rate" and isinstance(getattr(place.owner, "clutter_count", None), CountTable)
        is_float = jax.dtypes.issubdtype(jax.dtypes.result_type(leaves[place.leaf]), np.floating)
        in_poses = isinstance(place.owner, Waypoints)  # which were filled in when the log was read
        return is_float and not tabled and not in_poses and place.field not in UNFITTABLE_FIELDS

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
    def is_default(place: Place) -> bool:
        if place.field == "detection_probability" and place.sensor and place.sensor.own_clocks:
            return False  # the rates say how often targets are heard
        in_mode = place.steps[:2] == ("motion", "modes")
        return place.field in _DEFAULT_FIELDS or in_mode or isinstance(place.owner, _DEFAULT_PARTS)

    guessed = [place for path in model.guessed if path != FILTER for place in find_path(model, path)]
    return [*filter(is_default, places(model)), *guessed]
