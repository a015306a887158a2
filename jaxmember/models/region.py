"""A sensor's field of view: a box in its measurement space, some of whose axes are circles."""

from __future__ import annotations

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.models.columns import TURN, Column
from jaxmember.models.geometry import lift
from jaxmember.pytree import Leaf, Node, static


class Region(Node):
    low: Float[Array, " z"]
    width: Float[Array, " z"]
    measured: tuple[Column, ...] = static()
    limits_view: bool = static(default=True)
    """If not, everything counts as inside."""

    @classmethod
    def between(
        cls, low: Float[Array, " z"], high: Float[Array, " z"], measured: tuple[Column, ...], limits_view: bool = True
    ) -> Region:
        periods = np.array([column.period or 0.0 for column in measured], low.dtype)
        width = width_between(low, high, periods) if periods.any() else high - low
        return cls(low=low, width=width, measured=measured, limits_view=limits_view)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.measured)

    @property
    def circular(self) -> tuple[bool, ...]:
        return tuple(column.period is not None for column in self.measured)

    @property
    def folded(self) -> tuple[bool, ...]:
        """These wrap around the region's own width, so that nothing lies outside."""
        return tuple(column.folds is not None for column in self.measured)

    @property
    def periods(self) -> Float[np.ndarray, " z"]:
        """Of the circular columns. The others have 1, which is safe to divide by."""
        return np.array([column.period or 1.0 for column in self.measured], self.low.dtype)

    @property
    def centre(self) -> Float[Array, " z"]:
        return self.low + self.width / 2

    @property
    def volume(self) -> Float[Array, ""]:
        return functools.reduce(operator.mul, self.width)

    def wrap(self, gap: Float[Array, "z *batch"]) -> Float[Array, "z *batch"]:
        """A difference of measurements, taken the short way round."""
        gap = self.wrap_angles(gap)
        return self.if_folded(_folded(gap, lift(self.width, gap.ndim - 1)), gap) if any(self.folded) else gap

    def wrap_column(self, column: int, gap: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        if self.folded[column]:
            return _folded(gap, self.width[column])
        return _folded(gap, self.periods[column]) if self.circular[column] else gap

    def as_reported(self, z: Float[Array, "z *batch"]) -> Float[Array, "z *batch"]:
        return self.if_folded(lift(self.centre, z.ndim - 1) + self._from_centre(z), self.wrap_angles(z))

    def wrap_angles(self, z: Float[Array, "z *batch"]) -> Float[Array, "z *batch"]:
        """Bring the circular columns of measurements, or of their differences, within half a period of zero."""
        if not any(self.circular):
            return z
        return jnp.where(lift(np.array(self.circular), z.ndim - 1), _folded(z, lift(self.periods, z.ndim - 1)), z)

    def fraction(self, z: Float[Array, "z *batch"]) -> Float[Array, "z *batch"]:
        """Coordinates in which the region is the unit cube."""
        return self._from_centre(z) / lift(self.width, z.ndim - 1) + 0.5

    def at_fraction(self, fraction: Float[Array, "z *batch"]) -> Float[Array, "z *batch"]:
        rank = fraction.ndim - 1
        return self.wrap_angles(lift(self.low, rank) + fraction * lift(self.width, rank))

    def contains(self, z: Float[Array, "z *batch"]) -> Bool[Array, "*batch"]:
        return (self.excess(z) == 0).all(0)

    def excess(self, z: Float[Array, "z *batch"]) -> Float[Array, "z *batch"]:
        """How far outside the region each coordinate lies."""
        if not self.limits_view:
            return jnp.zeros_like(z)
        return self.if_folded(0.0, jnp.maximum(jnp.abs(self._from_centre(z)) - lift(self.width, z.ndim - 1) / 2, 0))

    def log_inside(self, z: Float[Array, "z *batch"], std: Float[Array, "z *#batch"]) -> Float[Array, "*batch"]:
        """Zero inside the region. Outside, it falls as the chance that an error carried a target there."""
        return -0.5 * ((self.excess(z) / std) ** 2).sum(0)

    def probability(self, mean: Float[Array, "z *batch"], std: Float[Array, "z *batch"]) -> Float[Array, "*batch"]:
        """The chance that a Gaussian with independent coordinates lies inside."""
        if not self.limits_view:
            return jnp.ones_like(mean[0])
        distance = jnp.abs(self._from_centre(mean))
        half = lift(self.width, mean.ndim - 1) / 2
        inside = _interval_probability(distance, half, std)
        if any(self.circular):
            # A wide sector is told by its gap, so that a full circle has no edge at the cut.
            opposite = lift(self.periods / 2, mean.ndim - 1)
            outside = _interval_probability(opposite - distance, jnp.maximum(opposite - half, 0), std)
            wide = lift(np.array(self.circular), mean.ndim - 1) & (half > opposite / 2)
            inside = jnp.where(wide, 1 - outside, inside)
        return functools.reduce(operator.mul, self.if_folded(1.0, inside))

    def if_folded(self, value: Leaf, otherwise: Float[Array, "z *batch"]) -> Float[Array, "z *batch"]:
        if not any(self.folded):
            return otherwise
        return jnp.where(lift(np.array(self.folded), otherwise.ndim - 1), value, otherwise)

    def _from_centre(self, z: Float[Array, "z *batch"]) -> Float[Array, "z *batch"]:
        return self.wrap(z - lift(self.centre, z.ndim - 1))


def width_between(low: Leaf, high: Leaf, period: Leaf = TURN) -> Leaf:
    """The width between bounds. An angle runs anticlockwise from `low` to `high`, across the cut if need be."""
    return high - low + period * (high < low)


def _folded(gap: Array, width: Leaf) -> Array:
    return gap - width * jnp.round(gap / width)


def _interval_probability(distance: Array, half_width: Array, std: Array) -> Array:
    scale = 0.5**0.5 / std
    both_edges = jax.lax.erf((half_width - distance) * scale) + jax.lax.erf((half_width + distance) * scale)
    return jnp.clip(both_edges / 2, 0, 1)
