"""The Poisson multi-Bernoulli mixture filter (Williams, 2015; Garcia-Fernandez et al., 2018)."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.association.assignments import NOBODY, Branches, best_assignments
from jaxmember.association.ranking import IMPOSSIBLE, by_top_k, divide, is_possible
from jaxmember.densities.base import MISS, safe_log
from jaxmember.filters.base import Filter, Info, Posterior, State
from jaxmember.filters.births import Background, UndetectedTargets, births_at_detections
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.hypotheses import Hypotheses
from jaxmember.filters.overflow import Overflow
from jaxmember.filters.progress import Progress
from jaxmember.gradients import kept
from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import describe
from jaxmember.settings import check_count, check_number


class MixtureState(NamedTuple):
    """A `State` with global hypotheses. A component's existence is that within the hypotheses that hold it."""

    components: Components
    nursery: UndetectedTargets
    log_cardinality: None
    hypotheses: Hypotheses

    def __repr__(self) -> str:
        return describe(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PMBM(Filter):
    """Keeps the likeliest joint associations apart from scan to scan, until later scans decide between them.

    A slot holds one track under one history of detections, and serves all the hypotheses that agree on it.
    The Poisson part is the undetected targets. Tracks are reported from the likeliest hypothesis.
    """

    capacity: int = 128
    max_hypotheses: int = 32
    max_candidates: int = 4
    """The tracks of a hypothesis that are tried for each detection."""
    hypothesis_threshold: float = 1e-4
    """Hypotheses that weigh less than this share of the likeliest are removed."""
    twin_threshold: float = 0.25
    """The squared distance, in standard deviations, within which rival components count as one."""
    report_threshold: float = 0.4
    """Within the likeliest hypothesis."""

    name = "pmbm"
    takes_collective_motion = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_hypotheses", self.max_hypotheses, 4096)
        check_count("max_candidates", self.max_candidates, 64)
        check_number("hypothesis_threshold", self.hypothesis_threshold, 0, 0.5)
        check_number("twin_threshold", self.twin_threshold, 0)
        check_number("report_threshold", self.report_threshold, 0, 1)

    def resize(self, model: Model, state: Any) -> Any:
        extra = self.capacity - len(state.components.existence)
        return super().resize(model, state)._replace(hypotheses=state.hypotheses.padded(extra, held=False))  # type: ignore[call-arg]

    def _first_state(self, components: Components, nursery: UndetectedTargets) -> Any:
        return MixtureState(components, nursery, None, Hypotheses.nobody(self.max_hypotheses, self.capacity))

    def _expected(self, state: Any) -> Components:
        return state.components._replace(existence=state.components.existence * state.hypotheses.support)

    def _admit(self, state: Any, newborn: Components) -> State:
        hypotheses = state.hypotheses.padded(len(newborn.existence), held=True)
        return super()._admit(state._replace(hypotheses=hypotheses), newborn)

    def update(self, model: StackedModel, state: Any, scan: Scans, key: PRNGKeyArray) -> Posterior:
        def take_in(progress: Progress, look: Look) -> Progress:
            components, nursery, _, parents = progress.state
            background = Background.of(nursery, model, look)
            found, overflow, if_missed = self._assign(components, parents, look, background)
            log_evidence = jax.nn.logsumexp(found.log_weight)
            found = found._replace(log_weight=jnp.maximum(found.log_weight - log_evidence, IMPOSSIBLE))
            unclaimed = jnp.where(found.slot == NOBODY, jnp.exp(found.log_weight)[:, None], 0.0).sum(0)
            newborn = None
            if look.starts_tracks:
                nursery, newborn = births_at_detections(
                    nursery, background, look, jnp.ones_like(unclaimed), self.density, self.prune_threshold, key
                )
            components, hypotheses, made, dropped = self._children(
                components._replace(existence=if_missed), newborn, parents, found, overflow, look
            )
            claims = progress.claims
            if claims is not None:
                mass = components.existence * hypotheses.support
                chances = mass * (made == np.arange(len(unclaimed))[:, None])
                claims = claims.with_look(look, Claims.strongest(chances, components.label, mass, shares_labels=True))
            progress = progress.after(look, background, log_evidence, unclaimed, dropped)
            return progress._replace(state=MixtureState(components, nursery, None, hypotheses), claims=claims)

        end = model.fold(take_in, Progress.first(state, scan, self.assigns), scan)
        return end.finished(*self._reduce(end.state))

    def _assign(
        self, components: Components, parents: Hypotheses, look: Look, background: Background
    ) -> tuple[Branches, Overflow, Float[Array, " slots"]]:
        """The new hypotheses, what they leave out, and each component's existence if it is missed."""
        forecast = self.density.forecast(self.density.branch(components.belief, 1), look)
        existence, seen = components.existence, forecast.detection_probability[0]
        missed = 1 - existence + existence * (1 - seen)
        log_odds = safe_log(existence) - jnp.log(missed)
        gains = log_odds + background.log_ratio(forecast.log_likelihood(), look)[:, 0]
        gains = jnp.where(existence > 0, jnp.maximum(gains, IMPOSSIBLE), IMPOSSIBLE)
        log_prior = parents.log_weight + jnp.where(parents.holds, jnp.log(missed), 0.0).sum(1)
        cutoff = math.log(max(self.hypothesis_threshold, 1e-18))
        found = best_assignments(log_prior, parents.holds, gains, self.max_candidates, cutoff)
        return found, Overflow.of(found, parents, log_prior, gains, components.label), existence * (1 - seen) / missed

    def _children(
        self,
        survivors: Components,
        newborn: Components | None,
        parents: Hypotheses,
        found: Branches,
        overflow: Overflow,
        look: Look,
    ) -> tuple[Components, Hypotheses, Int[Array, " slots"], Int[Array, ""]]:
        """A slot for each outcome that some hypothesis holds. The sites, if missed, stay in the last slots.

        The `survivors` are the components with the existence that they have if they are missed.
        Also gives the detection that each made, and counts the outcomes that found no room.
        """
        slots, (rows, detections) = len(survivors.existence), found.slot.shape
        used = is_possible(found.log_weight)[:, None]
        took = (found.slot[:, :, None] == np.arange(slots)).any(1)
        # A pairing is listed once, under the first hypothesis that has it.
        same = found.slot[:, None] == found.slot
        first = ~(same & np.tri(rows, k=-1, dtype=bool)[:, :, None]).any(1) & (found.slot != NOBODY)
        weight = jnp.exp(found.log_weight)[:, None]
        missed = parents.holds[found.parent] & ~took & used
        competes = survivors.alive & (np.arange(slots) < self.capacity)
        mass = [
            (missed * weight).sum(0) * survivors.existence * competes,
            jnp.where(first & used, (same * weight).sum(1), 0.0).ravel(),
        ]
        cells = 1 if newborn is None else len(newborn.existence) // detections
        if newborn is not None:
            unclaimed = ((found.slot == NOBODY) * weight).sum(0)
            mass.append(jnp.repeat(unclaimed, cells) * newborn.existence * newborn.alive)
        masses = jnp.concatenate(mass)
        count = jnp.count_nonzero(masses).astype(jnp.int32)
        chosen = jnp.concatenate(
            [kept(by_top_k(masses, self.capacity)), np.arange(self.capacity, slots, dtype=np.int32)]
        )
        filled = (jnp.arange(slots) < count) | (np.arange(slots) >= self.capacity)

        pair = jnp.clip(chosen - slots, 0, rows * detections - 1)
        born = chosen - slots - rows * detections
        is_missed, is_born, born = chosen < slots, born >= 0, jnp.maximum(born, 0)
        detection = jnp.where(is_born, divide(born, cells)[0], divide(pair, detections)[1])
        source = jnp.where(is_missed, chosen, jnp.maximum(found.slot.ravel()[pair], 0))
        made = jnp.where(is_missed, MISS, detection)
        outcomes = (1 - overflow.share) * (made == np.arange(MISS, detections)[:, None])
        children = self._updated(survivors.take(source), outcomes + overflow.share * overflow.outcomes[:, source], look)
        if newborn is not None:
            children = jax.tree.map(lambda new, old: jnp.where(is_born, new, old), newborn.take(born), children)
        assigned = found.slot.T[detection] == jnp.where(is_born, NOBODY, source)[:, None]
        holds = jnp.where(is_missed[:, None], missed.T[source], assigned).T
        hypotheses = Hypotheses(found.log_weight, holds & used & filled)

        # Rivals often differ only in how a track began. They take the label that was reported, and so keep its id.
        heir = jnp.argmin(jnp.where(used[:, 0], found.parent, rows))
        owner = found.slot[heir][detection]
        wanted = jnp.where(is_missed | is_born | (owner == NOBODY), children.label, survivors.label[owner])
        children = children._replace(label=hypotheses.relabelled(children.label, wanted, heir))
        return children.keep(filled), hypotheses, made, jnp.maximum(count - self.capacity, 0)

    def _updated(self, missed: Components, outcomes: Float[Array, "outcomes slots"], look: Look) -> Components:
        """Given the chance that each slot made no detection, and then each one."""
        forecast = self.density.forecast(self.density.branch(missed.belief, 1), look)
        unseen, seen = outcomes[:1] * missed.existence + 1e-15, outcomes[1:]
        total = unseen[0] + seen.sum(0)
        belief = forecast.blend(unseen / total, (seen / total)[:, None])
        existence = jnp.minimum(outcomes[0] * missed.existence + seen.sum(0), 1.0)
        return missed._replace(existence=existence, belief=self.density.merge(belief, jnp.ones_like(unseen)))

    def _reduce(self, state: MixtureState) -> tuple[Any, Int[Array, ""], Int[Array, ""]]:
        """Prune and merge, and put the slots to report first. Also counts those, and those that found no room."""
        components, nursery, _, hypotheses = state
        pruned = jnp.where(components.alive, 0.0, self._expected(state).existence)
        nursery = nursery.remember_pruned(pruned[self.capacity :], self.prune_threshold)
        hypotheses = hypotheses._replace(holds=hypotheses.holds & components.alive)
        if self.twin_threshold:
            moments = self.density.moments(components.belief)
            hypotheses = hypotheses.without_twins(components.existence, moments, self.twin_threshold)
        hypotheses = hypotheses.without_repeats()
        mass = components.existence * hypotheses.support
        reported = hypotheses.holds[0] & (components.existence > self.report_threshold)
        order = by_top_k(mass + 2 * reported, self.capacity)
        count = jnp.count_nonzero(mass).astype(jnp.int32)
        filled = jnp.arange(self.capacity) < count
        hypotheses = hypotheses._replace(holds=hypotheses.holds.T[order].T & filled)
        state = MixtureState(components.take(order).keep(filled), nursery, None, hypotheses)
        return state, reported.sum(dtype=jnp.int32), jnp.maximum(count - self.capacity, 0)

    def _report(self, model: StackedModel, posterior: Posterior) -> tuple[State, Info]:
        """A track's first slot shows its existence over all hypotheses, and its other slots their own shares."""
        state: Any
        state, info = super()._report(model, posterior)
        (existence, label, *_), support = state.components, state.hypotheses.support
        same = (label[:, None] == label) & (existence > 0)
        total = jnp.minimum(jnp.where(same, existence * support, 0.0).sum(1), 1.0)
        is_first = ~(same & np.tri(len(label), k=-1, dtype=bool)).any(1)
        factor = jnp.where(is_first, total / jnp.maximum(existence, 1e-15), support)
        shown = jnp.minimum(info.estimates.existence * factor, 1.0)
        return state, info._replace(estimates=info.estimates._replace(existence=shown))
