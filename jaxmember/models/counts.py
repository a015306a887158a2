"""Laws for the number of false detections in a scan. The sensor's `clutter_rate` is always their mean."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.fields import positive
from jaxmember.models.parameters import Parameters
from jaxmember.pytree import Leaf, is_traced


class CountLaw(Parameters):
    relocatable = True
    fixes_mean: ClassVar[bool] = False

    def log_probabilities(self, mean: Leaf, size: int) -> Float[Array, " size"]:
        """Of the counts 0 to `size - 1`."""
        raise NotImplementedError

    def check_mean(self, mean: Leaf) -> None:
        """Raise `InputError` if the law cannot have this mean."""


class NegativeBinomial(CountLaw, kind="negative_binomial"):
    """Burstier than Poisson: the variance is `mean + mean**2 / shape`."""

    shape: Float[Leaf, ""] = positive()

    def log_probabilities(self, mean: Leaf, size: int) -> Float[Array, " size"]:
        # The rising factorial as a running sum: a difference of gammaln cancels when the shape is large.
        growth = jnp.log1p((jnp.arange(size - 1) - mean) / (self.shape + mean))
        at_zero = mean - self.shape * jnp.log1p(mean / self.shape)
        return poisson_log_probabilities(mean, size) + at_zero + jnp.pad(jnp.cumsum(growth), (1, 0))


class CountTable(CountLaw, kind="table"):
    """The probabilities of 0, 1, 2, ... false detections."""

    probabilities: Float[Leaf, " counts"] = positive(at_least=0, form="list", fit="never")

    fixes_mean = True

    def log_probabilities(self, mean: Leaf, size: int) -> Float[Array, " size"]:
        table = jnp.pad(self.probabilities, (0, size))[:size]
        return jnp.log(jnp.maximum(table, 1e-30))

    def check(self) -> None:
        super().check()
        if not is_traced(self.probabilities) and abs(np.sum(self.probabilities) - 1) > 1e-3:
            raise InputError(f"probabilities must sum to 1, not {np.sum(self.probabilities):g}.")

    def check_mean(self, mean: Leaf) -> None:
        if is_traced((self, mean)):
            return
        own = np.arange(len(self.probabilities)) @ np.asarray(self.probabilities)
        if abs(own - mean) > 0.01 * own:
            raise InputError(f"clutter_rate must be the mean of the count table, {own:.4g}, not {mean:g}.")


def poisson_log_probabilities(mean: Leaf, size: int) -> Float[Array, " size"]:
    counts = jnp.arange(size, dtype=float)
    return counts * jnp.log(jnp.maximum(mean, 1e-9)) - mean - gammaln(counts + 1)


def count_log_probabilities(law: CountLaw | None, mean: Leaf, size: int) -> Float[Array, " size"]:
    return poisson_log_probabilities(mean, size) if law is None else law.log_probabilities(mean, size)
