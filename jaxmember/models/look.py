"""One sensor's share of one scan."""

from __future__ import annotations

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmember.models.geometry import Pose, lift, over_batch
from jaxmember.models.grid import relative_density
from jaxmember.models.motion import Motion
from jaxmember.models.parts.base import ClutterSources, Part
from jaxmember.models.region import Region
from jaxmember.models.sensor import Sensor
from jaxmember.models.traits import Chances, Evidence, TraitLaw
from jaxmember.pytree import Leaf, Node, static

_BLANK_WIDTHS = 100.0
"""A blank counts as the middle of the region, with a noise of so many times the region's width."""


class Echoes(NamedTuple):
    """The clutter that the targets themselves are expected to cause in one scan."""

    intensity: Float[Array, "*sensors detections"]
    mean_count: Float[Array, "*sensors"]


class Clumps(NamedTuple):
    """One scan's returns, gathered. A clump has the slot of its first return."""

    leader: Int[Array, "*sensors detections"]
    """The slot of each return's clump."""
    centre: Float[Array, "*sensors z detections"]
    variance: Float[Array, "*sensors z detections"]
    """What the scatter of its returns adds to the noise of the centre."""
    marks: Float[Array, "*sensors 4 detections"]
    log_density: Float[Array, "*sensors"]
    """Of all the returns given the centres, were each clump a new target's."""

    @classmethod
    def none(cls, sensors: int, detections: int, size: int) -> Clumps:
        alone = jnp.tile(jnp.arange(detections, dtype=jnp.int32), (sensors, 1))
        by_column, marks = (jnp.zeros((sensors, rows, detections)) for rows in (size, 4))
        return cls(alone, by_column, by_column, marks, jnp.zeros(sensors))


class Shortlist(NamedTuple):
    """In a large scene, the few detections that each slot is compared with."""

    detection: Int[Array, "candidates slots"]
    valid: Bool[Array, "candidates slots"]


class Look(Node):
    """All that a density or a filter needs to update with one sensor."""

    sensor: Sensor
    view: Region
    motion: Motion
    pose: Pose
    detections: Float[Array, "z detections"]
    mask: Bool[Array, " detections"]
    index: Int[Array, ""]
    """The sensor's place in the model."""
    echoes: Echoes | None
    finds_targets: bool = static()
    """Whether new targets are expected among its detections."""
    vague_beyond: Float[Array, "2 space"] | None = None
    """As in `StackedModel`."""
    dt: Float[Array, ""]
    attributes: dict[str, Float[Array, "*columns detections"]]
    """By column, but the columns of a remembered mark are together under its memory's name."""
    traits: dict[str, TraitLaw]
    error_row: Int[Array, ""] | None
    """Where in a filter's state the sensor's persistent errors begin."""
    presence: Float[Array, "hypotheses slots"] | None = None
    """The factor that each track's traits put on its chance of being detected."""
    error_scale: Float[Array, "*batch"] | None = None
    """The factor that each track's memories put on the noise and the persistent error."""
    shortlist: Shortlist | None = None
    noise_scale: Float[Array, "z detections"] | None = None
    """Each detection's own noise over the sensor's `noise_std`, if detections state theirs."""
    chosen_scale: Float[Array, "z *#batch"] | None = None
    """That of the detections which a batch of beliefs is about to take in."""
    made_by: Int[Array, " detections"] | None = None
    """As in `Scans`."""
    blank: Bool[Array, "z detections"] | None = None
    """The values that detections lack, if any do."""
    clumps: Clumps | None = None

    def gathered(self, clumps: Clumps) -> Look:
        """With a detection for each clump, if the sensor has many returns."""
        if not self.sensor.gathers:
            return self
        size, marks = (
            len(self.detections),
            {k: clumps.marks for k, part in self.sensor.memories.items() if part.gathers},
        )
        mask = self.mask & (clumps.leader == jnp.arange(len(self.mask)))
        own = 1.0 if self.noise_scale is None else self.noise_scale
        own = own if self.blank is None else jnp.where(self.blank, 1.0, own)
        look = self.replace(
            detections=jnp.where(mask, clumps.centre[:size], self.detections),
            mask=mask,
            noise_scale=jnp.sqrt(own**2 + clumps.variance[:size] / self.sensor.noise_std[:, None] ** 2),
            attributes=self.attributes | marks,
            clumps=clumps,
        )
        return look if self.blank is None else look.without_blanks()

    def without_blanks(self) -> Look:
        """With each NaN replaced by a value whose noise is so wide that it says nothing."""
        blank, (centre, width) = jnp.isnan(self.detections), jax.lax.stop_gradient((self.view.centre, self.view.width))
        vast = (_BLANK_WIDTHS * width / self.sensor.noise_std)[:, None]
        return self.replace(
            detections=jnp.where(blank, centre[:, None], self.detections),
            noise_scale=jnp.where(blank, vast, 1.0 if self.noise_scale is None else self.noise_scale),
            blank=blank,
            vague_beyond=None,  # a track may rightly know nothing of a column
        )

    def without_ignored(self) -> Look:
        ignored = [found for part in self.sensor.parts.values() if (found := part.ignores(self)) is not None]
        return self.replace(mask=self.mask & ~functools.reduce(operator.or_, ignored)) if ignored else self

    @property
    def places(self) -> Float[Array, "space detections"]:
        """Of the detections, for a sensor that fixes a position."""
        return self.sensor.locate(self.detections - self.sensor.bias[:, None], self.pose, jnp.zeros(()))

    @property
    def for_births(self) -> Look:
        """Along a column that is blank, a new target lies anywhere in the region."""
        if self.blank is None or self.noise_scale is None:
            return self
        placing = self.blank & np.array([[not column.is_rate] for column in self.view.measured])
        scale = self.noise_scale / jnp.where(placing, _BLANK_WIDTHS * 12**0.5, 1.0)
        return self.replace(noise_scale=scale, blank=self.blank & ~placing)

    @property
    def starts_tracks(self) -> bool:
        return self.finds_targets or self.sensor.false_objects is not None

    def measure(self, state: Float[Array, "state *batch"]) -> Float[Array, "z *batch"]:
        """The noiseless measurement, with the sensor's delay, its bias and any persistent error in the state."""
        usual, size = self.motion.alone, self.motion.state_size
        then = usual.rewind(state[: usual.state_size], self.sensor.delay)
        if usual.state_size < size:
            then = jnp.concatenate([then, state[usual.state_size : size]])
        z = self.sensor.measure(then, self.pose) + lift(self.sensor.bias, state.ndim - 1)
        if self.error_row is None or len(state) == size:
            return z
        error = jax.lax.dynamic_slice_in_dim(state, self.error_row, len(z), allow_negative_indices=False)
        return z + (error if self.error_scale is None else error * self.error_scale)

    def noise_variance(self, state: Float[Array, "state *batch"]) -> Float[Array, "z *#batch"]:
        """The sensor's own, for the chosen detections or else an average one, and what a target's extent adds."""
        own = lift(self.sensor.noise_std**2, state.ndim - 1)
        if self.error_scale is not None:
            own *= self.error_scale**2
        if self.chosen_scale is not None:
            own *= self.chosen_scale**2
        elif self.noise_scale is not None:
            counted = self.mask | ~self.mask.any()
            scale = self.noise_scale if self.blank is None else jnp.where(self.blank, 1.0, self.noise_scale)
            own *= lift((counted * scale**2).sum(1) / counted.sum(), state.ndim - 1)
        return own if self.sensor.extent_std is None else own + self.extent_variance(state)

    def extent_variance(self, state: Float[Array, "state *batch"]) -> Float[Array, "z *#batch"]:
        if self.sensor.extent_std is None:
            return jnp.zeros_like(lift(self.sensor.noise_std, state.ndim - 1))
        return self.variance_of_scatter(state, self.sensor.extent_std)

    def variance_of_scatter(self, state: Float[Array, "state *batch"], std: Leaf) -> Float[Array, "z *batch"]:
        """Of the measurements of points that lie `std` about a state's position along each axis."""
        rank, state = state.ndim - 1, state[: self.motion.state_size]
        _, slope = jax.linearize(lambda state: self.sensor.measure(state, self.pose), state)
        axes = np.eye(self.motion.dimensions, len(state), dtype=state.dtype)
        added = std**2 * sum(slope(jnp.broadcast_to(lift(a, rank), state.shape)) ** 2 for a in axes)
        # Seen from within the target, an angle could be anything.
        return jnp.where(lift(np.array(self.view.circular), rank), jnp.minimum(added, 1.0), added)

    @property
    def error_std(self) -> Float[Array, "z #detections"]:
        """Of each detection's noise and the persistent error together."""
        if self.noise_scale is None:
            return self.sensor.error_std[:, None]
        noise, lasting = self.sensor.noise_std[:, None] * self.noise_scale, self.sensor.lasting_error
        return noise if lasting is None else jnp.hypot(noise, lasting.std[:, None])

    def detectability(self, state: Float[Array, "state *batch"]) -> Float[Array, "*batch"]:
        """p_D, were the state in view. It stays just below 1, so that a miss is never impossible."""
        peak = self.sensor.detection_probability * (1 - 4 * jnp.finfo(state.dtype).eps)
        profile = self.sensor.detection_profile
        if profile is None:
            return jnp.broadcast_to(peak, state.shape[1:])
        return peak * over_batch(lambda one: profile(one, self.pose), state[: self.motion.state_size])

    def if_present(self, detection_probability: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        return detection_probability if self.presence is None else self.presence * detection_probability

    @property
    def evidence(self) -> dict[str, Evidence]:
        """For each trait that bears on this sensor."""
        own = {part.trait: part for part in self.sensor.parts.values()}
        found = {
            name: own[name].evidence(self) if name in own else law.part.evidence_elsewhere(self)
            for name, law in self.traits.items()
        }
        return {name: evidence for name, evidence in found.items() if evidence is not None}

    def row_of(self, chances: Chances) -> Float[Array, "values *batch"]:
        """This sensor's row of a trait."""
        if chances.shape[1] == 1:
            return chances[:, 0]
        return jax.lax.dynamic_index_in_dim(chances, self.index, 1, keepdims=False, allow_negative_indices=False)

    def with_row(self, chances: Chances, row: Float[Array, "values *batch"]) -> Chances:
        own = (jnp.arange(chances.shape[1]) == self.index) | (chances.shape[1] == 1)
        return jnp.where(lift(own, row.ndim - 1), row[:, None], chances)

    @property
    def _marks(self) -> list[Part]:
        return [part for part in self.sensor.parts.values() if part.columns or part.gathers]

    def mark_odds(self, of_false_object: bool = False) -> Float[Array, " #detections"]:
        """How much likelier each detection's marks are from clutter than from a target.

        All intensities are on this footing. A false object is marked as clutter is, except that it keeps traits.
        """
        pairs = [part.likelihoods(self) for part in self._marks if not (of_false_object and part.trait)]
        return functools.reduce(operator.mul, [clutter / target for target, clutter in pairs] or [jnp.ones(1)])

    @property
    def log_mark_probability(self) -> Float[Array, ""]:
        """Of all the marks, were they targets'."""
        of_returns = jnp.zeros(()) if self.clumps is None else self.clumps.log_density
        each = (jnp.log(part.likelihoods(self)[0]) for part in self._marks)
        return sum((jnp.where(self.mask, logs, 0.0).sum() for logs in each), of_returns)

    def per_pair(self, values: Array, batch_rank: int) -> Array:
        """Values by detection, along their last axis, laid out against a batch that ends with the slots."""
        if self.shortlist is None:
            return lift(values, batch_rank)
        listed = values.take(self.shortlist.detection, axis=-1, mode="clip")
        return jnp.expand_dims(listed, range(-batch_rank, -1))

    def real_pairs(self, batch_rank: int) -> Bool[Array, "detections *batch"]:
        if self.shortlist is None:
            return lift(self.mask, batch_rank)
        return jnp.expand_dims(self.shortlist.valid, range(-batch_rank, -1))

    def innovations(self, expected: Float[Array, "z *batch"]) -> list[Float[Array, "detections *batch"]]:
        """Coordinate by coordinate. A gradient would pad each slice of one array of pairs back to its full size."""
        gaps = (self.per_pair(z, mean.ndim) - mean for z, mean in zip(self.detections, expected, strict=True))
        return [self.view.wrap_column(column, gap) for column, gap in enumerate(gaps)]

    @property
    def log_in_view(self) -> Float[Array, " detections"]:
        """It also lifts the density of a blank from that of its wide noise to that of an even law, as for clutter."""
        inside = self.view.log_inside(self.detections, self.error_std)
        if self.blank is None:
            return inside
        return inside + self.blank.sum(0, dtype=inside.dtype) * math.log(_BLANK_WIDTHS * math.sqrt(2 * math.pi))

    @property
    def clutter_intensity(self) -> Float[Array, " detections"]:
        """lambda c(z), continued beyond the region. A floor keeps likelihood ratios finite."""
        density = relative_density(self.sensor.clutter_map, self.view, self.detections)
        if self._marks:
            density *= self.mark_odds()
        own = jnp.maximum(self.sensor.clutter_rate * density, 1e-9) / self.view.volume
        for sources in self.clutter_sources:
            own += self._intensity_of(sources) * self.mark_odds()
        return own if self.echoes is None else own + self.echoes.intensity

    @property
    def clear_of_sources(self) -> Leaf:
        """The factor on births at each detection. No track starts where a source, such as land, makes most clutter."""
        even = jnp.maximum(self.sensor.clutter_rate, 1e-3) / self.view.volume
        return even / sum(map(self._intensity_of, self.clutter_sources), even)

    @property
    def clutter_sources(self) -> list[ClutterSources]:
        return [found for part in self.sensor.parts.values() if (found := part.clutter_sources(self)) is not None]

    def _intensity_of(self, sources: ClutterSources) -> Float[Array, " detections"]:
        gap = self.view.wrap(self.detections[..., None] - sources.mean[:, None]) / sources.std[:, None]
        log_density = -0.5 * gap**2 - jnp.log(math.sqrt(2 * math.pi) * sources.std[:, None])
        if self.blank is not None:
            log_density = jnp.where(self.blank[..., None], -lift(jnp.log(self.view.width), 2), log_density)
        return (sources.rate * jnp.exp(sum(log_density))).sum(1)

    @property
    def mean_clutter(self) -> Float[Array, ""]:
        own = self.in_this_scan(sum((sources.rate.sum() for sources in self.clutter_sources), self.sensor.clutter_rate))
        return own if self.echoes is None else own + self.echoes.mean_count

    def in_this_scan(self, rate: Float[Array, ""]) -> Float[Array, ""]:
        """The mean count for one of the sensor's rates, which are per second where rows are events."""
        return rate * self.dt if self.sensor.listens else rate
