"""How many runs, windows or logs to compute at once under `vmap`. Each is a lane."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from typing import TypeVar

import jax

Result = TypeVar("Result")

MOST_LANES = 4096
_SHARE_OF_HOST = 0.25
_UNKNOWN_HOST = 2**32
_SHARE_OF_DEVICE = 0.6
"""The rest is for fragmentation, and for the user's own arrays."""


def lanes_for(wanted: int, bytes_per_lane: int) -> int:
    """For the present device: one on a CPU, and elsewhere an even split of `wanted` into batches that fit."""
    if jax.default_backend() == "cpu":
        return 1
    return even_split(wanted, device_budget() // max(bytes_per_lane, 1))


def even_split(wanted: int, room: int) -> int:
    """The fewest lanes that take `wanted` in as few batches as `room` lanes would."""
    batches = -(-max(wanted, 1) // min(max(room, 1), MOST_LANES))
    return -(-max(wanted, 1) // batches)


def device_budget() -> int:
    """The bytes that one call may take on each device. Those that share the host's memory also share its budget."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    return int(_SHARE_OF_DEVICE * min(limits)) if all(limits) else int(_SHARE_OF_HOST * _host_bytes()) // len(limits)


def _host_bytes() -> int:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _UNKNOWN_HOST


def planned_bytes(program: jax.stages.Compiled) -> int:
    """What XLA has laid out for one call on one device, or zero if it does not say."""
    plan = program.memory_analysis()
    return 0 if plan is None else plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes


def halving(attempt: Callable[[int], Result], lanes: int) -> tuple[Result, int]:
    """The result of `attempt(lanes)`, with half the lanes whenever memory runs out, and the lanes that sufficed.

    `attempt` must wait for its results, or the failure would come later.
    """
    while True:
        try:
            return attempt(lanes), lanes
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either, by the way of the call
            if lanes == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
        lanes = -(-lanes // 2)
