"""The PHD filter (Mahler, 2003; Vo and Ma, 2006), applied sensor after sensor."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.association.ranking import IMPOSSIBLE, by_top_k, divide
from jaxmember.densities.base import MISS, Forecast, normalise, safe_log, take_pairs
from jaxmember.filters.base import Filter, Posterior, State
from jaxmember.filters.births import Background, births_at_detections
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.merging import reduced
from jaxmember.filters.progress import Progress
from jaxmember.models.look import Look
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.settings import check_number

_UNMERGED = 3
"""For each slot, how many updated components there is room for before they merge."""


class Shares(NamedTuple):
    """How one sensor's update shares out the targets."""

    claimed: Float[Array, " detections"]
    """The chance that each detection came from a target of the PHD."""
    unclaimed: Float[Array, " detections"]
    """The rest, which a subtraction would leave to rounding."""
    undetected: Float[Array, ""]
    """The expected number of targets that made no detection."""
    log_evidence: Float[Array, ""]
    log_cardinality: Float[Array, " counts"] | None = None
    dropped: Int[Array, ""] | int = 0
    """One if that law reaches the capacity."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ICPHD(Filter):
    """Each sensor updates every component with every detection. Only pruning and merging approximate that.

    A component's `existence` is its weight: the expected number of targets that it stands for.
    """

    prune_threshold: float = 1e-5
    merge_threshold: float = 4.0
    """Components within this squared Mahalanobis distance merge after each sensor. Zero merges none."""

    name = "ic-phd"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("merge_threshold", self.merge_threshold, 0)

    def update(self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray) -> Posterior:
        def take_in(so_far: Progress, look: Look) -> Progress:
            background = Background.of(so_far.state.nursery, model, look)
            return self._correct_phd(so_far, look, background, jax.random.fold_in(key, look.index))

        end = model.fold(take_in, Progress.first(state, scan, self.assigns), scan)
        state = end.state
        nursery = state.nursery.remember_pruned(state.components.existence[self.capacity :], self.prune_threshold)
        components, dropped = state.components.strongest(self.capacity)
        state = state._replace(components=components, nursery=nursery)
        return end.finished(state, self._estimate_count(state), dropped)

    def _correct_phd(self, so_far: Progress, look: Look, background: Background, key: PRNGKeyArray) -> Progress:
        merge_key, birth_key = jax.random.split(key)
        prior = so_far.state.components
        forecast = self.density.forecast(self.density.branch(prior.belief, 1), look)
        unseen = prior.existence * (1 - forecast.detection_probability[0])
        log_odds = safe_log(prior.existence) + background.log_ratio(forecast.log_likelihood(), look)[:, 0]
        log_odds = jnp.where(prior.existence > 0, jnp.maximum(log_odds, IMPOSSIBLE), IMPOSSIBLE)
        shares = self._share_out(so_far.state, jax.nn.logsumexp(log_odds, axis=1), unseen.sum(), look, background)
        missed = shares.undetected * normalise(unseen, axis=0) * (unseen > 0)
        made = shares.claimed[:, None] * jax.nn.softmax(log_odds, axis=1)
        components, dropped = self._children(prior, forecast, jnp.concatenate([missed[None], made]), merge_key)
        state = so_far.state._replace(components=components, log_cardinality=shares.log_cardinality)

        claims = so_far.claims
        if claims is not None:
            own = Claims.strongest(made, prior.label, missed + made.sum(0), shares_labels=True)
            claims = claims.with_look(look, own)
        if look.starts_tracks:
            nursery, newborn = births_at_detections(
                state.nursery, background, look, shares.unclaimed, self.density, self.prune_threshold, birth_key
            )
            components, crowded_out = components.make_room_for(newborn, self.capacity)
            state = self._admit(state, newborn)._replace(components=components, nursery=nursery)
            dropped += crowded_out
            claims = claims and claims.with_newborn(look, newborn)
        so_far = so_far.after(look, background, shares.log_evidence, shares.unclaimed, dropped + shares.dropped)
        return so_far._replace(state=state, claims=claims)

    def _share_out(
        self,
        prior: State,
        log_odds: Float[Array, " detections"],
        unseen: Float[Array, ""],
        look: Look,
        background: Background,
    ) -> Shares:
        """From log <D, p_D h(z|.)> over the background's intensity at each detection, and from <D, 1 - p_D>."""
        log_evidence = jax.nn.softplus(log_odds).sum() - (prior.components.existence.sum() - unseen)
        return Shares(jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds), unseen, log_evidence)

    def _estimate_count(self, state: State) -> Int[Array, ""]:
        return (state.components.existence > 0.5).sum(dtype=jnp.int32)

    def _children(
        self, prior: Components, forecast: Forecast, weight: Float[Array, "outcomes slots"], key: PRNGKeyArray
    ) -> tuple[Components, Int[Array, ""]]:
        """From the weight of each slot's miss, and then of each detection. The missed sites stay in the last slots."""
        outcomes, slots = weight.shape
        sites = jnp.arange(self.capacity, slots)
        alive = (weight > prior.floor).at[0, self.capacity :].set(False)
        room = min(_UNMERGED * self.capacity, weight.size)
        chosen = by_top_k(jnp.where(alive, weight, 0.0).ravel(), room)
        belief, _ = forecast.condition(jnp.arange(MISS, outcomes - 1)[:, None])

        def take(index: Int[Array, " chosen"]) -> Components:
            outcome, parent = divide(index, slots)
            return prior.take(parent)._replace(
                existence=weight.ravel()[index], belief=take_pairs(belief, outcome, parent)
            )

        children = take(chosen).keep(alive.ravel()[chosen])
        kept, dropped = reduced(children, self.density, self.merge_threshold, self.capacity, key)
        dropped += jnp.maximum(alive.sum(dtype=jnp.int32) - room, 0)
        return kept.join(take(sites)) if len(sites) else kept, dropped
