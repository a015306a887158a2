"""Between numbers in their declared ranges and the whole real line: in float64 on the host, or traced."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from jaxmember.models.paths import Place
from jaxmember.pytree import Leaf, is_traced

Values = Float[Leaf, " numbers"]

OFF_THE_LIMIT = 0.01
"""A number that starts at an end of its range could never move. It starts this far inside."""


class Transform(NamedTuple):
    """A range with one end has the logarithm of the distance from that, and one with two ends has log-odds."""

    end: Values
    span: Values
    """To the other end. If there is none, 1 or -1 for the side on which the range lies."""
    has_one_end: Bool[Leaf, " numbers"]
    has_two_ends: Bool[Leaf, " numbers"]

    @classmethod
    def of(cls, places: Sequence[Place], values: Sequence[Leaf]) -> Transform:
        """For the places' present values, laid end to end."""
        arrays, _ = _libraries(values)
        declared = [(place.declared.lowest, place.declared.highest, place.declared.keeps_sign) for place in places]
        low, high, keeps_sign = np.repeat(np.array(declared, float), list(map(np.size, values)), axis=0).T
        sign = keeps_sign * arrays.sign(arrays.concatenate(list(map(arrays.ravel, values))))
        low, high = arrays.where(sign > 0, np.maximum(low, 0), low), arrays.where(sign < 0, np.minimum(high, 0), high)
        has_low, has_high = arrays.isfinite(low), arrays.isfinite(high)
        span = arrays.where(has_high, arrays.where(has_low, high - low, -1.0), 1.0)
        return cls(arrays.select([has_low, has_high], [low, high], 0.0), span, has_low ^ has_high, has_low & has_high)

    @property
    def is_free(self) -> Bool[Leaf, " numbers"]:
        return ~(self.has_one_end | self.has_two_ends)

    def to_real(self, values: Values) -> Values:
        share = (values - self.end) / self.span
        arrays, special = _libraries(share)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._by_ends(share, arrays.log(share), special.logit(share))

    def from_real(self, real: Values) -> Values:
        arrays, special = _libraries((self, real))
        return self.end + self.span * self._by_ends(real, arrays.exp(real * self.has_one_end), special.expit(real))

    def slope(self, values: Values) -> Values:
        """Of `from_real`, where it gives these values."""
        share = (values - self.end) / self.span
        return self.span * self._by_ends(1.0, share, share * (1 - share))

    def inside(self, values: Values, margin: float) -> Values:
        """With those that lie on an end moved by this share of the span."""
        share = (values - self.end) / self.span
        return values + margin * self.span * (1.0 * (~self.is_free & (share == 0)) - (self.has_two_ends & (share == 1)))

    def _by_ends(self, none: Values, one: Values, two: Values) -> Values:
        arrays, _ = _libraries((self, one))
        return arrays.where(self.has_one_end, one, arrays.where(self.has_two_ends, two, none))


def large_steps(places: Sequence[Place], values: Sequence[Leaf], period: float) -> Values:
    """A large change of each number on the real line. `period` is a typical time between looks."""
    arrays, _ = _libraries((values, [place.owner for place in places]))

    def large_step(place: Place, value: Leaf) -> Values:
        if place.declared.step is None:  # only its size is known
            size = arrays.sqrt(arrays.mean(value**2))
            return arrays.full(np.size(value), arrays.where(size > 0, size, 1.0) / 2)
        step = arrays.asarray(place.declared.step(place.owner, period), float)
        return arrays.broadcast_to(step[place.index] if step.ndim else step, np.shape(value)).ravel()

    steps = arrays.concatenate(list(map(large_step, places, values)))
    return arrays.where(Transform.of(places, values).is_free, steps, 1.0)


def _libraries(values: Any) -> tuple[Any, Any]:
    return (jnp, jax.scipy.special) if is_traced(values) else (np, scipy.special)
