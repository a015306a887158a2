"""Targets that leave and come back, perhaps elsewhere, and are known by their name or their appearance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxmember.compilation import host_program
from jaxmember.models.parts.remembered import RememberedMark
from jaxmember.models.scans import padded_size
from jaxmember.tracking.trajectories.paths import Indices, Paths, take
from jaxmember.tracking.trajectories.recollection import Recollection

_RETURN_ODDS = 0.1
"""That a new path is of a target that was seen before. All that have left are equally likely to be the one."""


def find_returns(
    paths: Paths, recalled: Sequence[Recollection], detected: Bool[np.ndarray, " rows"], leaps: tuple[Indices, Indices]
) -> tuple[Indices, Indices]:
    """The `leaps` and further such pairs of rows: one past the end of a piece, and its sequel's first detection."""
    rows = np.flatnonzero(detected)
    if not len(rows) or not any(one.part.identifies for one in recalled):
        return leaps
    _, start, count = np.unique(paths.path[rows], return_index=True, return_counts=True)
    order = np.argsort(paths.scan[rows[start]], kind="stable")
    first, last = rows[start][order], rows[start + count - 1][order]
    # Other marks, such as a size in a picture, need not be the same in another place.
    marks = [one for one in recalled if one.part.identifies]
    padded = np.minimum(np.arange(padded_size(len(first))), len(first) - 1)
    ends = paths.scan[last], ~np.isin(paths.path[last], paths.path[leaps[0]]), [one.until_now[last] for one in marks]
    starts = paths.scan[first], ~np.isin(first, leaps[1]), [one.from_now_on[first] for one in marks]
    inputs = [one.part for one in marks], take(ends, padded), take(starts, padded)
    before = np.asarray(_predecessors(*jax.device_put(inputs)))[: len(first)]
    early, rest = last[before[before >= 0]], first[before >= 0]
    beyond = np.searchsorted(paths.path, paths.path[early], "right")
    past = np.minimum(early + paths.scan[rest] - paths.scan[early], beyond)
    return np.append(leaps[0], past), np.append(leaps[1], rest)


@host_program()
def _predecessors(parts: list[RememberedMark], ends: Any, starts: Any) -> Int[Array, " pieces"]:
    """Or -1. The pieces choose in the order in which they begin, and each end is taken once."""
    end_scan, is_open, left = ends

    def choose(is_open: Bool[Array, " pieces"], start: Any) -> tuple[Array, Array]:
        scan, is_new, found = start
        has_left = is_open & (end_scan < scan)
        pairs = zip(parts, left, found, strict=True)
        log_ratio = jnp.where(has_left, sum(part.combined(a.T, b[:, None])[1] for part, a, b in pairs), -jnp.inf)
        log_odds = log_ratio.max() + jnp.log(_RETURN_ODDS / jnp.maximum(has_left.sum(), 1))
        best = jnp.where(is_new & (log_odds > 0), log_ratio.argmax(), -1)
        return is_open & (jnp.arange(len(is_open)) != best), best

    return jax.lax.scan(choose, is_open, starts)[1]
