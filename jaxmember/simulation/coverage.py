"""A warning of true points that no sensor could detect, which would count against every filter."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.errors import warn
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.simulation.truth import Truth


def warn_of_unseen(model: Model, schedule: Scans, truth: Truth) -> None:
    # A sensor that does not look in a scan could have, if it is known where it is.
    placed = schedule.looked | np.array(
        [not s.needs_position or s.position is not None or bool(s.path) for s in model.sensors]
    )
    in_view = _in_view(model, schedule.replace(looked=placed, source=None), truth.state)
    scan, _ = np.nonzero(truth.alive & ~np.asarray(in_view) & placed.all(1, keepdims=True))
    if len(scan):
        warn(
            f"{len(scan):,} of the {truth.alive.sum():,} true points lie outside every sensor's region, first at time "
            f"{schedule.time[scan[0]]:.12g}, and are never detected. If they should be, widen a region or set "
            "detects_beyond_region."
        )


@jax.jit
def _in_view(model: Model, schedule: Scans, state: Float[Array, "scans slots state"]) -> Bool[Array, "scans slots"]:
    stacked = StackedModel.of(model)

    def one_scan(scan: Scans, state: Array) -> Array:
        nobody = jnp.zeros(len(state), bool)
        return stacked.fold(lambda seen, look: seen | look.view.contains(look.measure(state.T)), nobody, scan)

    return jax.vmap(one_scan)(schedule, state)
