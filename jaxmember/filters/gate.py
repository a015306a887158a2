"""Narrowing a large scene's update to the pairs that can matter."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.association.gating import find_candidates
from jaxmember.densities import linalg
from jaxmember.densities.base import safe_log
from jaxmember.densities.kalman import KalmanForecast
from jaxmember.filters.births import Background
from jaxmember.models.look import Look, Shortlist

_CANDIDATES = 4
# A pair is left out if its odds against the track's miss are below this.
_NEGLIGIBLE = 1e-4
# The shortlist will not do if a track is likelier than this to have made a detection that is not on it.
_MOST_LEFT_OUT = 0.05


def shortlist(
    forecast: KalmanForecast, existence: Float[Array, " slots"], background: Background
) -> tuple[KalmanForecast, Bool[Array, ""]]:
    """The forecast of one hypothesis a track against only its plausible detections, and whether those suffice."""
    update, look, existence, intensity = jax.lax.stop_gradient(
        (jax.tree.map(lambda leaf: leaf[..., 0, :], forecast.update), forecast.look, existence, background.intensity)
    )
    log_peak_odds = update.log_peak + safe_log(existence / (1 - existence * update.detection_probability))
    log_background = jnp.log(intensity) - look.log_in_view
    headroom = log_peak_odds - jnp.where(look.mask, log_background, jnp.inf).min() - np.log(_NEGLIGIBLE)

    def weigh(detection: Array) -> Array:
        innovation = look.view.wrap(look.detections.take(detection, axis=1, mode="clip") - update.expected)
        log_odds = log_peak_odds - linalg.whitened_square(update.whitener, innovation) / 2
        return jnp.exp(jnp.minimum(log_odds - log_background.take(detection, mode="clip"), 60.0))

    low, high = _box(look, update.expected, jnp.sqrt(2 * jnp.maximum(headroom, 0) * update.variance))
    high = jnp.where((headroom > 0) & (existence > 0), high, -jnp.inf)
    found = find_candidates(look.view.fraction(look.detections)[:2], look.mask, low[:2], high[:2], weigh, _CANDIDATES)
    suffices = (found.left_out <= _MOST_LEFT_OUT * (1 + found.weight.sum(0) + found.left_out)).all()
    narrowed = forecast.look.replace(shortlist=Shortlist(found.detection, found.weight > 0))
    return dataclasses.replace(forecast, look=narrowed), suffices


def _box(look: Look, centre: Float[Array, "z slots"], reach: Float[Array, "z slots"]) -> tuple[Array, Array]:
    """In the region's unit coordinates. A box that crosses an angle's cut takes that whole axis."""
    width = look.view.width[:, None]
    middle, half = look.view.fraction(centre), reach / width
    half_turn = look.view.periods[:, None] / 2 / width
    crosses = np.array(look.view.circular)[:, None] & (jnp.abs(middle - 0.5) + half > half_turn)
    return jnp.where(crosses, -jnp.inf, middle - half), jnp.where(crosses, jnp.inf, middle + half)
