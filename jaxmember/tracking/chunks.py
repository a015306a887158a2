"""A filter's compiled loop over a log, a chunk at a time, with buffers that grow in between."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.compilation import host_program
from jaxmember.errors import InputError
from jaxmember.filters.base import Filter, Info, State, scan_keys
from jaxmember.filters.claims import Claims
from jaxmember.io.logs.clock import show_time
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import Leaf
from jaxmember.tracking.capacity import grown
from jaxmember.tracking.memory import check_memory

CHUNK = 100
"""Scans in one call to the device. Logs of any length share one compilation, in bounded memory."""

Step = Callable[[Filter, StackedModel, State, Scans, PRNGKeyArray], tuple[State, Info, Any]]
"""`Filter.advance`, with a further output."""


def plain_step(
    tracker: Filter, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray
) -> tuple[State, Info, None]:
    return *tracker.advance(model, state, scan, key), None


def assigning_step(
    tracker: Filter, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray
) -> tuple[State, Info, Claims]:
    return tracker.advance_and_assign(model, state, scan, key)


def run_in_chunks(
    tracker: Filter, model: Model, scans: Scans, key: PRNGKeyArray, step: Step = plain_step
) -> Iterator[tuple[np.ndarray, Info, Any, Filter]]:
    """Each chunk's times, the step's two outputs on the host, and the filter that had room for it."""
    check_memory(tracker, model, scans.max_detections, CHUNK)
    model = jax.device_put(model)
    state = _first_state(tracker, model)
    for start in range(0, max(len(scans), 1), CHUNK):
        chunk = scans[start : start + CHUNK].replace(source=None)
        while True:
            after, padded = _run_chunk(tracker, step, model, state, chunk.extended_to(CHUNK), key, np.int32(start))
            info, more = jax.tree.map(operator.itemgetter(slice(len(chunk))), jax.device_get(padded))
            if not info.dropped.any():
                break
            tracker = grown(tracker, model, int(info.dropped.max()))
            check_memory(tracker, model, scans.max_detections, CHUNK)
            state = tracker.resize(model, state)
        check_finite(info.finite, chunk.time)
        state = after
        yield chunk.time, info, more, tracker


def check_finite(finite: Bool[Leaf, " scans"], times: Float[np.ndarray, " scans"]) -> None:
    if not np.all(finite):
        raise InputError(
            f"The filter's numbers stopped being finite at time {show_time(times[np.argmin(finite)])}. Look for "
            "an enormous measurement or time step there, or a function of your own that returns NaN."
        )


@host_program(0)
def _first_state(tracker: Filter, model: Model) -> State:
    return tracker.init(model)


@host_program(0, 1)
def _run_chunk(
    tracker: Filter, step: Step, model: Model, state: State, scans: Scans, key: PRNGKeyArray, start: Int[Array, ""]
) -> tuple[State, tuple[Info, Any]]:
    stacked = StackedModel.of(model)

    def advance(state: State, inputs: tuple[Scans, PRNGKeyArray]) -> tuple[State, tuple[Info, Any]]:
        state, info, more = step(tracker, stacked, state, *inputs)
        return state, (info, more)

    return jax.lax.scan(advance, state, (scans, scan_keys(key, start + jnp.arange(len(scans)))))
