"""Scoring one run on the device: the errors of each scan, and the further metrics that a sweep may be asked for."""

from __future__ import annotations

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmember.filters.estimates import Estimates
from jaxmember.metrics import padded_paths
from jaxmember.metrics.padded import SetErrors, set_errors
from jaxmember.metrics.padded_paths import Paths
from jaxmember.metrics.sets import OSPA_PARTS, ospa_parts
from jaxmember.platforms.control import map_searches
from jaxmember.simulation.truth import Truth

TIME = "seconds_per_scan"
NAMED_METRICS = ("ospa2", "idf1", *OSPA_PARTS, TIME)


@dataclasses.dataclass
class Scorer:
    estimates: Estimates
    truth: Truth
    space: int
    cutoff: float
    order: float
    window: int | None
    max_paths: int
    """Room for the tracks, and for the targets, that appear within one window."""
    dropped: Int[Array, ""] | int = 0
    """The points that found none, in the metrics that were asked for so far."""

    @functools.cached_property
    def counts(self) -> tuple[Int[Array, " scans"], Int[Array, " scans"]]:
        return self.estimates.reported.sum(1), self.truth.alive.sum(1)

    @functools.cached_property
    def errors(self) -> SetErrors:
        def one_scan(sets: tuple[Array, ...]) -> SetErrors:
            points, reported, targets, alive = sets
            return set_errors(points, reported, targets, alive, self.cutoff, self.order)

        (points, reported, _), (targets, alive, _) = self._sides
        return map_searches(one_scan, (points, reported, targets, alive), reported.shape[1] * alive.shape[1])

    def mean(self, each_scan: Float[Array, " scans"]) -> Float[Array, ""]:
        """As in a file, a time with neither tracks nor targets is not scored."""
        scored = self.counts[0] + self.counts[1] > 0
        return jnp.where(scored, each_scan, 0.0).sum() / jnp.maximum(scored.sum(), 1)

    def named(self, metric: str) -> tuple[Float[Array, ""], Float[Array, " scans"]]:
        """The run's figure and each scan's, with NaN for none. The host measures `TIME`."""
        scans = len(self.truth.alive)
        no_curve = jnp.full(scans, jnp.nan)
        if metric == TIME:
            return jnp.array(jnp.nan), no_curve
        if metric == "idf1":
            return padded_paths.idf1(*self._paths(scans), self.cutoff), no_curve
        if metric == "ospa2" and self.window is None:
            return padded_paths.ospa2(*self._paths(scans), self.cutoff, self.order), no_curve
        if metric in OSPA_PARTS:
            curve = ospa_parts(*self.counts, *self.errors[2:], self.order)[metric]
        else:
            curve = self._sliding_ospa2(min(self.window or scans, scans))
        return self.mean(curve), curve

    def _sliding_ospa2(self, window: int) -> Float[Array, " scans"]:
        tracks, truth = self._paths(window)

        def one_window(scan: Int[Array, ""]) -> Float[Array, ""]:
            recent = tracks.ending_at(scan, window), truth.ending_at(scan, window)
            return padded_paths.ospa2(*recent, self.cutoff, self.order)

        return map_searches(one_window, jnp.arange(len(truth.present)), window * self.max_paths**2)

    def _paths(self, window: int) -> tuple[Paths, Paths]:
        # A whole run has more paths than a window, and is scored only once.
        columns = self.max_paths * (4 if window == len(self.truth.alive) and window != self.window else 1)
        (tracks, lost_tracks), (truth, lost_targets) = (Paths.of(*side, columns, window) for side in self._sides)
        self.dropped += lost_tracks + lost_targets
        return tracks, truth

    @property
    def _sides(self) -> list[tuple[Float[Array, "scans slots space"], Bool[Array, "scans slots"], Array]]:
        estimates, truth = self.estimates, self.truth
        return [
            (estimates.mean[..., : self.space], estimates.reported, estimates.label),
            (truth.state[..., : self.space], truth.alive, truth.label),
        ]
