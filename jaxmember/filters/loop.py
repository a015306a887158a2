"""The one compiled loop over a log's scans."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel

Carry = TypeVar("Carry")


def over_scans(
    step: Callable[[StackedModel, Carry, Scans, Any], tuple[Carry, Any]],
    model: Model,
    carry: Carry,
    scans: Scans,
    each: Any,
) -> tuple[Carry, Any]:
    """`lax.scan` of `step(model, carry, scan, input)`. `each` holds a further input for each scan, such as its key."""
    stacked = StackedModel.of(model)
    return jax.lax.scan(lambda carry, inputs: step(stacked, carry, *inputs), carry, (with_default_floats(scans), each))


def scan_keys(key: PRNGKeyArray | None, count: int, first: Int[Array, ""] | int = 0) -> PRNGKeyArray:
    return jax.vmap(jax.random.fold_in, (None, 0))(key_or_unused(key), first + jnp.arange(count))


def key_or_unused(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(0) if key is None else key


def with_default_floats(scans: Scans) -> Scans:
    floats = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(float), scans)
    return floats.replace(made_by=scans.made_by)
