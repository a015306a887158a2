"""The log-likelihood of a log, as a function to differentiate."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.densities.base import Density
from jaxmember.errors import InputError, warn
from jaxmember.filters.base import Filter, Info
from jaxmember.filters.registry import FilterChoice
from jaxmember.filters.sensitivity import MAX_NATS, by_reverse_mode
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import Scans
from jaxmember.pytree import is_traced
from jaxmember.settings import check_seed, listed
from jaxmember.tracking.running.capacity import filter_for_all
from jaxmember.tracking.running.origin import recenter


def log_likelihood(
    model: Model,
    scans: Scans | Sequence[Scans],
    filter: FilterChoice | None = None,
    key: PRNGKeyArray | None = None,
    *,
    density: Density | str | None = None,
    seed: int | None = None,
    exact_gradient: bool = False,
) -> Float[Array, ""]:
    """The filter's log-likelihood of a log. It works under `jit`, `vmap` and `grad`.

    Buffers cannot grow there, and under `jit` nothing can warn that they are full: `fit_capacity` gives
    a filter with room enough.

    Args:
        model, filter, density: As for `track`.
        scans: One log, or a list of logs of any lengths.
        key, seed: A particle density needs one of them.
        exact_gradient: Never clip the gradient. By default it is exact until tracks compete so closely that the exact
            one would explode.

    Returns:
        The sum over all scans.
    """
    require_model(model)
    logs = listed(scans)
    if not logs or not all(isinstance(log, Scans) for log in logs):
        raise InputError(
            "Expected the scans of a log, as read_detections(source, model) gives them, or a list of those."
        )
    chosen, total = filter_for_all(model, logs, filter, density), jnp.zeros(())
    key = jax.random.key(check_seed(seed)) if key is None and seed is not None else key
    for log in logs:
        local = (model, log) if is_traced(log) else recenter(model, log)[:2]
        own, dropped = _total_log_likelihood(chosen, *local, key, exact_gradient)
        warn_if_dropped(dropped, chosen)
        total += own
    return total


def check_differentiable(filter: Filter) -> None:
    if filter.density.needs_key:
        raise InputError(
            "A particle density has no sound gradient, because resampling cuts it. Tune with the unscented "
            "density (--density unscented), and track with particles afterwards."
        )


def warn_if_dropped(dropped: Int[Array, ""], filter: Filter) -> None:
    if not is_traced(dropped) and dropped:
        warn(
            f"{dropped} components found no room in {filter.capacity} slots. "
            "Pass filter=fit_capacity(model, scans), or a filter with a larger capacity."
        )


@functools.partial(jax.jit, static_argnums=(0, 4))
def _total_log_likelihood(
    filter: Filter, model: Model, scans: Scans, key: PRNGKeyArray | None, exact_gradient: bool
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    def total(info: Info) -> tuple[Array, Array]:
        return info.log_likelihood.sum(), info.dropped.sum()

    if exact_gradient or filter.density.needs_key:
        return total(filter.run(_guard_gradient(filter, model), scans, key)[1])
    return by_reverse_mode(lambda model, scans: total(filter.run(model, scans, max_sensitivity=MAX_NATS)[1]))(
        model, scans
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard_gradient(filter: Filter, model: Model) -> Model:
    """The model itself. Only a derivative, and not a value, is checked for being sound."""
    return model


@_guard_gradient.defjvp
def _guard_gradient_jvp(filter: Filter, primals: tuple[Model], tangents: tuple[Model]) -> tuple[Model, Model]:
    check_differentiable(filter)
    return primals[0], tangents[0]
