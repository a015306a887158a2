"""The loop of the filters that take in one sensor after another."""

from __future__ import annotations

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.errors import InputError
from jaxmember.filters.base import Filter, Posterior, State
from jaxmember.filters.births import Background, UndetectedTargets, births_at_detections
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.progress import Progress
from jaxmember.models.look import Look
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.platforms.entrywise import entrywise


class Correction(NamedTuple):
    """One sensor's update. The Gaussian births stay in the slots after the first `capacity`."""

    components: Components
    unclaimed: Float[Array, " detections"]
    """The chance that each detection came from no component. New tracks start from it."""
    log_evidence: Float[Array, ""]
    """The likelihood of the sensor's scan over that under the background alone."""
    dropped: Int[Array, ""] | int = 0
    """Components that found no room. `track` then grows the capacity and tries again."""
    claims: Claims | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class SequentialFilter(Filter):
    """The base of filters that take in one sensor after another. A subclass defines `correct`."""

    @abc.abstractmethod
    def correct(self, components: Components, look: Look, background: Background, key: PRNGKeyArray) -> Correction:
        """Update the components with one sensor's detections. The result has the same slots."""

    def count_targets(self, existence: Float[Array, " slots"]) -> Int[Array, ""]:
        """How many components to report, of those that are left after the last sensor, strongest first."""
        return (existence > 0.5).sum(dtype=jnp.int32)

    def start_tracks(
        self, nursery: UndetectedTargets, background: Background, look: Look, unclaimed: Array, key: PRNGKeyArray
    ) -> tuple[UndetectedTargets, Components]:
        """A component for each detection and range cell, if the model has birth from detections."""
        return births_at_detections(nursery, background, look, unclaimed, self.density, self.prune_threshold, key)

    def open_scan(self, components: Components) -> Components:
        """The form that components have between the first sensor and the last."""
        return components

    def close_scan(self, components: Components) -> Components:
        """The way back from `open_scan`."""
        return components

    def update(self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray) -> Posterior:
        correct_key, birth_key = jax.random.split(key)

        def take_in(progress: Progress, look: Look) -> Progress:
            prior, nursery, _ = progress.state
            background = Background.of(nursery, model, look)
            components, unclaimed, log_evidence, dropped, own = self.correct(
                prior, look, background, jax.random.fold_in(correct_key, look.index)
            )
            _check_shapes(self.name, prior, components)
            claims = progress.claims.with_look(look, own) if progress.claims and own else None
            if look.starts_tracks:
                nursery, newborn = self.start_tracks(nursery, background, look, unclaimed, birth_key)
                components, crowded_out = components.make_room_for(
                    self.open_scan(newborn), self.capacity, ordered=False
                )
                dropped += crowded_out
                claims = claims and claims.with_newborn(look, newborn)
            progress = progress.after(look, background, log_evidence, unclaimed, dropped)
            return progress._replace(state=State(components, nursery), claims=claims)

        start = Progress.first(State(self.open_scan(state.components), state.nursery), scan, self.assigns)
        end = entrywise(lambda: model.fold(take_in, start, scan))
        components, nursery, _ = end.state
        nursery = nursery.remember_pruned(components.existence[self.capacity :], self.prune_threshold)
        components, crowded_out = self.close_scan(components).strongest(self.capacity)
        return end.finished(State(components, nursery), self.count_targets(components.existence), crowded_out)


def _check_shapes(name: str, before: Components, after: Components) -> None:
    given, returned = (jax.tree.map(jnp.shape, components) for components in (before, after))
    if given != returned:
        raise InputError(
            f"{name}.correct must return components of the shapes that it was given, {given}, and not {returned}. "
            "A belief that was branched needs density.merge."
        )
