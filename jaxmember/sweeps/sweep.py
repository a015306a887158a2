"""A whole sweep in one call."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmember.densities.base import Density
from jaxmember.errors import InputError, counted, suggest, warn
from jaxmember.filters.adaptation import Adapter
from jaxmember.io.tracks import TrackSource
from jaxmember.metrics.sets import check_settings
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import Scans
from jaxmember.progress import progress_bar
from jaxmember.settings import check_count, check_number, check_seed
from jaxmember.simulation.coverage import warn_of_unseen
from jaxmember.simulation.schedule import MAX_SCANS
from jaxmember.simulation.simulate import Stage, detection_room, set_stage
from jaxmember.sweeps.cells import Cell, CellGrid, Vary
from jaxmember.sweeps.collector import Chunk, Collector
from jaxmember.sweeps.dispatch import ask_for_machine, run_chunks, size_buffers
from jaxmember.sweeps.executors import open_workers
from jaxmember.sweeps.filter_choices import FilterChoices, name_filters
from jaxmember.sweeps.job import Batching, Job, with_room_for_paths
from jaxmember.sweeps.manifest import describe_sweep, identify_sweep
from jaxmember.sweeps.own_metrics import Metrics, checked_metrics
from jaxmember.sweeps.program import Inputs, Outcome, Program
from jaxmember.sweeps.result import METRICS, OVERFLOWS, Sweep
from jaxmember.sweeps.store import Store
from jaxmember.tracking.running.capacity import choose_filter, with_room_for

MAX_RUNS = 100_000_000


def sweep(
    model: Model,
    truth: TrackSource | None = None,
    *,
    runs: int,
    vary: Vary | None = None,
    filters: FilterChoices = None,
    density: Density | str | None = None,
    assumed: Model | None = None,
    seed: int = 0,
    duration: float | None = None,
    times: ArrayLike | Scans | None = None,
    cutoff: float = 100.0,
    order: float = 1.0,
    metrics: Metrics = None,
    window: int | None = None,
    per_scan: bool = False,
    file_units: bool = False,
    out: str | os.PathLike[str] | None = None,
    extend: bool = False,
    scheduler: Any = None,
    memory: float | None = None,
    batching: Batching = "auto",
    chunk_size: int | None = None,
    progress: bool = True,
    adapt: str | Sequence[str] | None = None,
) -> Sweep:
    """Simulate, filter and score `runs` runs of every cell, wholly on the device.

    All cells use the seeds `seed` to `seed + runs - 1`, and so the same random numbers.

    Args:
        truth: Targets for every run. Without it each run draws its own, over `duration` or at `times`.
        vary: Values by path. `sensor.*.clutter_rate` changes both models, and the same after `simulated.` or
            `assumed.` only one. `sensors` is their number, and `filter.max_subsets` a filter's setting.
            A dict gives the values names, and they may then be whole parts, as at `motion` or `sensor.radar`.
        filters: Names, classes or objects, or a dict of them by label. A capacity that you set is kept.
        assumed: The filter's model, if it is not the simulated one.
        metrics: Further ones: a list out of "ospa2", "idf1", "ospa_localisation", "ospa_cardinality" and
            "seconds_per_scan". A dict by name may also hold your own: JAX functions from a run's
            `(estimates, truth)` to a number, or to one for each scan.
        window: Score "ospa2" at each scan over the last so many scans, and not once over the whole run.
        per_scan: Also keep the figures of every scan, for `over_time`.
        file_units: Varied angles are in the units of their sensor's files, not in radians.
        out: A folder for tables and pictures. The same call resumes from it; `extend` lets it add runs.
        scheduler: A Dask scheduler's address, or a client. By default this machine's devices do the work.
        memory: GiB for the arrays of the runs under way on one machine. By default a share of its devices' memory.
        batching: "vmap" runs many seeds and cells at once, which suits an accelerator; "map" suits a CPU.
        chunk_size: Runs a chunk. By default about two seconds' worth.
        adapt: As for `track`. Each estimate becomes a metric, named `adapted.` and then its path.

    Returns:
        Every run's scores, with their summary, paired differences and curves.
    """
    require_model(model)
    _check_settings(runs, seed, cutoff, order, memory, batching, chunk_size)
    if window is not None:
        check_count("window", window, MAX_SCANS)
    grid = CellGrid(model, assumed or model, vary or {}, name_filters(filters), density, file_units)
    cells = list(grid.cells())
    further = checked_metrics(metrics, window, grid.vary)
    scoring = {"order": float(order), "per_scan": bool(per_scan), "metrics": further, "window": window}
    budget = None if memory is None else int(memory * 2**30)
    jobs = _make_jobs(cells, truth, duration, times, float(cutoff), scoring, batching, budget)
    jobs = jobs if adapt is None else _adapting(jobs, cells, adapt)
    for inputs in {id(cell.simulated): job.inputs for cell, job in zip(cells, jobs, strict=True)}.values():
        if inputs.truth is not None:
            warn_of_unseen(inputs.simulated, inputs.schedule, inputs.truth)
    manifest, store = describe_sweep(cells, jobs, runs, grid.units(cells[0])), None if out is None else Store(out)
    if store:
        manifest["identity"] = identify_sweep(cells, jobs, seed)
        store.check(manifest, extend)
    collector = Collector(manifest, store.read_chunks() if store else ())
    missing = collector.missing(np.arange(seed, seed + runs))
    left = sum(map(len, missing.values()))
    with (
        open_workers(scheduler) as workers,
        progress_bar(progress, total=runs * len(cells), initial=runs * len(cells) - left, unit="run") as bar,
    ):
        machine = ask_for_machine(workers)
        sized = size_buffers(jobs, list(missing), runs, workers, machine)
        if store:
            store.begin(manifest)
        for index, seeds, outcome in run_chunks(sized, missing, workers, machine, chunk_size):
            chunk = _as_chunk(index, seeds, outcome)
            if store:
                store.add(chunk)
            collector.add(chunk)
            bar.update(len(seeds))
    result = collector.result()
    if store:
        # Without a folder, a sweep does not wait for Matplotlib to load.
        from jaxmember.sweeps.pictures.folder import write_pictures

        store.finish(result)
        write_pictures(result, store.folder)
    _warn_of_trouble(result.runs)
    return result


def _check_settings(
    runs: int, seed: int, cutoff: float, order: float, memory: float | None, batching: str, chunk_size: int | None
) -> None:
    check_count("runs", runs, MAX_RUNS)
    check_seed(seed)
    check_seed(seed + runs - 1)
    check_settings(cutoff, order)
    if order * np.log10(cutoff) > 30:
        raise InputError("cutoff to the power of order is too large for the device's floats. Lower one of them.")
    if memory is not None:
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
    cutoff: float,
    scoring: Mapping[str, Any],
    batching: Batching,
    memory: int | None,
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
        stage, filter = stages[id(cell.simulated)], cell.filter
        if stage.origin.any() and not cell.assumed.can_relocate:
            raise InputError("The filter's model has functions of your own, so give both models near the origin.")
        if not cell.fixed_capacity:
            capped = filter.cap(targets + 2)
            usual = choose_filter(cell.assumed, room, None).capacity
            filter = with_room_for(
                filter, cell.assumed, capped if capped and not cell.assumed.detection_birth else usual
            )
        program = Program(filter, room, 64 if stage.truth is None else stage.truth.alive.shape[1], **scoring)
        program = with_room_for_paths(program, targets)
        schedule = stage.schedule.timed_for(cell.assumed)
        inputs = Inputs(stage.model, cell.assumed.relative_to(stage.origin), schedule, stage.truth, cutoff)
        jobs.append(Job(inputs, program, program, cell.fixed_capacity, batching, memory))
    return jobs


def _adapting(jobs: Sequence[Job], cells: Sequence[Cell], adapt: str | Sequence[str]) -> list[Job]:
    shifts: dict[str, float] = {}
    for job, cell in zip(jobs, cells, strict=True):
        adapter = Adapter.of(adapt, cell.assumed, cell.filter)
        shifts |= adapter.shift(cell.assumed, job.inputs.assumed)
    shown = tuple(path for path, shift in shifts.items() if not shift)  # the device knows no map coordinates
    programs = [dataclasses.replace(job.program, adapter=adapter, adapted=shown) for job in jobs]
    return [job._replace(program=one, roomy=one) for job, one in zip(jobs, programs, strict=True)]


def _as_chunk(cell: int, seeds: np.ndarray, outcome: Outcome) -> Chunk:
    figures = np.column_stack([*(getattr(outcome, name) for name in METRICS + OVERFLOWS), outcome.own])
    return Chunk(cell, seeds, figures.astype(np.float64), np.asarray(outcome.per_scan))


def _warn_of_trouble(runs: pd.DataFrame) -> None:
    if count := runs[list(OVERFLOWS)].any(axis=1).sum():
        advice = "Leave capacity unset, or allow more memory."
        warn(f"{counted(count, 'run')} overflowed (see the dropped_ columns). {advice}")
    if count := runs["ospa"].isna().sum():
        warn(f"In {counted(count, 'run')} the filter's numbers stopped being finite. Their scores are blank.")
