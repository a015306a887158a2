"""A whole sweep in one call."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmember.densities.base import Density
from jaxmember.errors import InputError, TrackingWarning, counted, suggest
from jaxmember.filters.base import Filter
from jaxmember.io.tracks import TrackSource
from jaxmember.metrics.sets import check_settings
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import Scans
from jaxmember.progress import progress_bar
from jaxmember.settings import check_count, check_number, check_seed
from jaxmember.simulation.simulate import Stage, detection_room, set_stage
from jaxmember.sweeps.cells import Cell, CellGrid, name_filters
from jaxmember.sweeps.dispatch import run_chunks, size_buffers
from jaxmember.sweeps.executors import open_workers
from jaxmember.sweeps.identity import digest
from jaxmember.sweeps.job import Batching, Job
from jaxmember.sweeps.program import Inputs, Outcome, Program
from jaxmember.sweeps.result import METRICS, OVERFLOWS, Chunk, Sweep
from jaxmember.sweeps.store import Store
from jaxmember.tracking.capacity import choose_filter, with_room_for

MAX_RUNS = 100_000_000


def sweep(
    model: Model,
    truth: TrackSource | None = None,
    *,
    runs: int,
    vary: Mapping[str, Sequence[Any]] | None = None,
    filters: Filter | str | Sequence[Filter | str] | Mapping[str, Filter | str] | None = None,
    density: Density | str | None = None,
    assumed: Model | None = None,
    seed: int = 0,
    duration: float | None = None,
    times: ArrayLike | Scans | None = None,
    cutoff: float = 100.0,
    order: float = 1.0,
    per_scan: bool = False,
    file_units: bool = False,
    out: str | os.PathLike[str] | None = None,
    extend: bool = False,
    scheduler: Any = None,
    memory: float = 1.0,
    batching: Batching = "auto",
    chunk_size: int | None = None,
    progress: bool = True,
) -> Sweep:
    """Simulate, filter and score `runs` runs of every cell, wholly on the device.

    All cells use the seeds `seed` to `seed + runs - 1`, and so the same random numbers.

    Args:
        truth: Targets for every run. Without it each run draws its own, over `duration` or at `times`.
        vary: Values by path. `sensor.*.clutter_rate` changes both models, and the same after `simulated.` or
            `assumed.` only one. `sensors` is their number, and `filter.max_subsets` a filter's setting.
        filters: Names or filters, or a dict of them by label. A filter object keeps its capacity.
        assumed: The filter's model, if it is not the simulated one.
        per_scan: Also keep the counts and OSPA of every scan.
        file_units: Varied angles are in the units of their sensor's files, not in radians.
        out: A folder for the results. The same call resumes from it; `extend` lets it add runs.
        scheduler: A Dask scheduler's address, or a client. By default this machine's devices do the work.
        memory: GiB for the arrays of the runs under way on one machine.
        batching: "vmap" runs many seeds at once, which suits an accelerator; "map" suits a CPU.
        chunk_size: Runs a chunk. By default about two seconds' worth.
    """
    require_model(model)
    _check_settings(runs, seed, cutoff, order, memory, batching, chunk_size)
    cells = list(CellGrid(model, assumed or model, vary or {}, name_filters(filters), density, file_units).cells())
    jobs = _make_jobs(cells, truth, duration, times, (float(cutoff), float(order)), batching, int(memory * 2**30))
    manifest = _manifest(cells, jobs, runs, seed, per_scan)
    store, chunks = None if out is None else Store(out), []
    if store:
        store.check(manifest, extend)
        chunks = store.read_chunks()
    missing = _missing_seeds(len(cells), np.arange(seed, seed + runs), chunks)
    left, longest = sum(map(len, missing.values())), max(len(job.inputs.schedule) for job in jobs)
    with (
        open_workers(scheduler) as workers,
        progress_bar(progress, total=runs * len(cells), initial=runs * len(cells) - left, unit="run") as bar,
    ):
        sized = size_buffers(jobs, list(missing), workers)
        if store:
            store.begin(manifest)
        for index, seeds, done in run_chunks(sized, missing, workers, chunk_size):
            chunks.append(_as_chunk(index, seeds, done.outcome, longest if per_scan else 0))
            if store:
                store.add(chunks[-1])
            bar.update(len(seeds))
    result = Sweep.of(manifest, chunks)
    if store:
        store.finish(result)
    _warn_of_trouble(result.runs)
    return result


def _check_settings(
    runs: int, seed: int, cutoff: float, order: float, memory: float, batching: str, chunk_size: int | None
) -> None:
    check_count("runs", runs, MAX_RUNS)
    check_seed(seed)
    check_seed(seed + runs - 1)
    check_settings(cutoff, order)
    if order * np.log10(cutoff) > 30:
        raise InputError("cutoff to the power of order is too large for the device's floats. Lower one of them.")
    check_number("memory", memory, 1e-3, 1e6)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, MAX_RUNS)
    if batching not in get_args(Batching):
        raise InputError(f"batching cannot be '{batching}'. {suggest(batching, get_args(Batching))}")


def _make_jobs(
    cells: Sequence[Cell],
    truth: TrackSource | None,
    duration: float | None,
    times: ArrayLike | Scans | None,
    metric: tuple[float, float],
    batching: Batching,
    memory: int,
) -> list[Job]:
    stages: dict[int, Stage] = {}
    for cell in cells:
        if id(cell.simulated) not in stages:
            stages[id(cell.simulated)] = set_stage(cell.simulated, truth, duration, times)
    # One size for all cells, so that those that differ only in numbers compile once.
    targets = max(32 if stage.truth is None else int(stage.truth.alive.sum(1).max()) for stage in stages.values())
    room = max(detection_room(cell.simulated, targets) for cell in cells)
    jobs = []
    for cell in cells:
        stage, tracker = stages[id(cell.simulated)], cell.tracker
        if stage.origin.any() and not cell.assumed.can_relocate:
            raise InputError("The filter's model has functions of your own, so give both models near the origin.")
        if not cell.fixed_capacity:
            capped = tracker.cap(targets + 2)
            usual = choose_filter(cell.assumed, room, tracker.name).capacity
            tracker = with_room_for(
                tracker, cell.assumed, capped if capped and not cell.assumed.detection_birth else usual
            )
        program = Program(tracker, room, 64 if stage.truth is None else stage.truth.alive.shape[1], metric[1])
        inputs = Inputs(stage.model, cell.assumed.relative_to(stage.origin), stage.schedule, stage.truth, metric[0])
        jobs.append(Job(inputs, program, program, cell.fixed_capacity, batching, memory))
    return jobs


def _manifest(cells: Sequence[Cell], jobs: Sequence[Job], runs: int, seed: int, per_scan: bool) -> dict[str, Any]:
    inputs = [job.inputs for job in jobs]
    identity = {
        "varied values or filters": [cell.labels for cell in cells],
        "models": [(cell.simulated, cell.assumed) for cell in cells],
        "filter settings": [cell.tracker for cell in cells],
        "truth or scan times": [(one.truth, one.schedule) for one in inputs],
        "seeds": seed,
        "scoring settings": (inputs[0].cutoff, jobs[0].program.order, per_scan, jax.config.read("jax_enable_x64")),
    }
    return {
        "runs": int(runs),
        "identity": {part: digest(value) for part, value in identity.items()},
        "cells": [cell.labels for cell in cells],
        "times": [one.schedule.time.tolist() for one in inputs] if per_scan else None,
    }


def _missing_seeds(cells: int, seeds: np.ndarray, chunks: Sequence[Chunk]) -> dict[int, np.ndarray]:
    done: list[list[np.ndarray]] = [[seeds[:0]] for _ in range(cells)]
    for chunk in chunks:
        done[chunk.cell].append(chunk.seeds)
    missing = {index: np.setdiff1d(seeds, np.concatenate(parts)) for index, parts in enumerate(done)}
    return {index: left for index, left in missing.items() if len(left)}


def _as_chunk(cell: int, seeds: np.ndarray, outcome: Outcome, scans: int) -> Chunk:
    figures = np.stack([getattr(outcome, name) for name in METRICS + OVERFLOWS], axis=1).astype(np.float64)
    per_scan = np.full((*outcome.per_scan.shape[:2], scans), np.nan, np.float32)
    per_scan[..., : outcome.per_scan.shape[2]] = outcome.per_scan[..., :scans]
    return Chunk(cell, seeds, figures, per_scan)


def _warn_of_trouble(runs: pd.DataFrame) -> None:
    if count := runs[list(OVERFLOWS)].any(axis=1).sum():
        advice = "Leave capacity unset, or allow more memory."
        message = f"{counted(count, 'run')} overflowed (see the dropped_ columns). {advice}"
        warnings.warn(message, TrackingWarning, stacklevel=3)
    if count := runs["ospa"].isna().sum():
        message = f"In {counted(count, 'run')} the filter's numbers stopped being finite. Their scores are blank."
        warnings.warn(message, TrackingWarning, stacklevel=3)
