"""GOSPA made smooth: its expectation over which of a filter's components exist."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float

from jaxmember.densities.base import Density, safe_log
from jaxmember.filters.base import Filter
from jaxmember.filters.estimates import Estimates
from jaxmember.filters.registry import FilterChoice
from jaxmember.filters.sensitivity import MAX_MISSED_TARGETS, by_reverse_mode
from jaxmember.io.tables.text import FilePath
from jaxmember.metrics.assignment import UNMATCHED, best_matching
from jaxmember.metrics.sets import check_settings
from jaxmember.models.geometry import length
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.platforms.arrays import take_last
from jaxmember.platforms.control import map_searches
from jaxmember.pytree import is_traced
from jaxmember.simulation.truth import Truth
from jaxmember.tracking.logs.likelihood import check_differentiable, warn_if_dropped
from jaxmember.tracking.running.capacity import choose_filter
from jaxmember.tracking.running.origin import recenter
from jaxmember.tuning.targets import Targets, targets_at

# A gate on reporting opens from 10% to 90% while its quantity changes by a fifth. A softer one rewards
# sharpening the tracks that pass already, and so lets false ones through.
_GATE_SHARPNESS = 25.0


def expected_gospa(
    model: Model,
    scans: Scans,
    truth: Targets | Truth | pd.DataFrame | FilePath,
    filter: FilterChoice | None = None,
    *,
    cutoff: float = 100.0,
    order: float = 1.0,
    density: Density | str | None = None,
    exact_gradient: bool = False,
) -> Float[Array, ""]:
    """GOSPA to the power `order`, were each component reported with the chance that it exists.

    It works under `jit`, `vmap` and `grad`. As in `log_likelihood`, buffers cannot grow.

    Args:
        model, scans, filter, density: As for `track`.
        truth: Anything that `read_tracks` takes or, where `scans` is traced, what `targets_at` returns.
        cutoff, order: GOSPA's.
        exact_gradient: Never clip the gradient, as it otherwise is in crowds.

    Returns:
        The mean over the scans that the truth covers.
    """
    check_settings(cutoff, order)
    chosen = choose_filter(model, scans, filter, density)
    check_differentiable(chosen)
    targets = truth if isinstance(truth, Targets) else targets_at(truth, scans, model)
    if not is_traced(scans):
        model, scans, origin = recenter(model, scans)
        targets = targets.relative_to(origin)
    errors, dropped = _mean_errors(chosen, model, scans, targets, cutoff, order, exact_gradient)
    warn_if_dropped(dropped, chosen)
    return errors * cutoff**order / 2


def expected_errors(
    chance: Float[Array, "scans slots"],
    position: Float[Array, "scans slots space"],
    targets: Targets,
    cutoff: float,
    order: float,
) -> Float[Array, " scans"]:
    """Each scan's expected GOSPA, in units of one missed target.

    One matching serves whichever components exist, so two doubtful tracks on one target cost more than
    under a matching made afresh for each outcome.
    """

    def saving(chance: Array, offset: Array, present: Array) -> Array:
        """What a pair saves over being one false track and one missed target."""
        distance = length(jnp.moveaxis(offset, -1, 0))
        return 2 * chance * present * (1 - jnp.minimum(distance / cutoff, 1.0) ** order)

    def best_slots(scan: tuple[Array, ...]) -> Array:
        chance, position, truth, present = scan
        savings = saving(chance, position - truth[:, None], present[:, None])
        return best_matching(jnp.nan_to_num(savings), avoid_waits=True)

    def saved(chance: Array, position: Array, truth: Array, slot: Array) -> Array:
        chance, position = (take_last(x.T, jnp.maximum(slot, 0)).T for x in (chance, position))
        return saving(chance, position - truth, slot != UNMATCHED).sum()

    present = jnp.asarray(targets.present)
    truth = jnp.where(present[..., None], targets.position, 0.0)
    position = position[..., : truth.shape[-1]]
    fixed = jax.lax.stop_gradient((chance, position, truth, present))
    slot = map_searches(best_slots, fixed, size=present.shape[1] * chance.shape[1])
    errors = chance.sum(1) + present.sum(1) - jax.vmap(saved)(chance, position, truth, slot)
    return jnp.where(targets.known, errors, 0.0)


def report_chance(filter: Filter, estimates: Estimates, space: int) -> Float[Array, "scans slots"]:
    """Existence, less what the filter's limits on spread and speed would withhold."""

    def gate(square: Array, limit: float) -> Array:
        return jax.nn.sigmoid(_GATE_SHARPNESS * (safe_log(square) / 2 - jnp.log(limit)))

    chance = estimates.existence
    if filter.max_position_std:
        chance *= 1 - gate(jnp.trace(estimates.covariance[..., :space, :space], 0, -2, -1), filter.max_position_std)
    if filter.min_speed:
        chance *= gate((estimates.mean[..., space : 2 * space] ** 2).sum(-1), filter.min_speed)
    if filter.max_speed_out_of_view is not None:  # that limit has a sharp edge, and so no gradient
        chance *= estimates.reported | (chance <= 0.5)
    return chance


@functools.partial(jax.jit, static_argnums=(0, 4, 5, 6))
def _mean_errors(
    filter: Filter, model: Model, scans: Scans, targets: Targets, cutoff: float, order: float, exact_gradient: bool
) -> tuple[Array, Array]:
    def summed(model: Model, scans: Scans, targets: Targets) -> tuple[Array, Array]:
        _, info = filter.run(model, scans, max_sensitivity=None if exact_gradient else MAX_MISSED_TARGETS)
        chance = report_chance(filter, info.estimates, model.motion.dimensions)
        return expected_errors(chance, info.estimates.mean, targets, cutoff, order).sum(), info.dropped.sum()

    errors, dropped = (summed if exact_gradient else by_reverse_mode(summed))(model, scans, targets)
    return errors / jnp.maximum(targets.known.sum(), 1), dropped
