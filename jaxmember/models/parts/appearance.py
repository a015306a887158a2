"""A vector that says how a target looks, such as a re-identification network's embedding."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.fields import number, positive, probability, setting
from jaxmember.models.parts.base import Causes
from jaxmember.models.parts.remembered import DISTINCT, Correlations, Memory, RememberedMark
from jaxmember.pytree import Leaf

MAX_LENGTH = 512
ALIKE = 0.9999
"""Cosines count up to this, where Fisher's z is still finite."""
_REMEMBERED = 20.0
"""Older detections fade once a memory holds this many."""


class Appearance(RememberedMark):
    """Columns with one prefix. Only a vector's direction counts, and one of zeros or blanks says nothing.

    The evidence is the mean cosine between a detection and a track's earlier ones. Its Fisher's z (the inverse
    hyperbolic tangent) is taken to be normal, and `trust` standard deviations higher for one target than for two.
    A memory holds the sum of the unit vectors, and then their number.
    """

    prefix: str = setting("text")
    length: int = setting("whole", at_least=2, at_most=MAX_LENGTH)
    suffixes: tuple[str, ...] | None = setting("names", default=None)
    """What follows the prefix in the headings, if not 0, 1, 2 and so on."""
    trust: Float[Leaf, ""] = positive(default=3.0, at_least=0, fit="default")
    """At 0, appearance is ignored."""
    # A likelihood cannot judge these two, since it is relative to them.
    unrelated_cosine: Float[Leaf, ""] = number(default=0.0, above=-1, below=1, fit="never")
    """The typical cosine between two different targets."""
    unrelated_std: Float[Leaf, ""] = positive(default=None, fit="never")
    """The standard deviation of its z. By default it is that of random directions."""
    outlier_probability: Float[Leaf, ""] = probability(default=0.02, above=0, below=1, fit="default")
    """The chance that a detection looks no more like its target than like any other."""

    summary = "a target keeps its appearance"
    memory = "appearance"
    identifies = True
    if_blank = 0.0

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(f"{self.prefix}{suffix}" for suffix in self.suffixes or range(self.length))

    def blank(self) -> Float[Array, " values"]:
        return jnp.zeros(self.length + 1)

    def noted(self, marks: Float[Array, "columns *batch"]) -> Memory:
        square = (marks**2).sum(0, keepdims=True)
        return jnp.concatenate([marks * jax.lax.rsqrt(jnp.where(square > 0, square, 1.0)), square > 0])

    def combined(self, own: Memory, other: Memory) -> tuple[Memory, Float[Array, "*batch"]]:
        cosine = (own[:-1] * other[:-1]).sum(0) / jnp.maximum(own[-1] * other[-1], 1e-6)
        z = jnp.arctanh(jnp.clip(cosine, -ALIKE, ALIKE)) - jnp.arctanh(self.unrelated_cosine)
        log_ratio = -jnp.logaddexp(self.trust * (self.trust / 2 - z / self.unrelated_std), -math.log(DISTINCT))
        telling = jnp.minimum(own[-1], 1.0) * jnp.minimum(other[-1], 1.0) * (1 - self.outlier_probability)
        fading = _REMEMBERED / jnp.maximum(own[-1] + other[-1], _REMEMBERED)
        return (own + other) * fading, jnp.log1p(telling * jnp.expm1(log_ratio))

    def persistence(self, dt: Float[Array, " scans"], uniform: Float[Array, "scans slots"]) -> Correlations:
        return jnp.ones((len(dt), self.length, 1))

    def draw(self, causes: Causes) -> Float[Array, "columns detections"]:
        """With the model's two typical cosines, if neither is negative. Their spread is that of random directions."""
        own, (value_key, outlier_key) = causes.latent[self.memory], jax.random.split(causes.key)
        unrelated, noise = jax.random.normal(value_key, (2, *own.shape))
        is_outlier = causes.is_clutter | jax.random.bernoulli(outlier_key, self.outlier_probability, own.shape[1:])
        common = jnp.maximum(self.unrelated_cosine, 0.0)
        alike = jnp.tanh(jnp.arctanh(common) + self.trust * self.unrelated_std)
        shares = jnp.sqrt(jnp.maximum(jnp.array([common, alike - common, 1 - alike]), 1e-12) / self.length)
        return shares[0] + shares[1] * jnp.where(is_outlier, unrelated, own) + shares[2] * noise

    def check(self) -> None:
        super().check()
        if self.suffixes is not None and len(self.suffixes) != self.length:
            raise InputError(f"suffixes must be a list of {self.length}, one for each column.")
        if self.unrelated_std is None:
            self._set("unrelated_std", np.array(self.length**-0.5))
