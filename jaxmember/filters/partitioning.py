"""What the filters that form partitions share: their settings, and the subset beam over a scan's sensors."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.association.ranking import IMPOSSIBLE, best, divide, is_possible
from jaxmember.association.subsets import extend_subsets
from jaxmember.densities.base import MISS, Belief, take_detections, take_hypotheses, take_pairs
from jaxmember.errors import InputError
from jaxmember.filters.base import Filter, Posterior, State
from jaxmember.filters.births import Background, births_at_detections
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.estimates import likeliest_count
from jaxmember.models.counts import poisson_log_probabilities
from jaxmember.models.look import Look
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.platforms.arrays import sum_into, take_last
from jaxmember.platforms.entrywise import entrywise
from jaxmember.settings import check_count


class Subsets(NamedTuple):
    """Each component's best multi-sensor subsets W. The first is the one that all sensors missed."""

    detections: Int[Array, "sensors subsets slots"]
    """Each sensor's detection in each subset, or -1 for a miss."""
    log_score: Float[Array, "subsets slots"]
    """log <p, f(W|.)>, for f of equation (16) with each detection's factor divided by the background's intensity."""
    belief: Belief
    """Given each subset: equation (24)."""
    log_background: Float[Array, ""]
    """The log-likelihood of the scan if no component made any of it and clutter counts are Poisson."""
    log_count_ratio: Float[Array, "sensors claimed"] | None
    """A sensor's count law over Poisson's, by how many of its detections the targets claim."""

    def log_count_factor(self, claimed: Int[Array, "sensors partitions"]) -> Float[Array, " partitions"]:
        """What the exact K_P of equation (19) adds to the weights, which the beams form as if clutter were Poisson."""
        if self.log_count_ratio is None:
            return jnp.zeros(claimed.shape[1])
        return jnp.take_along_axis(self.log_count_ratio, claimed, axis=1, mode="clip").sum(0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PartitionFilter(Filter):
    """The base of filters that update with all sensors at once. A subclass defines `weigh_subsets`."""

    prune_threshold: float = 1e-10
    """Low, since a track whose subsets all clash in one scan is left with almost nothing. The cap does the rest."""
    max_subsets: int = 4
    """W_max. The subset that all sensors missed is kept besides."""
    max_partitions: int = 4
    """P_max."""
    components_per_target: int = 4
    """The cap: at most this many components for each estimated target, and for at least one."""

    needs_poisson_clutter = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_subsets", self.max_subsets, 4096)
        check_count("max_partitions", self.max_partitions, 65_536)
        check_count("components_per_target", self.components_per_target, 65_536)

    def cap(self, targets: int) -> int:
        return self.components_per_target * targets

    def weigh_subsets(
        self, prior: Components, subsets: Subsets, scan: Scans
    ) -> tuple[Float[Array, "subsets slots"], Float[Array, ""]]:
        """The chance that each component exists and made each of its subsets, and the scan's log-evidence.

        That is its log-likelihood less `subsets.log_background`.
        """
        raise InputError(f"{self.name} must still define weigh_subsets, or the whole update.")

    def update(self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray) -> Posterior:
        prior, subsets = state.components, self.search_subsets(model, state, scan)
        existence, log_evidence = self.weigh_subsets(prior, subsets, scan)
        unexplained = unexplained_given(subsets.detections, existence, scan)
        components, count, dropped = self._prune(prior, subsets, existence)
        nursery = state.nursery.remember_pruned(existence[:, self.capacity :].sum(0), self.prune_threshold)
        claims = None
        if self.assigns:
            claims = Claims.of_subsets(subsets.detections, existence, prior.label, scan.max_detections)
        log_likelihood = log_evidence + subsets.log_background
        posterior = Posterior(State(components, nursery), count, log_likelihood, unexplained, dropped, claims)
        return self._with_new_tracks(posterior, model, scan, key)

    def search_subsets(self, model: StackedModel, state: State, scan: Scans) -> Subsets:
        """Each component's best subsets, by a beam over the sensors. Each adds its factor of equation (16)."""

        def take_in(subsets: Subsets, look: Look) -> Subsets:
            background = Background.of(state.nursery, model, look)
            forecast = self.density.forecast(subsets.belief, look)
            missed = jnp.log1p(-forecast.detection_probability)
            detected = background.log_ratio(forecast.log_likelihood(), look)
            candidates = jnp.concatenate([(subsets.log_score + missed)[None], subsets.log_score + detected])
            kept = extend_subsets(jax.lax.stop_gradient(candidates), look.mask)
            belief, log_likelihood = forecast.condition(kept.detection, kept.parent)
            # Scored afresh, the few that are kept spare a gradient the way back through all pairs, and an
            # accelerator the storing of them.
            gain = log_likelihood - background.log_intensity_at(kept.detection)
            afresh = take_hypotheses(subsets.log_score, kept.parent) + gain
            possible = is_possible(afresh) & (take_detections(~look.mask, kept.detection) == 0)
            ratio = subsets.log_count_ratio
            return Subsets(
                take_hypotheses(subsets.detections, kept.parent).at[look.index].set(kept.detection),
                jnp.where(possible, afresh, IMPOSSIBLE),
                belief,
                subsets.log_background + background.log_likelihood(look),
                None if ratio is None else ratio.at[look.index].set(log_count_ratio(look, background)),
            )

        paths, slots = self.max_subsets + 1, len(state.components.existence)
        all_poisson = all(group.sensors.clutter_count is None for group in model.groups)
        start = Subsets(
            jnp.full((model.sensor_count, paths, slots), MISS, jnp.int32),
            jnp.full((paths, slots), IMPOSSIBLE, float).at[0].set(0.0),
            self.density.branch(state.components.belief, paths),
            jnp.zeros(()),
            None if all_poisson else jnp.zeros((model.sensor_count, scan.max_detections + 1)),
        )
        return entrywise(lambda: model.fold(take_in, start, scan))

    def _with_new_tracks(self, posterior: Posterior, model: StackedModel, scan: Scans, key: PRNGKeyArray) -> Posterior:
        """Birth from the detections that the update left unexplained."""

        def take_in(carry: tuple[State, Array, Claims | None], look: Look) -> tuple[State, Array, Claims | None]:
            if not look.starts_tracks:
                return carry
            (components, nursery, _), dropped, claims = carry
            background, unexplained = Background.of(nursery, model, look), posterior.unexplained[look.index]
            nursery, newborn = births_at_detections(
                nursery, background, look, unexplained, self.density, self.prune_threshold, key
            )
            components, crowded_out = components.make_room_for(newborn, self.capacity)
            return State(components, nursery), dropped + crowded_out, claims and claims.with_newborn(look, newborn)

        if model.detection_birth is None:
            return posterior
        state, dropped, claims = model.fold(take_in, (posterior.state, posterior.dropped, posterior.claims), scan)
        return posterior._replace(state=state, dropped=dropped, claims=claims)

    def _prune(
        self, prior: Components, subsets: Subsets, existence: Float[Array, "subsets slots"]
    ) -> tuple[Components, Int[Array, ""], Int[Array, ""]]:
        """The strongest of the children, which are the components of equation (22)."""
        alive = (existence > prior.floor).ravel()
        chosen = best(jnp.where(alive, existence.ravel(), 0.0), self.capacity)
        subset, parent = divide(chosen, existence.shape[1])
        belief = take_pairs(subsets.belief, subset, parent)
        floor = take_last(prior.floor, parent)
        children = Components(take_last(existence.ravel(), chosen), prior.label[parent], floor, belief)
        count = likeliest_count(children.keep(alive[chosen]).existence)
        wanted = jnp.minimum(alive.sum(dtype=jnp.int32), self.components_per_target * jnp.maximum(count, 1))
        return children.keep(jnp.arange(self.capacity) < wanted), count, jnp.maximum(wanted - self.capacity, 0)


def unexplained_given(
    detections: Int[Array, "sensors *subsets"], probability: Float[Array, "*subsets"], scan: Scans
) -> Float[Array, "sensors detections"]:
    """The chance that each detection is in no subset, from the chance that each subset is used."""
    by_sensor = detections.reshape(len(detections), -1)
    claimed = jax.vmap(lambda named: sum_into(probability.ravel(), named, scan.max_detections))(by_sensor)
    return jnp.where(scan.mask & scan.looked[:, None], jnp.maximum(1 - claimed, 0.0), 0.0)


def log_count_ratio(look: Look, background: Background) -> Float[Array, " claimed"]:
    law, mean, size = look.sensor.clutter_count, background.mean_count, len(look.mask) + 1
    if law is None:
        return jnp.zeros(size)
    by_clutter_count = law.log_probabilities(mean, size) - poisson_log_probabilities(mean, size)
    return by_clutter_count[jnp.maximum(look.mask.sum() - jnp.arange(size), 0)]
