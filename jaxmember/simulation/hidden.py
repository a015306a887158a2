"""What each simulated target carries besides its state: its traits and marks, and each sensor's errors about it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.models.draws import as_choice, log_chance_of_choice, log_chance_of_event
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.models.traits import TraitLaw
from jaxmember.simulation.truth import Truth

_FIRST_MEMORY_KEY = 2**30
"""Clear of the numbers that traits and slots fold into the same key."""


class Hidden(NamedTuple):
    noise: Float[Array, "*scans sensors z slots"]
    """Of unit variance."""
    errors: Float[Array, "*scans errors slots"]
    """The persistent ones, in the order of a filter's state."""
    traits: dict[str, Int[Array, "*scans rows slots"]]
    latent: dict[str, Float[Array, "*scans values slots"]]
    """What lies behind each remembered mark."""
    log_probability: Float[Array, "*scans"]
    """Of the traits that the scan drew."""


def draw_hidden(
    model: Model, truth: Truth, schedule: Scans, white: Float[Array, "scans sensors z slots"], key: PRNGKeyArray
) -> Hidden:
    stacked = StackedModel.of(model)
    same = truth.alive[:-1] & (truth.label[1:] == truth.label[:-1])
    is_new = jnp.concatenate([jnp.ones_like(truth.alive[:1]), ~same])
    traits, log_probability = {}, jnp.zeros(len(schedule))
    for number, (name, law) in enumerate(stacked.traits.items(), start=1):
        traits[name], log_chances = _trait(law, is_new, schedule.dt, jax.random.fold_in(key, number))
        if law.role != "source":  # which is known, and not drawn
            log_probability += (truth.alive[:, None] * log_chances).sum((1, 2))
    errors = jnp.zeros((len(schedule), 0, is_new.shape[1]))
    if len(stacked.error_std):
        kept = jnp.exp(-schedule.dt[:, None] / stacked.embedded[0].error_duration)[..., None] * ~is_new[:, None]
        fresh = _by_slot(jax.random.normal, key, kept.shape)
        errors = stacked.error_std[:, None] * _autoregression(fresh, kept)
    given = [sensor.noise_correlation for sensor in model.sensors]
    if any(correlation is not None for correlation in given):
        correlation = jnp.array([0.0 if value is None else value for value in given], white.dtype)
        white = _autoregression(white, jnp.where(schedule.looked, correlation, 1.0).at[0].set(1.0)[..., None, None])
    latent = {}
    for number, (name, part) in enumerate(stacked.memories.items(), start=_FIRST_MEMORY_KEY):
        change_key, value_key = jax.random.split(jax.random.fold_in(key, number))
        kept = part.persistence(schedule.dt, _by_slot(jax.random.uniform, change_key, is_new.shape)) * ~is_new[:, None]
        latent[name] = _autoregression(_by_slot(jax.random.normal, value_key, kept.shape), kept)
    return Hidden(white, errors, traits, latent, log_probability)


def _autoregression(white: Float[Array, "scans ..."], kept: Float[Array, "scans ..."]) -> Float[Array, "scans ..."]:
    """Values of unit variance, each with the correlation `kept` to the one before."""

    def carry_on(last: Array, scan: tuple[Array, Array]) -> tuple[Array, Array]:
        fresh, kept = scan
        # Where all is kept, the root would have no gradient.
        value = kept * last + jnp.where(kept < 1, jnp.sqrt(1 - jnp.where(kept < 1, kept, 0.0) ** 2), 0.0) * fresh
        return value, value

    return jax.lax.scan(carry_on, white[0], (white, kept))[1]


def _trait(
    law: TraitLaw, is_new: Bool[Array, "scans slots"], dt: Float[Array, " scans"], key: PRNGKeyArray
) -> tuple[Int[Array, "scans rows slots"], Float[Array, "scans rows slots"]]:
    """Its values, and the log-probabilities of the draws behind them."""
    when, which = _by_slot(jax.random.uniform, key, (2, len(dt), law.prior.shape[1], is_new.shape[1]))
    rate = jnp.zeros(1) if law.redraw_rate is None else law.redraw_rate
    chance, prior = -jnp.expm1(-dt[:, None] * rate)[..., None], law.prior[:, None, :, None]
    redrawn, drawn = is_new[:, None] | (when < chance), as_choice(prior, which)
    log_chances = ~is_new[:, None] * log_chance_of_event(chance, redrawn) + redrawn * log_chance_of_choice(prior, drawn)
    last_draw = jax.lax.cummax(jnp.where(redrawn, jnp.arange(len(dt))[:, None, None], 0))
    return jnp.take_along_axis(drawn, last_draw, axis=0), log_chances


def _by_slot(draw: Callable[..., Array], key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """More slots change nothing in the first ones."""
    return jax.vmap(lambda slot: draw(jax.random.fold_in(key, slot), shape[:-1]), out_axes=-1)(jnp.arange(shape[-1]))
