"""GOSPA made smooth: its expectation over which of a filter's components exist."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import optax
import pandas as pd
from jaxtyping import Array, Float

from jaxmember.densities.base import safe_log
from jaxmember.filters.base import Filter
from jaxmember.filters.estimates import Estimates
from jaxmember.filters.registry import FilterChoice
from jaxmember.filters.sensitivity import MAX_MISSED_TARGETS, by_reverse_mode
from jaxmember.io.tables.text import FilePath
from jaxmember.metrics.sets import check_settings
from jaxmember.models.geometry import length
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.pytree import is_traced
from jaxmember.simulation.truth import Truth
from jaxmember.tracking.capacity import choose_filter
from jaxmember.tracking.likelihood import check_differentiable, warn_if_dropped
from jaxmember.tracking.origin import recenter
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
    exact_gradient: bool = False,
) -> Float[Array, ""]:
    """GOSPA to the power `order`, were each component reported with the chance that it exists.

    It is the mean over the scans that the truth covers, and works under `jit`, `vmap` and `grad`. Where
    `scans` is traced, give the truth as `targets_at` returns it. As in `log_likelihood`, buffers cannot grow,
    and the gradient is restrained in crowds unless `exact_gradient` is set.
    """
    check_settings(cutoff, order)
    tracker = choose_filter(model, scans, filter)
    check_differentiable(tracker)
    targets = truth if isinstance(truth, Targets) else targets_at(truth, scans, model)
    if not is_traced(scans):
        model, scans, origin = recenter(model, scans)
        targets = targets.relative_to(origin)
    errors, dropped = _mean_errors(tracker, model, scans, targets, cutoff, order, exact_gradient)
    warn_if_dropped(dropped, tracker)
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

    def best_pairs(scan: tuple[Array, ...]) -> tuple[Array, Array]:
        chance, position, truth, present = scan
        savings = saving(chance, position - truth[:, None], present[:, None])
        return optax.assignment.hungarian_algorithm(-jnp.nan_to_num(savings))

    present = jnp.asarray(targets.present)
    truth = jnp.where(present[..., None], targets.position, 0.0)
    position = position[..., : truth.shape[-1]]
    target, slot = jax.lax.map(best_pairs, jax.lax.stop_gradient((chance, position, truth, present)))
    scan = jnp.arange(len(chance))[:, None]
    saved = saving(chance[scan, slot], position[scan, slot] - truth[scan, target], present[scan, target])
    return jnp.where(targets.known, chance.sum(1) + present.sum(1) - saved.sum(1), 0.0)


def report_chance(tracker: Filter, estimates: Estimates, space: int) -> Float[Array, "scans slots"]:
    """Existence, less what the filter's limits on spread and speed would withhold."""

    def gate(square: Array, limit: float) -> Array:
        return jax.nn.sigmoid(_GATE_SHARPNESS * (safe_log(square) / 2 - jnp.log(limit)))

    chance = estimates.existence
    if tracker.max_position_std:
        chance *= 1 - gate(jnp.trace(estimates.covariance[..., :space, :space], 0, -2, -1), tracker.max_position_std)
    if tracker.min_speed:
        chance *= gate((estimates.mean[..., space : 2 * space] ** 2).sum(-1), tracker.min_speed)
    if tracker.max_speed_out_of_view is not None:  # that limit has a sharp edge, and so no gradient
        chance *= estimates.reported | (chance <= 0.5)
    return chance


@functools.partial(jax.jit, static_argnums=(0, 4, 5, 6))
def _mean_errors(
    tracker: Filter, model: Model, scans: Scans, targets: Targets, cutoff: float, order: float, exact_gradient: bool
) -> tuple[Array, Array]:
    def summed(model: Model, scans: Scans, targets: Targets) -> tuple[Array, Array]:
        _, info = tracker.run_restrained(model, scans, None if exact_gradient else MAX_MISSED_TARGETS)
        chance = report_chance(tracker, info.estimates, model.motion.dimensions)
        return expected_errors(chance, info.estimates.mean, targets, cutoff, order).sum(), info.dropped.sum()

    errors, dropped = (summed if exact_gradient else by_reverse_mode(summed))(model, scans, targets)
    return errors / jnp.maximum(targets.known.sum(), 1), dropped
