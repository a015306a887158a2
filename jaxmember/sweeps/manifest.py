"""What a sweep says of itself: enough to lay out its tables, and to tell it from any other."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxmember.sweeps.cells import Cell
from jaxmember.sweeps.identity import digest
from jaxmember.sweeps.job import Job
from jaxmember.sweeps.own_code import own_code

LABELS = "varied values or filters"
_READER = f"source in {sys.implementation.cache_tag}"
"""How the digests of code were taken. Only those taken in the same way can be compared."""


def describe_sweep(cells: Sequence[Cell], jobs: Sequence[Job], runs: int, units: Mapping[str, str]) -> dict[str, Any]:
    program = jobs[0].program
    return {
        "runs": int(runs),
        "cells": [cell.labels for cell in cells],
        "times": [job.inputs.schedule.time.tolist() for job in jobs] if program.per_scan else None,
        "metrics": [name for name, _ in program.metrics] + [f"adapted.{path}" for path in program.adapted],
        "order": program.order,
        "units": dict(units),
        "code": own_code(([(cell.simulated, cell.assumed, cell.filter) for cell in cells], program.metrics)),
        "python": _READER,
    }


def identify_sweep(cells: Sequence[Cell], jobs: Sequence[Job], seed: int) -> dict[str, str]:
    """The manifest's `identity`, which only a folder needs."""
    program, cutoff = jobs[0].program, jobs[0].inputs.cutoff
    identity = {
        LABELS: [cell.labels for cell in cells],
        "models": [(cell.simulated, cell.assumed) for cell in cells],
        "filter settings": [cell.filter for cell in cells] + list(program.adapter.paths),
        "truth or scan times": [(job.inputs.truth, job.inputs.schedule) for job in jobs],
        "seeds": seed,
        "scoring settings": (cutoff, program.order, program.per_scan, jax.config.read("jax_enable_x64")),
        "metrics": program.metrics if program.window is None else (program.metrics, program.window),
    }
    return {part: digest(value) for part, value in identity.items()}


def from_version_1(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """It had no metrics of the user's, and recorded neither their code nor the order."""
    identity = {**manifest["identity"], "metrics": digest(())}
    return {**manifest, "identity": identity, "metrics": [], "order": None, "units": {}, "code": {}, "python": None}
