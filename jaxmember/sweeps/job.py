"""Running a cell's seeds on this machine's devices, with buffers that suit them."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxmember.errors import InputError
from jaxmember.models.scans import padded_size
from jaxmember.sweeps.program import Inputs, Outcome, Program, local_mesh, run_batch
from jaxmember.sweeps.scan_values import PER_SCAN
from jaxmember.tracking.capacity import grown, with_room_for

Batching = Literal["auto", "vmap", "map"]

_MOST_IN_TURN = 512
MOST_AT_ONCE = 4096
_MAX_GROWTH = 8
_PILOT_SEEDS = np.arange(4)


class Job(NamedTuple):
    """A cell, ready to send to any machine."""

    inputs: Inputs
    program: Program
    """Tight buffers, which most runs fit."""
    roomy: Program
    """For the runs that do not."""
    fixed_capacity: bool
    batching: Batching
    memory: int

    @property
    def vectorised(self) -> bool:
        return self.batching == "vmap" or (self.batching == "auto" and jax.default_backend() != "cpu")


class Done(NamedTuple):
    outcome: Outcome
    seconds: float
    """Compiling included, when it happens."""


def run_seeds(job: Job, seeds: Int[np.ndarray, " runs"]) -> Done:
    """Each run takes the first buffers in a fixed series that it fits, so its seed alone decides its result."""
    started = time.perf_counter()
    outcome, program = _run_in_batches(job, job.program, seeds), job.program
    for _ in range(_MAX_GROWTH):
        again = np.flatnonzero(_overflowed(job, outcome).any(0))
        if not len(again):
            break
        program = job.roomy if program == job.program != job.roomy else _larger(job, program)
        if bytes_per_run(program, job.inputs) > job.memory // local_mesh().size:
            break
        for column, mended in zip(outcome, _run_in_batches(job, program, seeds[again]), strict=True):
            column[again] = mended
    return Done(outcome, time.perf_counter() - started)


def pilot(job: Job) -> Int[np.ndarray, " 3"]:
    """The most components, detections and targets in a few runs. Their seeds are the same in every sweep."""
    return np.asarray(run_seeds(job._replace(batching="map"), _PILOT_SEEDS).outcome.peaks).max(0)


def fitted(jobs: Sequence[Job], peaks: Sequence[Int[np.ndarray, " 3"]]) -> list[Job]:
    """Jobs that share a compilation, with the least buffers that all their pilots fit."""
    job = jobs[0]
    components, detections, targets = np.max(peaks, axis=0).tolist()
    model, roomy = job.inputs.assumed, job.roomy
    if model.detection_birth is not None:
        components = int(1.2 * components)  # there are more between two sensors than after the last
    tracker = roomy.tracker if job.fixed_capacity else with_room_for(roomy.tracker, model, max(components, 8))
    max_targets = roomy.max_targets if job.inputs.truth else padded_size(int(1.25 * targets))
    program = dataclasses.replace(
        roomy, tracker=tracker, max_detections=padded_size(detections), max_targets=max_targets
    )
    roomy = dataclasses.replace(
        program,
        tracker=max(tracker, roomy.tracker, key=lambda choice: choice.capacity),
        max_detections=max(program.max_detections, roomy.max_detections),
        max_targets=max(max_targets, roomy.max_targets),
    )
    if _pairs(roomy) < 2 * _pairs(program):  # too little gain for a second compilation
        program = roomy
    return [job._replace(program=program, roomy=roomy) for job in jobs]


def _pairs(program: Program) -> int:
    return program.tracker.capacity * program.max_detections


def bytes_per_run(program: Program, inputs: Inputs) -> int:
    """An upper estimate: the log and its random numbers, the estimates, and one update's pairs."""
    scans, sensors, _, columns = inputs.schedule.measurements.shape
    rows, slots = max(program.max_detections, program.max_targets), program.tracker.capacity
    state = inputs.simulated.motion.state_size
    per_scan = sensors * rows * (8 * columns + 12) + slots * (state + 1) ** 2 + program.max_targets * (state + 2)
    pairs = slots * rows * (getattr(program.tracker, "max_subsets", 1) + 1)
    return 4 * (scans * per_scan + pairs * max(12, 2 * getattr(program.tracker.density, "particles", 1)))


def _overflowed(job: Job, outcome: Outcome) -> np.ndarray:
    components = outcome.dropped_components * (not job.fixed_capacity)
    return np.stack([components, outcome.dropped_detections, outcome.dropped_targets]) > 0


def _larger(job: Job, program: Program) -> Program:
    return dataclasses.replace(
        program,
        tracker=program.tracker if job.fixed_capacity else grown(program.tracker, job.inputs.assumed, 1),
        max_detections=padded_size(program.max_detections * 3 // 2),
        max_targets=program.max_targets * (1 if job.inputs.truth else 2),
    )


def _run_in_batches(job: Job, program: Program, seeds: Int[np.ndarray, " runs"]) -> Outcome:
    mesh = local_mesh()
    width = _width(job, program, mesh.size)
    inputs, parts = jax.device_put(job.inputs), []
    for batch in np.split(seeds, range(mesh.size * width, len(seeds), mesh.size * width)):
        # Dealt like cards, so that a short batch still uses every device.
        place = np.arange(len(batch)) % mesh.size * width + np.arange(len(batch)) // mesh.size
        grid = np.zeros(mesh.size * width, np.uint32)
        grid[place] = batch
        counts = np.bincount(place // width, minlength=mesh.size)
        outcome = run_batch(program, inputs, grid.reshape(-1, width), counts, mesh, job.vectorised)
        parts.append([np.asarray(column)[place] for column in outcome])
    return jax.tree.map(lambda *columns: np.concatenate(columns), *(Outcome(*part) for part in parts))


def _width(job: Job, program: Program, devices: int) -> int:
    """How many runs each device takes in one call, within the memory budget."""
    budget, needed = job.memory // devices, bytes_per_run(program, job.inputs)
    if needed > budget:
        raise InputError(
            f"One run needs about {needed / 2**20:,.0f} MiB, and each device's share of the memory budget is "
            f"{budget / 2**20:,.0f} MiB. Raise the budget (--memory), or shorten the runs."
        )
    if job.vectorised:
        return min(budget // needed, MOST_AT_ONCE)
    kept = 8 * (len(PER_SCAN) + len(program.metrics)) * (len(job.inputs.schedule) if program.per_scan else 1)
    return int(np.clip((budget - needed) // kept, 1, _MOST_IN_TURN))
