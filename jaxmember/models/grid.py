"""A density that varies over a sensor's region: where its clutter falls, or where it finds new targets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.fields import positive, setting
from jaxmember.models.parameters import Parameters
from jaxmember.models.region import Region
from jaxmember.pytree import Leaf, is_traced

_CELLS_A_COLUMN = {1: 1024, 2: 64, 3: 32, 4: 16}
"""For a map that is a function, by the number of columns."""


class Grid(Parameters):
    """Equal cells across a sensor's region, each with a weight. Only the weights' ratios matter."""

    over: tuple[str, ...] = setting("names")
    """The measurement columns that the axes of `weights` run along, each from low to high."""
    weights: Float[Leaf, "*cells"] = positive(at_least=0, form="grid")

    relocatable = True

    def relative_density(self, region: Region, z: Float[Array, "z *batch"]) -> Float[Array, "*batch"]:
        """The density at `z` over that of a uniform law. Outside the region the nearest cell counts."""
        fraction = region.fraction(z)
        cell = tuple(
            jnp.clip(jnp.floor(fraction[region.columns.index(column)] * cells), 0, cells - 1).astype(int)
            for column, cells in zip(self.over, self.weights.shape, strict=True)
        )
        return jnp.asarray(self.weights)[cell] / jnp.mean(self.weights)

    def redistribute(
        self, region: Region, fraction: Float[Array, "z points"], draw: Float[Array, " points"]
    ) -> Float[Array, "z points"]:
        """Move uniform points of the unit cube into cells that the uniform `draw` picks by weight."""
        cumulative = jnp.cumsum(jnp.ravel(self.weights))
        flat_cell = jnp.searchsorted(cumulative, draw * cumulative[-1], side="right")
        cell = jnp.unravel_index(flat_cell, self.weights.shape)
        for column, index, cells in zip(self.over, cell, self.weights.shape, strict=True):
            axis = region.columns.index(column)
            fraction = fraction.at[axis].set((index + fraction[axis]) / cells)
        return fraction

    def check(self) -> None:
        super().check()
        if np.ndim(self.weights) != len(self.over) or len(set(self.over)) != len(self.over):
            raise InputError(f"weights must have one axis for each different column in {list(self.over)}.")
        if not is_traced(self.weights) and not np.sum(self.weights) > 0:
            raise InputError("weights must hold at least one value above 0.")


Map: TypeAlias = Any
"""A `Grid`, or any callable pytree that weighs one measurement. In a `StackedModel` it is always a grid."""


def as_grid(weigh: Callable[[Array], Array], region: Region) -> Grid:
    """A function is read at the centres of fine cells, so that it can be normalised and drawn from exactly."""
    shape = (_CELLS_A_COLUMN.get(len(region.columns), 6),) * len(region.columns)
    centres = region.at_fraction(jnp.asarray((np.indices(shape).reshape(len(shape), -1) + 0.5) / shape[0]))
    try:
        weights = jnp.asarray(jax.vmap(weigh, 1)(centres), float).reshape(shape)
    except TypeError as error:
        raise InputError(
            f"it must be a JAX function from one measurement, [{', '.join(region.columns)}], to one number. {error}"
        ) from error
    if not is_traced(weights) and not (np.isfinite(weights).all() and np.min(weights) >= 0 and np.max(weights) > 0):
        raise InputError(
            "its weights must be finite, at least 0, and somewhere above 0. "
            f"Within the region they run from {np.min(weights):g} to {np.max(weights):g}."
        )
    return Grid(over=region.columns, weights=weights)


def relative_density(grid: Grid | None, region: Region, z: Float[Array, "z *batch"]) -> Float[Array, "*batch"]:
    return jnp.ones(z.shape[1:]) if grid is None else grid.relative_density(region, z)
