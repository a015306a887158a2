"""A pytree as one array of 32-bit words. Each array that enters or leaves a call costs microseconds."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies among the words. Every bit of every leaf is kept."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: Any) -> Layout:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves))

    def unpack(self, words: Int[Array, " words"] | Int[np.ndarray, " words"]) -> Any:
        """The tree, on the host or on the device as the words are."""
        leaves = [
            (words[place].view(stored) if stored == dtype else words[place].view(stored).astype(dtype)).reshape(shape)
            for place, stored, shape, dtype in self._places
        ]
        return self.structure.unflatten(leaves)

    def record(self, names: Sequence[str]) -> np.dtype:
        """A NumPy type that names the leaves, which is the host's quickest way to read them. Flags stay integers."""
        return np.dtype([(name, kind, shape) for name, (_, kind, shape, _) in zip(names, self._places, strict=True)])

    @property
    def length(self) -> int:
        return self._places[-1][0].stop

    @functools.cached_property
    def _places(self) -> list[tuple[slice, np.dtype, tuple[int, ...], np.dtype]]:
        places, start = [], 0
        for shape, dtype in self.leaves:
            stop = start + math.prod(shape) * _stored(dtype).itemsize // 4
            places.append((slice(start, stop), _stored(dtype), shape, dtype))
            start = stop
        return places


def pack(tree: Any) -> Int[Array, " words"]:
    return jnp.concatenate([leaf.ravel().astype(_stored(leaf.dtype)).view(np.int32) for leaf in jax.tree.leaves(tree)])


def _stored(dtype: np.dtype) -> np.dtype:
    if dtype.itemsize >= 4:
        return dtype
    return np.dtype(np.int32 if dtype.kind in "biu" else np.float32)
