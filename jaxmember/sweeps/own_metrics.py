"""The further metrics of a sweep, which run on the device beside OSPA and GOSPA."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmember.errors import InputError, suggest
from jaxmember.filters.estimates import Estimates
from jaxmember.simulation.truth import Truth
from jaxmember.sweeps.result import METRICS, OVERFLOWS
from jaxmember.sweeps.scan_values import PER_SCAN
from jaxmember.sweeps.scoring import NAMED_METRICS

Metric: TypeAlias = Callable[[Estimates, Truth], ArrayLike]
"""From a whole run to one number, or to one for each scan."""
OwnMetrics: TypeAlias = tuple[tuple[str, Metric | str], ...]
"""By their columns. A word stands for one of the library's `NAMED_METRICS`."""
Metrics: TypeAlias = Mapping[str, Metric | str] | Sequence[str] | str | None

_TAKEN = (*PER_SCAN, *OVERFLOWS, "filter", "seed", "time", "runs", "overflowed")


def checked_metrics(metrics: Metrics, window: int | None, paths: Iterable[str]) -> OwnMetrics:
    metrics = [metrics] if isinstance(metrics, str) else metrics or {}
    if isinstance(metrics, Sequence) and all(isinstance(name, str) for name in metrics):
        metrics = {name: name for name in metrics if name not in METRICS}
    if not isinstance(metrics, Mapping):
        raise InputError("metrics must be a list of names, or a dict of functions, as in {'count_error': count_error}.")
    if window is not None and "ospa2" not in metrics.values():
        if "ospa2" in metrics:
            raise InputError("A window belongs to the library's ospa2, so give your own metric another name.")
        metrics = {**metrics, "ospa2": "ospa2"}
    columns = {*_TAKEN, *paths} | {f"{name}_{end}" for name in (*PER_SCAN, *metrics) for end in ("low", "high")}
    for name, metric in metrics.items():
        if isinstance(metric, str):
            if metric not in NAMED_METRICS:
                raise InputError(f"'{metric}' is no metric of a sweep. {suggest(metric, NAMED_METRICS)}")
        elif not callable(metric) or not isinstance(metric, Hashable):
            raise InputError(f"The metric '{name}' must be a function of the estimates and the truth, not {metric!r}.")
        if not isinstance(name, str) or name in columns:
            raise InputError(f"A metric cannot be named {name!r}. Give it a word that the tables do not use already.")
    return tuple(metrics.items())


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
