"""A name that a target gives for itself, such as an MMSI, an ICAO address or a tag."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxmember.errors import InputError
from jaxmember.models.fields import probability, setting
from jaxmember.models.parts.base import Causes
from jaxmember.models.parts.remembered import DISTINCT, Correlations, Memory, RememberedMark
from jaxmember.pytree import Leaf

_PLACES = np.array([2**16, 2**8, 1])
"""A float32 holds three bytes exactly."""
_SUREST = 1 - 1e-5
"""So that a few detections can still overturn a track's name."""


class Identity(RememberedMark):
    """The `identity` column. A target keeps one name for life, and a blank says nothing.

    Scans hold the name's own bytes, so no list of names is needed, in a log or in a stream.
    A memory holds the likeliest name, and then the chance that it is the target's. Otherwise any name may be.
    """

    error_probability: Float[Leaf, ""] = probability(default=0.01, above=0, below=1, fit="default")
    """The chance that a detection has a wrong name."""
    max_length: int = setting("whole", default=24, at_least=9, at_most=255)
    """Of a name, in bytes of UTF-8."""

    summary = "a target keeps its name"
    memory = "identity"
    identifies = is_text = True

    @property
    def columns(self) -> tuple[str, ...]:
        return ("identity", *(f"identity#{word}" for word in range(1, -(-self.max_length // 3))))

    def from_text(self, texts: Sequence[str]) -> Float[np.ndarray, "rows columns"]:
        spelt, room = [text.encode(errors="replace") for text in texts], 3 * len(self.columns)
        if len(longest := max(spelt, key=len, default=b"")) > self.max_length:
            name = reprlib.repr(longest.decode())
            raise InputError(f"the identity {name} is too long. Give the model's identity max_length = {len(longest)}.")
        return np.array(spelt, f"S{room}").view(np.uint8).reshape(-1, room // 3, 3) @ _PLACES.astype(float)

    def to_text(self, values: Float[np.ndarray, "rows columns"]) -> Shaped[np.ndarray, " rows"]:
        letters = np.ascontiguousarray(np.nan_to_num(values).astype(int)[..., None] // _PLACES % 256, np.uint8)
        room = 3 * len(self.columns)
        distinct, rows = np.unique(letters.reshape(-1, room).view(f"S{room}")[:, 0], return_inverse=True)
        return np.array([name.decode(errors="replace") or None for name in distinct], object)[rows]

    def blank(self) -> Float[Array, " values"]:
        return jnp.zeros(len(self.columns) + 1)

    def noted(self, marks: Float[Array, "columns *batch"]) -> Memory:
        return jnp.concatenate([marks, (marks[:1] > 0) * (1 - self.error_probability)])

    def combined(self, own: Memory, other: Memory) -> tuple[Memory, Float[Array, "*batch"]]:
        same, a, b = (own[:-1] == other[:-1]).all(0), own[-1], other[-1]
        both, only_own, only_other = same * a * b * DISTINCT, a * (1 - b), (1 - a) * b
        ratio = both + only_own + only_other + (1 - a) * (1 - b)
        chance = jnp.where(same, both + only_own + only_other, jnp.maximum(only_own, only_other)) / ratio
        return _memory(jnp.where(only_own > only_other, own[:-1], other[:-1]), chance), jnp.log(ratio)

    def mixed(self, memories: Float[Array, "values rivals *batch"], weights: Float[Array, "rivals *batch"]) -> Memory:
        names, support = memories[:-1], memories[-1] * weights
        name = jnp.where(support.argmax(0) == jax.lax.broadcasted_iota(int, support.shape, 0), names, 0.0).sum(1)
        return _memory(name, jnp.where((names == name[:, None]).all(0), support, 0.0).sum(0))

    def reported(self, memory: Memory) -> Float[Array, "values *batch"]:
        return memory

    def as_columns(self, reported: Float[np.ndarray, "rows values"]) -> dict[str, Any]:
        is_named = reported[:, -1] > 0.5
        return {
            "identity": self.to_text(reported[:, :-1] * is_named[:, None]),
            "identity_probability": np.where(is_named, reported[:, -1], np.nan),
        }

    def persistence(self, dt: Float[Array, " scans"], uniform: Float[Array, "scans slots"]) -> Correlations:
        return jnp.ones((len(dt), 9, 1))

    def draw(self, causes: Causes) -> Float[Array, "columns detections"]:
        """Names of nine digits."""
        own, (name_key, error_key) = causes.latent[self.memory], jax.random.split(causes.key)
        is_wrong = causes.is_clutter | jax.random.bernoulli(error_key, self.error_probability, own.shape[1:])
        latent = jnp.where(is_wrong, jax.random.normal(name_key, own.shape), own)
        digits = ord("1") + jnp.floor(8.999 * jax.scipy.special.ndtr(latent))
        words = (digits.reshape(3, 3, -1) * _PLACES[:, None].astype(digits.dtype)).sum(1)
        return jnp.pad(words, [(0, len(self.columns) - 3), (0, 0)])


def _memory(name: Float[Array, "columns *batch"], chance: Float[Array, "*batch"]) -> Memory:
    return jnp.concatenate([jax.lax.stop_gradient(name), jnp.minimum(chance, _SUREST)[None]])
