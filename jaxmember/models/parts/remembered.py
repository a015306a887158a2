"""Marks that a track remembers: what its past detections say of the next one's size, name or look."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.geometry import lift
from jaxmember.models.parts.base import Part
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor

Memory = Float[Array, "values *batch"]
Correlations = Float[Array, "scans latent #slots"]

DISTINCT = 1e5
"""Two targets share a name, or look just alike, once in so many pairs. It bounds what a match can prove."""


class RememberedMark(Part):
    """A mark for which each track carries a vector of numbers, its memory, which is independent of its state.

    A subclass says what one detection alone tells (`noted`) and how two memories add up (`combined`). The filters'
    updates and births follow from those two, and so do the trajectories' joins and their smoothing.
    """

    memory: ClassVar[str]
    """The memory's name. Sensors share it, and the first of them says how it ages and mixes."""
    identifies: ClassVar[bool] = False
    """Whether it can show that a target has come back, wherever that happens."""
    relocatable = True

    def blank(self) -> Float[Array, " values"]:
        """The memory of a target that has not been detected."""
        raise NotImplementedError

    def noted(self, marks: Float[Array, "columns *batch"]) -> Memory:
        """What each detection alone says of its target."""
        raise NotImplementedError

    def combined(self, own: Memory, other: Memory) -> tuple[Memory, Float[Array, "*batch"]]:
        """One memory from two that rest on different detections. Where they disagree, `other` is the more recent.

        Also returns the log of how much likelier they are of one target than of two, which is 0 if either is blank.
        """
        raise NotImplementedError

    def aged(self, memory: Memory, dt: Leaf) -> Memory:
        """What it says of the target `dt` seconds later, or earlier."""
        return memory

    def mixed(self, memories: Float[Array, "values rivals *batch"], weights: Float[Array, "rivals *batch"]) -> Memory:
        """One memory in place of rival ones, whose weights sum to 1."""
        return (memories * weights).sum(1)

    def error_scale(self, memory: Memory) -> Float[Array, "*batch"] | None:
        """The factor on the sensor's errors about such a target, if they depend on it."""
        return None

    def likelihoods(self, look: Look) -> tuple[Float[Array, " #detections"], Float[Array, " #detections"]]:
        return jnp.ones(1), jnp.ones(1)

    def reported(self, memory: Memory) -> Float[Array, "shown *batch"]:
        """What tracks show of it."""
        return memory[:0]

    def as_columns(self, reported: Float[np.ndarray, "rows shown"]) -> dict[str, Any]:
        """On the host: the same as columns of a table of tracks."""
        return {}

    def persistence(self, dt: Float[Array, " scans"], uniform: Float[Array, "scans slots"]) -> Correlations:
        """A simulated target has standard normal values behind its marks. This is their correlation over `dt`.

        There is a `uniform` random number for each step of each target, with which to draw a sudden change.
        """
        raise NotImplementedError

    def true_memory(self, latent: Float[Array, "latent *batch"]) -> Memory:
        """That of a simulated target, as far as `error_scale` needs it."""
        return lift(self.blank(), latent.ndim - 1)

    def taken_in(
        self, memory: Memory, look: Look
    ) -> tuple[Float[Array, "values detections *batch"], Float[Array, "detections *batch"]]:
        """`combined`, for every pair of a detection and a memory."""
        return self.combined(memory[:, None], lift(self.noted(look.attributes[self.memory]), memory.ndim - 1))

    def check_in_model(self, sensor: Sensor, model: Model) -> None:
        if self.columns != model.memories[self.memory].columns:
            raise InputError(f"Sensor '{sensor.name}' must have the same columns for its {self.memory} as the others.")
