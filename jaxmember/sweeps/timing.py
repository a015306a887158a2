"""The time that a filter takes for a scan, apart from compiling, simulating and scoring."""

from __future__ import annotations

import time

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxmember.compilation import host_program
from jaxmember.filters.adaptation import Adapter
from jaxmember.filters.base import Filter, Info
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.sweeps.program import Inputs, Program, draw_run

_draw_run = host_program(0)(draw_run)


@host_program(0, 1)
def _filtered(filter: Filter, adapter: Adapter, model: Model, scans: Scans, key: PRNGKeyArray) -> Info:
    return adapter.run(filter, model, scans, key)[0]


def seconds_per_scan(program: Program, inputs: Inputs, seeds: Int[np.ndarray, " runs"]) -> list[float]:
    """Each run is filtered once more, by itself on one device."""
    inputs = jax.device_put(inputs)

    def timed(seed: int) -> float:
        key = jax.random.key(np.uint32(seed))
        scans = jax.block_until_ready(_draw_run(program, inputs, key).scans)
        started = time.perf_counter()
        jax.block_until_ready(_filtered(program.filter, program.adapter, inputs.assumed, scans, key))
        return (time.perf_counter() - started) / len(scans)

    timed(seeds[0])  # which may have to compile
    return list(map(timed, seeds))
