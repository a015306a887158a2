"""Where targets come from. Both kinds of birth are per second, so a faster sensor adds no births."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.columns import Quantity
from jaxmember.models.fields import OF_ENTRY, number, positive, probability, setting
from jaxmember.models.geometry import Pose, lift
from jaxmember.models.motion import Motion
from jaxmember.models.parameters import check_rising
from jaxmember.models.ranging import LocusSensor
from jaxmember.models.schedule import Scheduled
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf, is_traced


class Birth(Scheduled):
    relocatable = True


def _state_size(site: GaussianBirth) -> int:
    return max(np.size(site.mean), 4)


class GaussianBirth(Birth, kind="gaussian"):
    """A site where targets appear, as in the paper."""

    existence: Float[Leaf, ""] = probability(unit="per second", fit="default")
    """The chance that a target appears here within one second (r_B)."""
    mean: Float[Leaf, " state"] = number(
        form="by_state", length=_state_size, unit=OF_ENTRY, step=lambda site, _: site.std
    )
    std: Float[Leaf, " state"] = positive(form="by_state", length=_state_size, unit=OF_ENTRY)
    correlation: Float[Leaf, "state state"] | None = number(default=None, form="matrix", fit="never")
    """With `std`, it gives a full covariance. The entries are independent if it is not given."""

    @classmethod
    def from_covariance(cls, *, existence: Leaf, mean: Leaf, covariance: Leaf) -> Self:
        """The site with this `[state, state]` covariance."""
        if np.shape(covariance) != (np.size(mean),) * 2 or not (np.diag(covariance) > 0).all():
            raise InputError("covariance needs a row and a column for each entry of mean, and a diagonal above 0.")
        std = np.sqrt(np.diag(covariance))
        return cls(existence=existence, mean=mean, std=std, correlation=covariance / np.outer(std, std))

    @property
    def covariance(self) -> Float[Leaf, "state state *sites"]:
        independent = lift(np.eye(len(self.std), dtype=self.std.dtype), self.std.ndim - 1)
        return self.std[:, None] * self.std * (independent if self.correlation is None else self.correlation)

    def existence_within(self, dt: Leaf) -> Float[Array, "*sites"]:
        """The chance that a target appears within `dt` seconds."""
        below_one = self.existence * (1 - jnp.finfo(jnp.result_type(float)).eps)
        return -jnp.expm1(dt * jnp.log1p(-below_one))

    def relative_to(self, origin: Float[np.ndarray, " space"]) -> Self:
        return self.replace(mean=self.mean - np.pad(origin, (0, len(self.mean) - len(origin))))

    def check(self) -> None:
        super().check()
        matrix, size = self.correlation, len(self.std)
        if matrix is not None and np.shape(matrix) != (size, size):
            raise InputError(f"correlation must be a {size} by {size} matrix, not of shape {list(np.shape(matrix))}.")
        if matrix is not None and not is_traced(matrix):
            is_sound = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
            if not is_sound or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise InputError("correlation must be symmetric and positive definite, with ones on its diagonal.")


class InitialTarget(GaussianBirth):
    """A target that is known before the log starts: a site that is used once.

    `mean` and `std` hold at the time of the first scan, and `existence` is the chance that it is there then.
    """

    def check(self) -> None:
        super().check()
        if self.schedule is not None:
            raise InputError("An initial target enters once, so it can have no schedule. Use a Gaussian birth.")


class DetectionBirth(Birth, kind="detections"):
    """Targets appear anywhere in view, and a detection that no track explains starts one."""

    rate: Float[Leaf, ""] = positive(at_least=0, unit="per second", fit="default")
    """New targets a second, shared equally among the sensors that start tracks."""
    velocity_std: Float[Leaf, "*space"] = positive(form="by_axis", unit="m/s")
    """The spread of a new target's velocity about zero, for all axes or for each."""
    extra_std: Float[Leaf, "*extra"] | None = positive(default=None, form="one_or_list")
    """The same for the rest of the state, such as acceleration or turn rate."""
    range: Float[Leaf, " 2"] | None = positive(default=None, form="list", length=2, unit="m", fit="never")
    """The nearest and farthest that a new target can be. With it, bearing sensors start tracks too.

    Cameras in 3D and sensors of time differences need it, and a model that lacks it takes it from their places."""
    range_cells: int = setting("whole", default=6, at_least=1, at_most=64)
    """A bearing starts this many rival tracks, spread over `range`. A circle or a hyperbola starts twice as many."""
    sensors: tuple[str, ...] | None = setting("names", default=None)
    """The sensors that start tracks. By default, all that can."""
    initial_count: Float[Leaf, ""] | None = positive(default=None, at_least=0, fit="default")
    """The mean number of targets that are there before the first scan, shared like `rate`."""
    # It guards against rare events, and a likelihood would trade it for a better fit of the common ones.
    caution: Float[Leaf, ""] | None = number(default=None, at_least=1, fit="never")
    """Filters take a new track to be this many times less likely than it is, and so would rather continue one."""

    def motion_std(self, motion: Motion) -> Float[Array, " state-space"]:
        """The spread of every entry of the state after position."""
        extras = motion.state_size - 2 * motion.dimensions
        extra = jnp.broadcast_to(0.0 if self.extra_std is None else self.extra_std, extras)
        return jnp.concatenate([jnp.broadcast_to(self.velocity_std, motion.dimensions), extra])

    def can_use(self, sensor: Sensor, dimensions: int) -> bool:
        fixed = sensor.fixes(dimensions)
        is_bounded = fixed == "locus" and sensor.index_of(Quantity.DISTANCE) is not None
        return fixed == "position" or is_bounded or (fixed is not None and self.range is not None)

    def uses(self, sensor: Sensor, dimensions: int) -> bool:
        return self.can_use(sensor, dimensions) and (self.sensors is None or sensor.name in self.sensors)

    def with_range_from(self, sensors: Sequence[Sensor]) -> Self:
        """With a `range`, if it has none and the sensors' places imply one."""
        if self.range is not None or is_traced(sensors):
            return self
        found = [pair for sensor in sensors if (pair := sensor.birth_range(sensors))]
        return self.replace(range=[float(f"{one:.2g}") for one in (np.min(found), np.max(found))]) if found else self

    def cell_grid(self, sensor: Sensor, dimensions: int) -> tuple[int, ...]:
        """Into how many cells a filter cuts each coordinate that one detection leaves open."""
        if (fixed := sensor.fixes(dimensions)) == "locus":
            return (2 * self.range_cells, math.ceil(2 * self.range_cells / 3))[: dimensions - 1]
        return () if fixed == "position" else (self.range_cells,)

    def cells(self, sensor: Sensor, dimensions: int) -> int:
        """The rival tracks that one detection starts."""
        return math.prod(self.cell_grid(sensor, dimensions))

    def place(
        self, sensor: Sensor, z: Float[Array, "z *batch"], pose: Pose, uniform: Float[Array, "open *batch"]
    ) -> Float[Array, "space *batch"]:
        """Where a new target that gives `z` is, by numbers from 0 to 1 for what that leaves open."""
        near, far = (1.0, 1.0) if self.range is None else self.range
        if isinstance(sensor, LocusSensor):
            return sensor.on_locus(z, pose, uniform[: len(pose.position) - 1], far)
        return sensor.locate(z, pose, near + (far - near) * uniform[0])

    def open_size(self, sensor: Sensor, state: Float[Array, " state"], pose: Pose) -> Leaf:
        """The length or area over which `place` spreads such targets, as it is at this state."""
        near, far = (0.0, 1.0) if self.range is None else self.range
        return sensor.locus_size(state, pose, far) if isinstance(sensor, LocusSensor) else far - near

    def check(self) -> None:
        super().check()
        if self.range is not None:
            check_rising("range", self.range, "run from near to far")
