"""A filter's compiled loop over a log, a chunk at a time, with buffers that grow in between."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.compilation import host_program
from jaxmember.errors import InputError
from jaxmember.filters.adaptation import NOTHING, Adaptation, Adapter
from jaxmember.filters.base import Filter, Info, State
from jaxmember.filters.claims import Claims
from jaxmember.filters.loop import over_scans, scan_keys
from jaxmember.io.logs.clock import show_time
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import Leaf
from jaxmember.tracking.running.capacity import grown
from jaxmember.tracking.running.memory import check_memory

CHUNK = 100
"""Scans in one call to the device. Logs of any length share one compilation, in bounded memory."""

Observer = Callable[[StackedModel, State, Scans, State, Info], Any]
"""A further output of each step, from the states before and after it."""


class Chunk(NamedTuple):
    """On the host."""

    times: Float[np.ndarray, " scans"]
    info: Info
    claims: Claims | None
    observed: Any
    adapted: Float[np.ndarray, "scans numbers"] | None
    filter: Filter
    """One that had room for it."""


def chunks_of(scans: Scans) -> Iterator[tuple[int, Scans]]:
    """With the index of each one's first scan. The last is not yet extended to full length."""
    return ((start, scans[start : start + CHUNK].replace(source=None)) for start in range(0, max(len(scans), 1), CHUNK))


def run_in_chunks(
    filter: Filter,
    model: Model,
    scans: Scans,
    key: PRNGKeyArray,
    assign: bool = False,
    observe: Observer | None = None,
    adapter: Adapter = NOTHING,
) -> Iterator[Chunk]:
    check_memory(filter, model, scans.max_detections, CHUNK)
    learnt, model = adapter.first(model), jax.device_put(model)
    state = _first_state(filter, model)
    for start, chunk in chunks_of(scans):
        while True:
            inputs = model, (state, learnt), chunk.extended_to(CHUNK), key, np.int32(start)
            after, padded = _run_chunk(filter, assign, observe, adapter, *inputs)
            info, claims, observed, adapted = jax.tree.map(
                operator.itemgetter(slice(len(chunk))), jax.device_get(padded)
            )
            if not info.dropped.any():
                break
            filter = grown(filter, model, int(info.dropped.max()))
            check_memory(filter, model, scans.max_detections, CHUNK)
            state = filter.resize(model, state)
        check_finite(info.finite, chunk.time)
        state, learnt = after
        yield Chunk(chunk.time, info, claims, observed, adapted, filter)


def check_finite(finite: Bool[Leaf, " scans"], times: Float[np.ndarray, " scans"]) -> None:
    if not np.all(finite):
        raise InputError(
            f"The filter's numbers stopped being finite at time {show_time(times[np.argmin(finite)])}. Look for "
            "an enormous measurement or time step there, or a function of your own that returns NaN."
        )


@host_program(0)
def _first_state(filter: Filter, model: Model) -> State:
    return filter.init(model)


@host_program(0, 1, 2, 3)
def _run_chunk(
    filter: Filter,
    assign: bool,
    observe: Observer | None,
    adapter: Adapter,
    model: Model,
    carry: tuple[State, Adaptation | None],
    scans: Scans,
    key: PRNGKeyArray,
    start: Int[Array, ""],
) -> tuple[tuple[State, Adaptation | None], Any]:
    def step(stacked: StackedModel, before: Any, scan: Scans, key: PRNGKeyArray) -> tuple[Any, Any]:
        after, info, claims, adapted = adapter.advance(filter, model if adapter else stacked, before, scan, key, assign)
        return after, (info, claims, observe and observe(stacked, before[0], scan, after[0], info), adapted)

    return over_scans(step, model, carry, scans, scan_keys(key, len(scans), start))
