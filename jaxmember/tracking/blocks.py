"""A function that treats each row by itself, applied to any number of rows a block at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

SMALL = 8
"""Plain loops are the faster up to matrices of this size, and the library for larger ones."""
_ON_HOST, _ON_DEVICE = 2048, 1024


def blockwise(function: Function) -> Function:
    """For NumPy's algebra on small matrices: blocks that fit the cache, with the rows next to each other in memory."""

    @functools.wraps(function)
    def in_turn(*trees: Any) -> Any:
        size = max(leaf.shape[-1] for leaf in jax.tree.leaves(trees) if leaf.ndim > 1)
        return _by_blocks(function, trees, _ON_HOST, np.asfortranarray if size <= SMALL else np.asarray)

    return cast(Function, in_turn)


def in_blocks(program: Callable[..., Any], shared: Any, *trees: Any) -> Any:
    """For a compiled program: blocks of one size, so that all logs share a compilation. The result is in float64."""

    def filled(rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(jax.dtypes.canonicalize_dtype(rows.dtype))
        return rows if len(rows) == _ON_DEVICE else np.resize(rows, (_ON_DEVICE, *rows.shape[1:]))

    return _by_blocks(functools.partial(program, jax.device_put(shared)), trees, _ON_DEVICE, filled, np.float64)


def _by_blocks(function: Callable[..., Any], trees: Any, size: int, prepare: Any, dtype: Any = None) -> Any:
    leaves, structure = jax.tree.flatten(trees)
    count, results = len(leaves[0]), list[np.ndarray]()
    for start in range(0, max(count, 1), size):
        rows = slice(start, start + size)
        parts, of_result = jax.tree.flatten(
            function(*jax.tree.unflatten(structure, [prepare(leaf[rows]) for leaf in leaves]))
        )
        results = results or [np.empty((count, *part.shape[1:]), dtype or part.dtype) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[rows] = np.asarray(part)[: count - start]
    return jax.tree.unflatten(of_result, results)
