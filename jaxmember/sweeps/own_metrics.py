"""A user's metrics, which run on the device beside OSPA and GOSPA."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.filters.estimates import Estimates
from jaxmember.simulation.truth import Truth
from jaxmember.sweeps.result import OVERFLOWS
from jaxmember.sweeps.scan_values import PER_SCAN

Metric: TypeAlias = Callable[[Estimates, Truth], ArrayLike]
"""From a whole run to one number, or to one for each scan."""
OwnMetrics: TypeAlias = tuple[tuple[str, Metric], ...]

_TAKEN = (*PER_SCAN, *OVERFLOWS, "filter", "seed", "time", "runs", "overflowed")


def checked_metrics(metrics: Mapping[str, Metric] | None, paths: Iterable[str]) -> OwnMetrics:
    if not isinstance(metrics, Mapping | None):
        raise InputError("metrics must be a dict of functions by name, as in {'count_error': count_error}.")
    columns = {*_TAKEN, *paths} | {f"{name}_{end}" for name in (*PER_SCAN, *(metrics or ())) for end in ("low", "high")}
    for name, metric in (metrics or {}).items():
        if not isinstance(name, str) or name in columns:
            raise InputError(f"A metric cannot be named {name!r}. Give it a word that the tables do not use already.")
        if not callable(metric) or not isinstance(metric, Hashable):
            raise InputError(f"The metric '{name}' must be a function of the estimates and the truth, not {metric!r}.")
    return tuple((metrics or {}).items())


def evaluate(
    name: str, metric: Metric, estimates: Estimates, truth: Truth
) -> tuple[Float[Array, ""], Float[Array, " scans"]]:
    """The run's figure, and each scan's. NaN stands for a scan that has none."""
    scans = len(truth.alive)
    try:
        value = metric(estimates, truth)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"The metric '{name}' cannot be compiled. Write it with jax.numpy, and with jnp.where in place of `if` "
            f"and of indexing by a mask. JAX says: {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(value, jax.Array | np.ndarray | numbers.Real) or np.shape(value) not in ((), (scans,)):
        found = f"the shape {list(jnp.shape(value))}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise InputError(f"The metric '{name}' must give one number, or one for each of {scans} scans, not {found}.")
    value = jnp.asarray(value, float)
    return jnp.nanmean(value), value if value.ndim else jnp.full(scans, jnp.nan)
