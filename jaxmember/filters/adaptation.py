"""Following some of a model's numbers as a filter runs, by the gradient of each scan's likelihood.

Each number is a random walk on the real line, where 1 is a large change, and has a scalar Kalman filter of its own.
The gradient is that filter's innovation, and the gradient's variance stands for a scan's Fisher information. The
walk is slow while the gradients cancel, and fast while they agree, so no learning rate has to be chosen.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmember.errors import InputError
from jaxmember.filters.base import Filter, Info, State
from jaxmember.filters.claims import Claims
from jaxmember.filters.loop import over_scans, scan_keys
from jaxmember.models.editing import with_values
from jaxmember.models.model import Model
from jaxmember.models.paths import Place, find_path
from jaxmember.models.scans import FIRST_STEP, Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.models.transforms import OFF_THE_LIMIT, Transform, large_steps
from jaxmember.pytree import Leaf
from jaxmember.settings import listed

_FIRST_VARIANCE, _MOST_VARIANCE = 0.05, 1.0
_SLOW_WALK, _FAST_WALK = 1e-3, 0.02
"""Variances a scan. The second counts for each unit by which the trend's square passes `_CHANCE_TREND`."""
_CHANCE_TREND = 4.0
_TREND_DECAY = 0.8
_MEMORY = 20
"""The scans over which the information is averaged."""
_FARTHEST = 10.0
"""Of a logarithm or log-odds from its start, so that a number never reaches an end of its range."""


class Adaptation(NamedTuple):
    """What has been learnt of each number."""

    offset: Float[Leaf, " numbers"]
    """From the model's own value, on the real line."""
    variance: Float[Leaf, " numbers"]
    information: Float[Leaf, " numbers"]
    score: Float[Leaf, " numbers"]
    """The last gradient."""
    trend: Float[Leaf, " numbers"]
    """A fading sum of the standardised gradients, which has unit variance while nothing changes."""
    scans: Float[Leaf, " numbers"]
    """How many bore on the number, up to `_MEMORY`."""

    @classmethod
    def first(cls, numbers: int) -> Adaptation:
        zeros = np.zeros(numbers)
        return cls(zeros, zeros + _FIRST_VARIANCE, zeros, zeros, zeros, zeros)

    def after(self, gradient: Float[Array, " numbers"], unit: Float[Array, " numbers"]) -> Adaptation:
        """`unit` is a large change of the offset."""
        score, scans = gradient * unit, jnp.minimum(self.scans + 1, _MEMORY)
        # From differences, since a mean square would take the pull of a wrong estimate for noise.
        information = self.information + ((score - self.score) ** 2 / 2 - self.information) / scans
        trend = _TREND_DECAY * self.trend + (1 - _TREND_DECAY**2) ** 0.5 * score * jax.lax.rsqrt(information + 1e-12)
        walk = _SLOW_WALK + _FAST_WALK * jnp.maximum(trend**2 - _CHANCE_TREND, 0)
        variance = 1 / (1 / jnp.minimum(self.variance + walk, _MOST_VARIANCE) + information)
        offset = self.offset + unit * jnp.clip(variance * score, -1, 1)
        moved = Adaptation(offset, variance, information, score, trend, scans)
        # A sensor that did not look says nothing of its numbers.
        counts = (score != 0) & jnp.isfinite(information)
        return jax.tree.map(lambda new, old: jnp.where(counts, new, old), moved, self)


@dataclasses.dataclass(frozen=True)
class Adapter:
    """Adapts the numbers that its paths name. Without paths it is false, and leaves a filter as it is."""

    paths: tuple[str, ...] = ()

    @classmethod
    def of(cls, paths: str | Sequence[str] | None, model: Model, filter: Filter) -> Self:
        """Refuses what cannot be adapted."""
        self = cls(() if paths is None else tuple(listed(paths)))
        if not all(isinstance(path, str) for path in self.paths):
            raise InputError(f"adapt must be a list of paths, such as ['sensor.*.clutter_rate'], not {paths!r}.")
        if self and filter.density.needs_key:
            raise InputError("A particle density has no sound gradient to adapt by. Use the unscented density.")
        for path in self.paths:
            if not (found := cls((path,)).places(model)):
                raise InputError(f"'{path}' has no gradient to adapt by. Set it in the model.")
            for place in found:
                if (schedule := getattr(place.owner, "schedule", None)) and place.field in schedule.values:
                    raise InputError(f"'{place.path}' has a schedule. Remove that, or do not adapt it.")
        return self

    def __bool__(self) -> bool:
        return bool(self.paths)

    def places(self, model: Model) -> list[Place]:
        leaves = jax.tree.leaves(model)
        named = {one.steps: one for path in self.paths for place in find_path(model, path) for one in place.split()}
        return [one for one in named.values() if one.fit != "never" and jnp.result_type(leaves[one.leaf]).kind == "f"]

    def numbers(self, model: Model) -> dict[str, float]:
        """On the host: the model's own values by path. Entries without a name count from 1."""
        return {
            ".".join([place.path, *(str(step + 1) for step in index)]): float(number)
            for place, value in zip(self.places(model), self._values(model), strict=True)
            for index, number in np.ndenumerate(np.asarray(value))
        }

    def shift(self, model: Model, local: Model) -> dict[str, float]:
        """What each number lost when the model was moved to the origin."""
        moved = self.numbers(local)
        return {name: value - moved[name] for name, value in self.numbers(model).items()}

    def names(self, model: Model) -> list[str]:
        """The keys of `numbers`, for a model that may be traced."""
        return list(self.numbers(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), jnp.result_type(leaf)), model)))

    def first(self, model: Model) -> Adaptation | None:
        return Adaptation.first(len(self.names(model))) if self else None

    def estimates(self, model: Model, offset: Float[Leaf, " numbers"]) -> Float[Leaf, " numbers"]:
        values = self._values(model)
        transform = Transform.of(self.places(model), values)
        start = transform.inside(jnp.concatenate(list(map(jnp.ravel, values))), OFF_THE_LIMIT)
        return transform.from_real(transform.to_real(start) + offset)

    def with_estimates(self, model: Model, estimates: Float[Leaf, " numbers"]) -> Model:
        values = self._values(model)
        ends = np.cumsum(list(map(np.size, values)))
        new = (
            estimates[end - np.size(old) : end].reshape(np.shape(old)) for old, end in zip(values, ends, strict=True)
        )
        return with_values(model, zip(self.places(model), new, strict=True))

    def moved(self, model: Model, offset: Float[Leaf, " numbers"]) -> Model:
        return self.with_estimates(model, self.estimates(model, offset))

    def advance(
        self,
        filter: Filter,
        model: Any,
        carry: tuple[State, Any],
        scan: Scans,
        key: PRNGKeyArray,
        assign: bool = False,
    ) -> tuple[tuple[State, Adaptation | None], Info, Claims | None, Float[Array, " numbers"] | None]:
        """`Filter.advance`, and the estimates after the scan. The model comes stacked only if nothing is adapted."""
        before, learnt = carry
        if not self:
            state, info, claims = filter.advance(model, before, scan, key, assign)
            return (state, None), info, claims, None

        def log_likelihood(offset: Array) -> tuple[Array, tuple[State, Info, Claims | None]]:
            stacked = StackedModel.of(self.moved(model, offset))
            outcome = filter.advance(stacked, before, scan, key, assign)
            return outcome[1].log_likelihood, outcome

        gradient, (state, info, claims) = jax.grad(log_likelihood, has_aux=True)(learnt.offset)
        places, values = self.places(model), self._values(model)
        learnt = learnt.after(gradient, large_steps(places, values, FIRST_STEP))
        reach = jnp.where(Transform.of(places, values).is_free, jnp.inf, _FARTHEST)
        learnt = learnt._replace(offset=jnp.clip(learnt.offset, -reach, reach))
        return (state, learnt), info, claims, self.estimates(model, learnt.offset)

    def run(
        self, filter: Filter, model: Model, scans: Scans, key: PRNGKeyArray
    ) -> tuple[Info, dict[str, Float[Array, " scans"]]]:
        """`Filter.run`, and the estimates after each scan."""
        if not self:
            return filter.run(model, scans, key)[1], {}

        def step(_: StackedModel, carry: Any, scan: Scans, key: PRNGKeyArray) -> tuple[Any, Any]:
            carry, info, _claims, estimates = self.advance(filter, model, carry, scan, key)
            return carry, (info, estimates)

        start = filter.init(model), self.first(model)
        _, (info, estimates) = over_scans(step, model, start, scans, scan_keys(key, len(scans)))
        return info, dict(zip(self.names(model), estimates.T, strict=True))

    def _values(self, model: Model) -> list[Leaf]:
        leaves = jax.tree.leaves(model)
        return [leaves[p.leaf] if p.entry is None else leaves[p.leaf][p.entry] for p in self.places(model)]


NOTHING = Adapter()
