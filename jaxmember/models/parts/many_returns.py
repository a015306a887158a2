"""Targets that give many returns a scan, as to a lidar or an automotive radar."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.fields import number, positive, probability
from jaxmember.models.parts.remembered import Correlations, Memory, RememberedMark
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor

SIGMAS = 4.0
"""The length of an evenly filled ellipse, in standard deviations of its points."""
DEGREES_OF_FREEDOM = 6
"""Of the inverse Wishart law of extents. The typical size weighs as much as three returns."""
TARGET_SHAPE, CLUTTER_SHAPE = 4.0, 0.5
"""Of the gamma laws of the mean number of further returns. Targets differ by half of it, and clutter far more."""


class ManyReturns(RememberedMark):
    """Each detection of a target is a clump of returns, whose number and scatter its track remembers.

    The returns are Gaussian about the clump's centre, with an inverse Wishart covariance in the x-y plane (Koch,
    2008). All but the first are Poisson in number, with a gamma mean. The sensor's other numbers are those of whole
    clumps. A clump's marks are its count and its scatter's xx, xy and yy. A memory holds the sums of the scatters,
    their degrees of freedom, the further returns and the clumps.
    """

    count: Float[Leaf, ""] = number(above=1, fit="default")
    """The mean number of returns from a typical target that is detected."""
    size: Float[Leaf, ""] = positive(unit="m", fit="default")
    """A typical target's diameter, as the sensor's noise blurs it."""
    gap: Float[Leaf, ""] = positive(unit="m", fit="never")
    """Returns that are closer than this are one clump, unless different tracks expect them."""
    clutter_count: Float[Leaf, ""] = number(default=1.1, above=1, fit="default")
    """The mean number of returns in a clump of clutter."""
    duration: Float[Leaf, ""] = positive(default=5.0, unit="s", fit="default", is_pace=True)
    """For how long a target keeps its extent, its orientation and its number of returns."""
    outlier_probability: Float[Leaf, ""] = probability(default=0.05, above=0, below=1, fit="default")
    """The chance that a clump's count and scatter say nothing of its target."""

    summary = "a target gives many returns a scan, so the sensor's other numbers are those of whole clumps"
    memory = "extent"
    gathers = True

    def blank(self) -> Float[Array, " values"]:
        return jnp.zeros(6)

    def noted(self, marks: Float[Array, "4 *batch"]) -> Memory:
        further = jnp.maximum(marks[:1] - 1, 0)
        return jnp.concatenate([marks[1:], further, further, jnp.minimum(marks[:1], 1)])

    def combined(self, own: Memory, other: Memory) -> tuple[Memory, Float[Array, "*batch"]]:
        # Counts are weighed by `likelihoods` alone. A false object's would otherwise be weighed twice, as a target's
        # here and as clutter's there, and the likelihood would grow as `count` left the truth.
        log_ratio = self._log_marginal(own + other) - self._log_marginal(own) - self._log_marginal(other)
        agree = jnp.log1p(-self.outlier_probability) + log_ratio
        log_ratio = jnp.logaddexp(agree, jnp.log(self.outlier_probability))
        # An outlier counts a little, or a track whose memory had gone wrong would never mend it.
        return own + jnp.maximum(jnp.exp(agree - log_ratio), 0.2) * other, log_ratio

    def aged(self, memory: Memory, dt: Leaf) -> Memory:
        return memory * jnp.exp(-dt / self.duration)

    def extent(self, memory: Memory) -> Float[Array, "3 *batch"]:
        """The mean covariance of the returns: xx, xy and yy."""
        return jnp.stack(self._scale(memory)) / (DEGREES_OF_FREEDOM - 3 + memory[3])

    def returns(self, memory: Memory) -> Float[Array, "*batch"]:
        return 1 + (TARGET_SHAPE + memory[4]) / (TARGET_SHAPE / (self.count - 1) + memory[5])

    def clumps_seen(self, memory: Memory) -> Float[Array, "*batch"]:
        return memory[5]

    def likelihoods(self, look: Look) -> tuple[Float[Array, " 1"], Float[Array, " detections"]]:
        memory = self.noted(look.attributes[self.memory])
        target = _log_marginal_of_counts(memory, self.count, TARGET_SHAPE)
        clutter = _log_marginal_of_counts(memory, self.clutter_count, CLUTTER_SHAPE)
        return jnp.ones(1), jnp.exp(jnp.clip(clutter - target, -15.0, 15.0))

    def log_density(self, marks: Float[Array, "4 clumps"]) -> Float[Array, " clumps"]:
        """Of a new target's set of returns in the plane, given their mean. It is the unit of `likelihoods`."""
        memory = self.noted(marks)
        return self._log_marginal(memory) + _log_marginal_of_counts(memory, self.count, TARGET_SHAPE)

    def false_detections(self, count: float) -> float:
        return count * float(self.clutter_count)

    @property
    def rows_a_detection(self) -> float:
        return float(self.count)

    def reported(self, memory: Memory) -> Float[Array, "4 *batch"]:
        return jnp.concatenate([self.extent(memory), self.returns(memory)[None]])

    def as_columns(self, reported: Float[np.ndarray, "rows 4"]) -> dict[str, Any]:
        xx, xy, yy, returns = reported.T
        middle, offset = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        length, width = SIGMAS * np.sqrt(np.maximum([middle + offset, middle - offset], 0))
        return {"length": length, "width": width, "orientation": np.arctan2(2 * xy, xx - yy) / 2, "returns": returns}

    def persistence(self, dt: Float[Array, " scans"], uniform: Float[Array, "scans slots"]) -> Correlations:
        return jnp.repeat(
            jnp.exp(-dt[:, None, None] / self.duration / 2), 2 * (DEGREES_OF_FREEDOM + int(TARGET_SHAPE)), 1
        )

    @property
    def prior_scale(self) -> Leaf:
        return (DEGREES_OF_FREEDOM - 3) * (self.size / SIGMAS) ** 2

    def _scale(self, memory: Memory) -> tuple[Array, Array, Array]:
        return memory[0] + self.prior_scale, memory[1], memory[2] + self.prior_scale

    def _log_marginal(self, memory: Memory) -> Float[Array, "*batch"]:
        """Of the scatters behind a memory, but for factors that do not depend on whose they are."""
        (xx, xy, yy), prior, more = (
            (entry / self.prior_scale for entry in self._scale(memory)),
            DEGREES_OF_FREEDOM,
            memory[3],
        )
        shape = gammaln(prior - 1 + more) - math.lgamma(prior - 1) - more * jnp.log(2 * math.pi * self.prior_scale)
        return shape - (prior + more) / 2 * jnp.log(jnp.maximum(xx * yy - xy**2, 1.0))

    def check_in_model(self, sensor: Sensor, model: Model) -> None:
        lead = f"Sensor '{sensor.name}' has many_returns"
        if sensor.fixes(model.motion.dimensions) != "position":
            raise InputError(f"{lead}, but one of its returns fixes no position.")
        for name, has in [
            ("echo_rate", sensor.echo_rate is not None),
            ("own_clocks", sensor.listens),
            ("wraps", model.wraps),
        ]:
            if has:
                raise InputError(f"{lead}, which does not go with {name}. Remove one of them.")


def _log_marginal_of_counts(memory: Memory, count: Leaf, shape: float) -> Float[Array, "*batch"]:
    rate, further, clumps = shape / (count - 1), memory[4], memory[5]
    log_gammas = gammaln(shape + further) - math.lgamma(shape)
    return log_gammas - shape * jnp.log1p(clumps / rate) - further * jnp.log(rate + clumps)
