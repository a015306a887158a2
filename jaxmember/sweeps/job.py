"""Running cells' seeds on this machine's devices, with buffers that suit them."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxmember.errors import InputError
from jaxmember.models.scans import padded_size
from jaxmember.sweeps.program import Inputs, Outcome, Program, local_mesh, run_batch
from jaxmember.sweeps.scan_values import PER_SCAN
from jaxmember.sweeps.scoring import TIME
from jaxmember.sweeps.timing import seconds_per_scan
from jaxmember.tracking.running.capacity import grown, with_room_for
from jaxmember.tracking.running.lanes import MOST_LANES, device_budget, even_split, halving, planned_bytes
from jaxmember.tracking.running.memory import step_bytes

Batching = Literal["auto", "vmap", "map"]

_MOST_IN_TURN = 512
_MAX_GROWTH = 8
_PILOT_SEEDS = np.arange(4)

_widths_that_fitted: dict[Any, int] = {}


class Job(NamedTuple):
    """A cell, ready to send to any machine."""

    inputs: Inputs
    program: Program
    """Tight buffers, which most runs fit."""
    roomy: Program
    """For the runs that do not."""
    fixed_capacity: bool
    batching: Batching
    memory: int | None
    """For all of a machine's devices. By default it follows from them."""
    lanes: int = 1
    """Under `vmap`, the runs that a device is to take at once if they fit. Another number is another compilation."""
    is_brief: bool = False
    """Whether its runs take less time than compiling does."""

    def is_vectorised(self, backend: str) -> bool:
        return self.batching == "vmap" or (self.batching == "auto" and backend != "cpu")

    @property
    def budget(self) -> int:
        """For each of this machine's devices."""
        return device_budget() if self.memory is None else self.memory // local_mesh().size


class Done(NamedTuple):
    outcome: Outcome
    seconds: float
    """Compiling included, when it happens."""


def run_seeds(
    jobs: Sequence[Job], cells: Int[np.ndarray, " runs"], seeds: Int[np.ndarray, " runs"], timed: bool = True
) -> Done:
    """Each run is of the job at its place in `cells`. The jobs differ only in their models' numbers.

    It takes the first buffers in a fixed series that it fits, so its seed alone decides its result.
    """
    started, job = time.perf_counter(), jobs[0]
    clocks = [column for column, (_, metric) in enumerate(job.program.metrics) if timed and metric == TIME]

    def attempt(program: Program, runs: Int[np.ndarray, " some"], lanes: int) -> Outcome:
        outcome = _run_in_batches(jobs, program, cells[runs], seeds[runs], lanes)
        for cell in np.unique(cells[runs]) if clocks else ():
            own = cells[runs] == cell
            outcome.own.T[np.ix_(clocks, own)] = seconds_per_scan(program, jobs[cell].inputs, seeds[runs][own])
        return outcome

    outcome, program = attempt(job.program, np.arange(len(seeds)), job.lanes), job.program
    for _ in range(_MAX_GROWTH):
        again = np.flatnonzero(_overflowed(job, outcome).any(0))
        if not len(again):
            break
        program = job.roomy if program == job.program != job.roomy else _larger(job, program)
        if _step_bytes(job, program) > job.budget:
            break
        lanes = min(max(4 ** math.ceil(math.log(len(again), 4)), 16), job.lanes)  # few sizes, so few compilations
        redone = attempt(program, again, lanes)
        for column, mended in zip(outcome, redone, strict=True):
            column[again] = mended
    return Done(outcome, time.perf_counter() - started)


def pilot(jobs: Sequence[Job]) -> Int[np.ndarray, " 3"]:
    """The most components, detections and targets in a few runs of each. Their seeds are the same in every sweep."""
    cells, seeds = np.repeat(np.arange(len(jobs)), len(_PILOT_SEEDS)), np.tile(_PILOT_SEEDS, len(jobs))
    lanes = even_split(-(-len(seeds) // local_mesh().size), MOST_LANES)
    done = run_seeds([job._replace(lanes=lanes) for job in jobs], cells, seeds, timed=False)
    return np.asarray(done.outcome.peaks).max(0)


def fitted(jobs: Sequence[Job], peaks: Sequence[Int[np.ndarray, " 3"]]) -> list[Job]:
    """Jobs that share a compilation, with the least buffers that all their pilots fit."""
    job = jobs[0]
    components, detections, targets = np.max(peaks, axis=0).tolist()
    model, roomy = job.inputs.assumed, job.roomy
    if model.detection_birth is not None:
        components = int(1.2 * components)  # there are more between two sensors than after the last
    filter = roomy.filter if job.fixed_capacity else with_room_for(roomy.filter, model, max(components, 8))
    max_targets = roomy.max_targets if job.inputs.truth else padded_size(int(1.25 * targets))
    program = dataclasses.replace(roomy, filter=filter, max_detections=padded_size(detections), max_targets=max_targets)
    program = with_room_for_paths(program, targets)
    roomy = dataclasses.replace(
        program,
        filter=max(filter, roomy.filter, key=lambda choice: choice.capacity),
        max_detections=max(program.max_detections, roomy.max_detections),
        max_targets=max(max_targets, roomy.max_targets),
        max_paths=max(program.max_paths, roomy.max_paths),
    )
    if _pairs(roomy) < 2 * _pairs(program):  # too little gain for a second compilation
        program = roomy
    return [job._replace(program=program, roomy=roomy) for job in jobs]


def with_room_for_paths(program: Program, targets: int) -> Program:
    """For so many targets at once, with those that replace them and with false tracks."""
    follows_paths = any(metric in ("ospa2", "idf1") for _, metric in program.metrics)
    return dataclasses.replace(program, max_paths=padded_size(2 * targets + 4) * follows_paths)


def _pairs(program: Program) -> int:
    return program.filter.capacity * program.max_detections


def _step_bytes(job: Job, program: Program) -> int:
    rows = max(program.max_detections, program.max_targets)
    return step_bytes(program.filter, job.inputs.assumed, rows, len(job.inputs.schedule))


def _overflowed(job: Job, outcome: Outcome) -> np.ndarray:
    components = outcome.dropped_components * (not job.fixed_capacity)
    return np.stack([components, outcome.dropped_detections, outcome.dropped_targets]) > 0


def _larger(job: Job, program: Program) -> Program:
    return dataclasses.replace(
        program,
        filter=program.filter if job.fixed_capacity else grown(program.filter, job.inputs.assumed, 1),
        max_detections=padded_size(program.max_detections * 3 // 2),
        max_targets=program.max_targets * (1 if job.inputs.truth else 2),
        max_paths=2 * program.max_paths,
    )


def _run_in_batches(
    jobs: Sequence[Job], program: Program, cells: Int[np.ndarray, " runs"], seeds: Int[np.ndarray, " runs"], lanes: int
) -> Outcome:
    job = jobs[0]
    if (needed := _step_bytes(job, program)) > job.budget:
        raise _too_large(job, needed)
    if job.is_vectorised(jax.default_backend()):
        return _at_once(jobs, program, cells, seeds, lanes)
    kept = 8 * (len(PER_SCAN) + len(program.metrics)) * (len(job.inputs.schedule) if program.per_scan else 1)
    width, mesh = int(np.clip((job.budget - needed) // kept, 1, _MOST_IN_TURN)), local_mesh()
    parts = []
    for runs in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(cells)) + 1):
        inputs = jax.device_put(jobs[cells[runs[0]]].inputs)
        for batch in _deal(runs, mesh.size, width):
            parts.append(batch.results(run_batch(program, inputs, batch.of(seeds), batch.counts, mesh, False)))
    return _joined(parts)


def _at_once(
    jobs: Sequence[Job], program: Program, cells: Int[np.ndarray, " runs"], seeds: Int[np.ndarray, " runs"], lanes: int
) -> Outcome:
    """In batches as wide as XLA's plan says that the budget holds, or narrower if the device runs out even so."""
    job, mesh = jobs[0], local_mesh()
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *(one.inputs[:2] for one in jobs))

    def arguments(batch: _Batch) -> tuple[Inputs, np.ndarray, np.ndarray]:
        simulated, assumed = jax.tree.map(lambda leaf: leaf[batch.of(cells).ravel()], models)
        return job.inputs._replace(simulated=simulated, assumed=assumed), batch.of(seeds), batch.counts

    def batches(width: int) -> list[_Batch]:
        return _deal(np.arange(len(seeds)), mesh.size, width)

    def compiled(width: int) -> jax.stages.Compiled:
        return run_batch.jitted.lower(program, *arguments(batches(width)[0]), mesh, True).compile()

    def within_budget(width: int) -> int:
        while (planned := planned_bytes(compiled(width))) > job.budget:
            if width == 1:
                raise _too_large(job, planned)
            width = even_split(lanes, width * job.budget // planned)
        return width

    def run(width: int) -> Outcome:
        call = compiled(width)
        return _joined([batch.results(call(*arguments(batch))) for batch in batches(width)])

    if (case := (program, lanes, job.budget, mesh, compilation_key(job))) not in _widths_that_fitted:
        guess = even_split(lanes, job.budget // _step_bytes(job, program))
        _widths_that_fitted[case], _ = halving(within_budget, guess)
    outcome, _widths_that_fitted[case] = halving(run, _widths_that_fitted[case])
    return outcome


def compilation_key(job: Job) -> Any:
    """Jobs with one program share a compilation if these are equal."""
    leaves, structure = jax.tree.flatten(job.inputs)
    return structure, tuple(map(np.shape, leaves))


class _Batch(NamedTuple):
    runs: Int[np.ndarray, "devices width"]
    """Lanes that are left over repeat a run."""
    counts: Int[np.ndarray, " devices"]

    def of(self, values: Int[np.ndarray, " runs"]) -> Int[np.ndarray, "devices width"]:
        return values[self.runs].astype(np.uint32)

    def results(self, outcome: Outcome) -> Outcome:
        """On the host, and in the order of the runs."""
        in_order = np.arange(self.runs.size).reshape(self.runs.shape).T.ravel()[: self.counts.sum()]
        return jax.tree.map(lambda column: np.asarray(column)[in_order], outcome)


def _deal(runs: Int[np.ndarray, " runs"], devices: int, width: int) -> list[_Batch]:
    """Like cards, so that a short batch still uses every device."""
    return [
        _Batch(np.resize(own, (width, devices)).T, np.bincount(np.arange(len(own)) % devices, minlength=devices))
        for own in np.split(runs, range(devices * width, len(runs), devices * width))
    ]


def _joined(parts: Sequence[Outcome]) -> Outcome:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def _too_large(job: Job, needed: int) -> InputError:
    return InputError(
        f"One run needs about {needed / 2**20:,.0f} MiB, and each device's share of the memory budget is "
        f"{job.budget / 2**20:,.0f} MiB. Raise the budget (--memory), or shorten the runs."
    )
