"""A reference for simulations: the filter that is told which target made each detection."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmember.association.ranking import IMPOSSIBLE
from jaxmember.densities.base import MISS, safe_log
from jaxmember.errors import InputError
from jaxmember.filters.births import Background, UndetectedTargets
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.sequential import Correction, SequentialFilter
from jaxmember.models.look import Look

_TOLD = 2**30
"""A component that stands for a target has this plus the target's label, which no birth's label reaches."""
_LEAST_LOG_ODDS = -30.0
"""A Gaussian birth that explains a target worse than this is too far off to be pulled onto it."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrueAssociation(SequentialFilter):
    """A Bernoulli filter for each target, which shows how much better association could gain.

    It is not told states, births or deaths. A track starts from the model's births at its target's first
    detection, and fades with misses. Components that share a label are rival range cells of one target.
    """

    name = "true-association"
    needs_truth = True
    needs_poisson_clutter = False
    shares_labels = False

    def correct(self, components: Components, look: Look, background: Background, key: PRNGKeyArray) -> Correction:
        if look.made_by is None:
            raise InputError(
                "true-association must be told which target made each detection. Use it in a sweep, "
                "or on the scans of simulate(..., assignments=True)."
            )
        existence, label, target = components.existence, components.label, _TOLD + look.made_by
        forecast = self.density.forecast(self.density.branch(components.belief, 1), look)
        seen = existence * forecast.detection_probability[0]
        log_odds = background.log_ratio(forecast.log_likelihood(), look)[:, 0] + safe_log(existence)
        real, live = look.made_by >= 0, existence > 0
        new_target = jnp.zeros(len(real)) if background.new_target is None else background.new_target.sum(1)

        own = real[:, None] & live & (target[:, None] == label)
        first = (real & ~own.any(1))[:, None] & live & (label < _TOLD)
        own |= _adopted(jnp.where(first, log_odds - jnp.log1p(-seen), IMPOSSIBLE), new_target)
        detected, claimed = own.any(0), own.any(1)
        detection = jnp.where(detected, own.argmax(0), MISS)
        log_odds = jnp.where(own, log_odds, IMPOSSIBLE)
        made = own * jax.nn.softmax(log_odds, axis=1)

        rivals = (label[:, None] == label) & live
        unseen = jnp.maximum(1 - (rivals * seen).sum(1), jnp.finfo(seen.dtype).eps)
        updated = Components(
            existence=jnp.minimum(jnp.where(detected, made.sum(0), (existence - seen) / unseen), 1.0),
            label=jnp.where(detected, target[detection], label),
            floor=jnp.where(detected, self._floor, components.floor),
            belief=self.density.merge(forecast.condition(detection[None])[0], jnp.ones((1, len(label)))),
        )
        # The likelihood is that of the detections together with their association.
        by_background = safe_log(jnp.where(real, new_target, 1 - new_target))
        log_evidence = jnp.where(claimed, jax.nn.logsumexp(log_odds, axis=1), by_background).sum(where=look.mask)
        log_evidence += (jnp.log(unseen) / jnp.maximum(rivals.sum(1), 1)).sum(where=live & ~detected)
        claims = Claims(target, claimed.astype(float), jnp.ones(len(real))) if self.assigns else None
        return Correction(updated, (~claimed).astype(float), log_evidence, claims=claims)

    def start_tracks(
        self, nursery: UndetectedTargets, background: Background, look: Look, unclaimed: Array, key: PRNGKeyArray
    ) -> tuple[UndetectedTargets, Components]:
        assert look.made_by is not None
        cells = background.new_target
        assert cells is not None
        for name, chances in (background.traits or {}).items():
            if look.traits[name].role == "source":  # it is no false object
                real = {name: jnp.zeros_like(chances).at[0].set(1.0)}
                background = background._replace(traits=(background.traits or {}) | real)
        certain = background._replace(new_target=cells / jnp.maximum(cells.sum(1, keepdims=True), 1e-18))
        nursery, newborn = super().start_tracks(nursery, certain, look, unclaimed * (look.made_by >= 0), key)
        label = jnp.repeat(_TOLD + look.made_by, cells.shape[1])
        return nursery, newborn._replace(label=label, floor=jnp.full_like(newborn.floor, self._floor))

    @property
    def _floor(self) -> float:
        """Low, since a target that is pruned after a run of misses may be far from any birth when it is next seen."""
        return self.prune_threshold**2


def _adopted(
    log_odds: Float[Array, "detections slots"], new_target: Float[Array, " detections"]
) -> Bool[Array, "detections slots"]:
    """Each first detection's likeliest birth, unless another needs it more or birth from detections is likelier."""
    detections, slots = log_odds.shape
    wanted = log_odds.argmax(1)[:, None] == jnp.arange(slots)
    wanted &= log_odds > jnp.maximum(safe_log(new_target), _LEAST_LOG_ODDS)[:, None]
    return wanted & (jnp.where(wanted, log_odds, IMPOSSIBLE).argmax(0) == jnp.arange(detections)[:, None])
