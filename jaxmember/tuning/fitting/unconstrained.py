"""The fitted numbers of a model as one unconstrained vector, which is zero at the start.

A unit step in it is a large change for every kind of number: a factor of e in a rate or in odds, or one
noise standard deviation in a bias. So one limit on a step and one prior serve them all. This runs on the
host in float64, which keeps map coordinates exact and lets any choice of numbers share one compilation.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxmember.models.editing import values_at, with_values
from jaxmember.models.model import Model
from jaxmember.models.paths import Place, find_path, places
from jaxmember.models.transforms import OFF_THE_LIMIT, Transform, large_steps

Vector = Float[np.ndarray, " free"]


@dataclasses.dataclass(frozen=True)
class Unconstrained:
    """The map from the vector to models."""

    start: Model
    places: Sequence[Place]
    sizes: Sequence[int]
    transform: Transform
    centre: Vector
    """The starting values, transformed."""
    unit: Vector
    period: float

    @classmethod
    def of(cls, model: Model, places: Sequence[Place], period: float) -> Unconstrained:
        """`period` is a typical time between looks, and so the unit of a delay."""
        values = values_at(model, places)
        sizes, transform = [value.size for value in values], Transform.of(places, values)
        is_cell = np.repeat([place.declared.form == "grid" for place in places], sizes)  # an empty one stays empty
        start = np.where(is_cell, _joined(values), transform.inside(_joined(values), OFF_THE_LIMIT))
        return cls(
            model, places, sizes, transform, transform.to_real(start), large_steps(places, values, period), period
        )

    def __len__(self) -> int:
        return len(self.centre)

    def values(self, vector: Vector) -> Vector:
        return self.transform.from_real(self.centre + self.unit * vector)

    def slopes(self, vector: Vector) -> Vector:
        """The derivatives of `values`."""
        return self.unit * self.transform.slope(self.values(vector))

    def vector_of(self, model: Model, near: Vector) -> Vector:
        """The vector for a model's fitted numbers. Those that `near` gives already keep its entries."""
        values = _joined(values_at(model, self.places))
        with np.errstate(invalid="ignore"):
            return np.where(
                values != self.values(near), (self.transform.to_real(values) - self.centre) / self.unit, near
            )

    def reach(self, vector: Vector) -> Vector:
        """A large step for each number as it is now. A site that has shrunk must move in smaller ones."""
        owners = {place.leaf: place.owner for place in places(self.model(vector))}
        now = [place._replace(owner=owners[place.leaf]) for place in self.places]
        return large_steps(now, values_at(self.start, self.places), self.period) / self.unit

    def covers(self, path: str) -> bool:
        """Whether every number under the path that can be fitted is."""
        fitted = {place.steps for place in self.places}
        entries = (entry for place in find_path(self.start, path) for entry in place.split())
        return all(entry.steps in fitted or entry.fit == "never" for entry in entries)

    def model(self, vector: Vector) -> Model:
        return self._filled(self.values(vector))

    def rounded_model(self, vector: Vector) -> Model:
        """Without the digits, in its file's units, that a ten-thousandth of a step would change."""
        scale = np.repeat([place.file_scale for place in self.places], self.sizes)
        digits = 4 - np.floor(np.log10(np.abs(self.slopes(vector) / scale) + 1e-300)).astype(int)
        return self._filled(scale * list(map(round, (self.values(vector) / scale).tolist(), digits.tolist())))

    def _filled(self, numbers: Vector) -> Model:
        pieces = zip(np.split(numbers, np.cumsum(self.sizes)[:-1]), values_at(self.start, self.places), strict=True)
        return with_values(self.start, zip(self.places, (new.reshape(old.shape) for new, old in pieces), strict=True))

    def pull_back(self, vector: Vector, gradient: Model) -> Float[np.ndarray, "*windows free"]:
        """Gradients with respect to the vector, from those with respect to its model."""
        leaves, first = jax.tree.leaves(gradient), self.places[0].leaf
        batch = np.shape(leaves[first])[: np.ndim(leaves[first]) - np.ndim(jax.tree.leaves(self.start)[first])]
        picked = [np.asarray(leaves[p.leaf], np.float64)[(*[slice(None)] * len(batch), p.index)] for p in self.places]
        return np.concatenate([part.reshape(*batch, -1) for part in picked], axis=-1) * self.slopes(vector)


def shifted(model: Model, chosen: Sequence[Place], steps: float, period: float) -> Model:
    """With each chosen number moved by so many unit steps."""
    values = values_at(model, chosen)
    transform = Transform.of(chosen, values)
    moved = transform.from_real(transform.to_real(_joined(values)) + steps * large_steps(chosen, values, period))
    pieces = zip(np.split(moved, np.cumsum([value.size for value in values])[:-1]), values, strict=True)
    return with_values(model, zip(chosen, (new.reshape(old.shape) for new, old in pieces), strict=True))


def _joined(values: Sequence[np.ndarray]) -> Vector:
    return np.concatenate([np.ravel(value) for value in values])
