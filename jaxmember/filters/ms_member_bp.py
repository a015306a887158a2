"""The default filter: the subset beam, with message passing in place of the partition beam."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.association.messages import Graph
from jaxmember.association.overclaims import without_overclaims
from jaxmember.association.shortlists import pass_quick_messages
from jaxmember.association.subsets import best_extensions
from jaxmember.densities.base import Belief, Forecast, Moments, normalise
from jaxmember.densities.kalman import KalmanForecast
from jaxmember.filters.births import Background
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.gate import shortlist
from jaxmember.filters.sequential import Correction, SequentialFilter
from jaxmember.filters.surplus import surplus
from jaxmember.filters.vague import is_vague, likeliest_or_lost
from jaxmember.models.look import Look
from jaxmember.platforms.arrays import long_sum
from jaxmember.platforms.control import with_shortcut
from jaxmember.platforms.fusion import stored
from jaxmember.settings import check_count, check_number


class _Beam(NamedTuple):
    """Each track's hypotheses. It stands in for the belief while the sensors are taken in."""

    share: Float[Array, "hypotheses slots"]
    belief: Belief


@dataclasses.dataclass(frozen=True, kw_only=True)
class MSMeMBerBP(SequentialFilter):
    """A labelled multi-Bernoulli filter that settles rival claims by loopy belief propagation.

    Sensor after sensor, messages weigh every pair of a track and a detection against the other tracks'
    claims. Each track keeps its best subsets apart until the last sensor, and then becomes one Bernoulli.
    """

    max_subsets: int = 1
    """Hypotheses a track: the best `max_subsets - 1`, and one that merges all the others."""
    max_message_rounds: int = 32
    """Messages stop earlier once they have settled: in two or three rounds, unless targets crowd.

    An accelerator cannot stop early. It takes them all from 40 slots on, and a quarter at 20. Up to 24 slots
    it passes them among each track's four best detections, and counts in `Info.dropped` the tracks that needed more.
    """
    report_threshold: float = 0.5
    gate_from_pairs: int = 20_000
    """From this many slots times detections, a track with one Gaussian meets only the detections near it on a CPU."""

    name = "ms-member-bp"
    shares_labels = False
    takes_collective_motion = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_subsets", self.max_subsets, 4096)
        check_count("max_message_rounds", self.max_message_rounds, 10_000)
        check_count("gate_from_pairs", self.gate_from_pairs, 10**12, at_least=0)
        check_number("report_threshold", self.report_threshold, 0, 1)

    def open_scan(self, components: Components) -> Components:
        share = jnp.zeros((self.max_subsets, len(components.existence))).at[0].set(1.0)
        return components._replace(belief=_Beam(share, self.density.branch(components.belief, self.max_subsets)))

    def close_scan(self, components: Components) -> Components:
        return components._replace(belief=self.density.merge(components.belief.belief, components.belief.share))

    def count_targets(self, existence: Float[Array, " slots"]) -> Int[Array, ""]:
        return (existence > self.report_threshold).sum(dtype=jnp.int32)

    def _distinct(self, reported: Bool[Array, " slots"], existence: Array, moments: Moments) -> Bool[Array, " slots"]:
        return reported & ~surplus(existence, moments, reported.sum(), self.report_threshold)

    def correct(self, components: Components, look: Look, background: Background, key: PRNGKeyArray) -> Correction:
        forecast = self.density.forecast(components.belief.belief, look)
        is_large = len(look.mask) * len(components.existence) >= self.gate_from_pairs
        if not (is_large and self.max_subsets == 1 and isinstance(forecast, KalmanForecast)):
            return self._associate(components, forecast, look, background)

        def gated() -> tuple[Array, Callable[[], Correction]]:
            narrowed, suffices = shortlist(forecast, components.existence, background)
            return suffices, lambda: self._associate(components, narrowed, narrowed.look, background)

        return with_shortcut(gated, lambda: self._associate(components, forecast, look, background))

    def _associate(self, components: Components, forecast: Forecast, look: Look, background: Background) -> Correction:
        existence, share = components.existence, components.belief.share
        # Weights are for a track that exists, so that an empty slot divides by no zero.
        missed = share * (1 - forecast.detection_probability)
        detected = stored(share * background.likelihood_ratio(forecast.log_likelihood(), look))
        listed = None if look.shortlist is None else look.shortlist.detection
        graph = Graph(existence * detected.sum(1), 1 - existence + existence * missed.sum(0), listed)
        messages, crowded = pass_quick_messages(graph, len(look.mask), self.max_message_rounds, look.starts_tracks)
        availability = messages.availability
        if look.starts_tracks:  # only then can a repeated detection start a further track
            availability = without_overclaims(graph, availability, len(look.mask))
        detected *= availability[:, None]
        total = (missed + long_sum(detected)).sum(0)
        evidence, unclaimed = 1 - existence + existence * total, messages.unclaimed
        if look.vague_beyond is not None and self.density.single_mode and self.max_subsets == 1 and listed is None:
            vague = is_vague(self.density.moments(components.belief.belief).covariance, look.vague_beyond, look.dt)
            missed, kept = likeliest_or_lost(missed, detected, vague)
            unclaimed += (existence / evidence * (detected - kept)).sum((1, 2))
            detected, total = kept, (missed + long_sum(kept)).sum(0)
        existence = existence * total / evidence
        # An accelerator would store a table of quotients, where it fuses products.
        beam = self._narrow(forecast, missed / total, detected * (1 / total))
        updated = components._replace(existence=existence, belief=beam)
        claims = None
        if self.assigns:
            claims = Claims.of_look(existence * detected.sum(1) / total, look, components.label, existence)
        return Correction(updated, unclaimed, messages.log_evidence, crowded, claims)

    def _narrow(
        self,
        forecast: Forecast,
        missed: Float[Array, "hypotheses slots"],
        detected: Float[Array, "detections hypotheses slots"],
    ) -> _Beam:
        """Keep the best outcomes as they are, and merge the rest into the last hypothesis."""
        width = self.max_subsets
        if width == 1:
            return _Beam(jnp.ones_like(missed), forecast.blend(missed, detected))
        weights = jnp.concatenate([missed[None], detected])
        kept = best_extensions(weights, width)
        apart, _ = forecast.condition(kept.detection, kept.parent)

        slots = jnp.arange(weights.shape[-1])
        share = weights.at[kept.detection + 1, kept.parent, slots].get(mode="promise_in_bounds")
        rest = weights.at[kept.detection[:-1] + 1, kept.parent[:-1], slots].set(0.0)
        within_parent = normalise(rest, axis=0)
        blended = forecast.blend(within_parent[0], within_parent[1:])
        merged = self.density.branch(self.density.merge(blended, normalise(rest.sum(0), axis=0)), 1)

        def put_last(leaf: Array, last: Array) -> Array:
            return leaf.at[..., -1:, :].set(last)

        return jax.tree.map(put_last, _Beam(share, apart), _Beam(rest.sum((0, 1))[None], merged))
