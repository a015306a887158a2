"""The log-likelihood of a log, as a function to differentiate."""

from __future__ import annotations

import functools
import warnings

import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.errors import InputError, TrackingWarning
from jaxmember.filters.base import Filter, Info
from jaxmember.filters.registry import FilterChoice
from jaxmember.filters.sensitivity import MAX_NATS, by_reverse_mode
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.pytree import is_traced
from jaxmember.tracking.capacity import choose_filter
from jaxmember.tracking.origin import recenter


def log_likelihood(
    model: Model,
    scans: Scans,
    filter: FilterChoice | None = None,
    key: PRNGKeyArray | None = None,
    *,
    exact_gradient: bool = False,
) -> Float[Array, ""]:
    """The filter's log-likelihood of a log. It works under `jit`, `vmap` and `grad`.

    The gradient is exact until tracks compete so closely that the exact one would explode, and is restrained from
    there on. `exact_gradient` never restrains it.

    Buffers cannot grow there, and under `jit` nothing can warn that they are full: `fit_capacity` gives
    a filter with room enough.
    """
    tracker = choose_filter(model, scans, filter)
    if not is_traced(scans):
        model, scans, _ = recenter(model, scans)
    total, dropped = _total_log_likelihood(tracker, model, scans, key, exact_gradient)
    warn_if_dropped(dropped, tracker)
    return total


def check_differentiable(tracker: Filter) -> None:
    if tracker.density.needs_key:
        raise InputError(
            "A particle density has no sound gradient, because resampling cuts it. Tune with the unscented "
            "density (--density unscented), and track with particles afterwards."
        )


def warn_if_dropped(dropped: Int[Array, ""], tracker: Filter) -> None:
    if not is_traced(dropped) and dropped:
        warnings.warn(
            f"{dropped} components found no room in {tracker.capacity} slots. "
            "Pass filter=fit_capacity(model, scans), or a filter with a larger capacity.",
            TrackingWarning,
            stacklevel=3,
        )


@functools.partial(jax.jit, static_argnums=(0, 4))
def _total_log_likelihood(
    tracker: Filter, model: Model, scans: Scans, key: PRNGKeyArray | None, exact_gradient: bool
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    def total(info: Info) -> tuple[Array, Array]:
        return info.log_likelihood.sum(), info.dropped.sum()

    if exact_gradient or tracker.density.needs_key:
        return total(tracker.run(_guard_gradient(tracker, model), scans, key)[1])
    return by_reverse_mode(lambda model, scans: total(tracker.run_restrained(model, scans, MAX_NATS)[1]))(model, scans)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard_gradient(tracker: Filter, model: Model) -> Model:
    """The model itself. Only a derivative, and not a value, is checked for being sound."""
    return model


@_guard_gradient.defjvp
def _guard_gradient_jvp(tracker: Filter, primals: tuple[Model], tangents: tuple[Model]) -> tuple[Model, Model]:
    check_differentiable(tracker)
    return primals[0], tangents[0]
