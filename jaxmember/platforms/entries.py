"""An array held as a NumPy grid of smaller arrays, and the operations that can work on that form."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

Shape: TypeAlias = tuple[int, ...]
Grid: TypeAlias = np.ndarray
"""Of objects. It has an array's short axes, and length 1 for each long one. Each entry has only the long axes."""

_SHORT = 4
_MOST_ENTRIES = 64
"""Beyond so many, compiling would take too long."""
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "integer_pow", "sqrt", "rsqrt", "exp", "log"),
    *("log1p", "erf", "sin", "cos", "atan2", "round", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"),
    *("select_n", "convert_element_type", "stop_gradient", "stored", "name"),
}


class Value:
    """An array, given whole or as a grid. The other form is made if it is asked for."""

    def __init__(self, given: Array | Grid, shape: Shape | None = None) -> None:
        self._given: Any = given
        self._is_grid = shape is not None
        self.shape: Shape = jnp.shape(given) if shape is None else shape

    @functools.cached_property
    def grid(self) -> Any:
        if self._is_grid:
            return self._given
        long = _long_axes(self.shape)
        places = (
            tuple(slice(None) if a in long else i for a, i in enumerate(at)) for at in np.ndindex(_grid(self.shape))
        )
        return as_grid([self._given[place] if place else self._given for place in places], self.shape)

    @functools.cached_property
    def whole(self) -> Any:
        if not self._is_grid:
            return self._given
        order = sorted(range(len(self.shape)), key=lambda axis: axis in _long_axes(self.shape))
        stacked = jnp.stack(list(self._given.flat)).reshape([self.shape[axis] for axis in order])
        return stacked.transpose(np.argsort(order))

    @property
    def is_matrices(self) -> bool:
        """Whether it is a batch of small vectors or matrices."""
        return 1 < math.prod(_grid(self.shape)) <= _MOST_ENTRIES and bool(_long_axes(self.shape))


def as_grid(entries: Sequence[Array], shape: Shape) -> Grid:
    return np.fromiter(entries, object, len(entries)).reshape(_grid(shape))


def on_grids(equation: JaxprEqn, inputs: list[Value]) -> list[Grid] | None:
    """The equation's results, or None if it needs whole arrays."""
    types: list[Any] = [variable.aval for variable in (*equation.outvars, *equation.invars)]
    if not inputs or not equation.outvars or not all(map(_can_come_apart, types)):
        return None
    name, settings, shape = equation.primitive.name, equation.params, types[0].shape
    if name in _ELEMENTWISE:
        operands = (_broadcast(value, range(len(value.shape)), shape) for value in inputs)
        return [_each(functools.partial(equation.primitive.bind, **settings), *operands)]
    if name == "broadcast_in_dim":
        return [_broadcast(inputs[0], settings["broadcast_dimensions"], shape)]
    if name == "slice" and not any(1 < shape[axis] <= _SHORT for axis in _long_axes(inputs[0].shape)):
        return [_sliced(inputs[0], shape, settings)]
    return _along_short_axes(name, inputs, shape, settings) if len({_entry(one.shape) for one in types}) == 1 else None


def _along_short_axes(name: str, inputs: list[Value], shape: Shape, settings: dict[str, Any]) -> list[Grid] | None:
    """NumPy rearranges the grid, and the compiled program is left with nothing to do."""
    first, long = inputs[0], _long_axes(inputs[0].shape)
    match name:
        case "squeeze":
            return [first.grid.reshape(_grid(shape))]
        case "reshape" if _strides(first.shape) == _strides(shape) and settings["dimensions"] is None:
            return [first.grid.reshape(_grid(shape))]
        case "transpose" if [axis for axis in settings["permutation"] if axis in long] == long:
            return [first.grid.transpose(settings["permutation"])]
        case "concatenate" if settings["dimension"] not in long:
            return [np.concatenate([value.grid for value in inputs], settings["dimension"])]
        case "stack":
            return [np.stack([value.grid for value in inputs], settings["axis"])]
        case "split":
            return np.split(first.grid, np.cumsum(settings["sizes"])[:-1], settings["axis"])
        case "unstack":
            parts = np.split(first.grid, first.shape[settings["axis"]], settings["axis"])
            return [part.squeeze(settings["axis"]) for part in parts]
        case "reduce_sum" | "short_sum":
            axes = tuple(settings["axes"]) if "axes" in settings else settings["axis"]
            return [first.grid.sum(axes, keepdims=True).squeeze(axes)] if first.shape else None
    return None


def _broadcast(value: Value, axes: Sequence[int], shape: Shape) -> Grid:
    sizes = dict(zip(axes, value.grid.shape, strict=True))
    grid = value.grid.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    if _entry(value.shape) != _entry(shape):
        kept = [_long_axes(shape).index(axes[axis]) for axis in _long_axes(value.shape)]
        grid = _each(lambda entry: jax.lax.broadcast_in_dim(entry, _entry(shape), kept), grid)
    return np.broadcast_to(grid, _grid(shape))


def _sliced(value: Value, shape: Shape, settings: dict[str, Any]) -> Grid:
    long, steps = _long_axes(value.shape), settings["strides"] or [1] * len(shape)
    parts = list(map(slice, settings["start_indices"], settings["limit_indices"], steps))
    chosen = value.grid[(*(slice(None) if axis in long else part for axis, part in enumerate(parts)), ...)]
    return _each(lambda entry: entry[tuple(parts[axis] for axis in long)].reshape(_entry(shape)), chosen)


def _each(function: Callable[..., Any], *grids: Grid) -> Grid:
    return as_grid(list(map(function, *(grid.flat for grid in grids))), grids[0].shape)


def _can_come_apart(type: Any) -> bool:
    is_plain = hasattr(type, "dtype") and not jnp.issubdtype(type.dtype, jax.dtypes.extended)
    return is_plain and type.size > 0 and math.prod(_grid(type.shape)) <= _MOST_ENTRIES


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if not 0 < size <= _SHORT]


def _grid(shape: Shape) -> Shape:
    return tuple(size if 0 < size <= _SHORT else 1 for size in shape)


def _entry(shape: Shape) -> Shape:
    return tuple(shape[axis] for axis in _long_axes(shape))


def _strides(shape: Shape) -> list[int]:
    """A reshape that keeps these moves nothing into or out of a long axis."""
    return [math.prod(shape[axis:]) for axis in _long_axes(shape)]
