"""Tracking a whole log."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmember.densities.base import Density
from jaxmember.errors import InputError, TrackingWarning
from jaxmember.filters.adaptation import NOTHING, Adapter
from jaxmember.filters.base import Filter, ShiftedInfo
from jaxmember.filters.claims import Claims
from jaxmember.filters.registry import FilterChoice
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, check_log
from jaxmember.progress import progress_bar
from jaxmember.settings import check_seed, listed
from jaxmember.tracking.assignments import Assignments
from jaxmember.tracking.checks.fit_check import FitCheck, check_runs
from jaxmember.tracking.checks.run import Run
from jaxmember.tracking.ids import Ids
from jaxmember.tracking.lineage import with_lineage
from jaxmember.tracking.result import Names, Tracks, by_path
from jaxmember.tracking.rules import latest_poses
from jaxmember.tracking.running.capacity import choose_filter
from jaxmember.tracking.running.chunks import Chunk, Observer, run_in_chunks
from jaxmember.tracking.running.origin import as_state, recenter

_SURE = 0.9
"""The existence above which a component that is not reported counts as withheld."""


def track(
    model: Model,
    scans: Scans,
    filter: FilterChoice | None = None,
    *,
    density: Density | str | None = None,
    seed: int = 0,
    progress: bool = False,
    check: bool = True,
    assignments: bool = False,
    adapt: str | Sequence[str] | None = None,
) -> Tracks:
    """Run a filter over a log, growing its buffers as needed and warning of a model that does not fit.

    Args:
        model: Such as `load_model` or `guess_model` gives.
        scans: The log, such as `read_detections` gives.
        filter: A filter, its class or its name. By default the one in the model's `[filter]` table, or `ms-member-bp`.
        density: A density or its name, for a filter that is given by class or name.
        seed: Only particle densities use it.
        progress: Whether to show a progress bar.
        check: Whether to look for signs of a poor fit.
        assignments: Whether the result also says which track made each detection, as `assignments_table` needs.
        adapt: Paths such as "sensor.*.clutter_rate". Those numbers are estimated scan by scan, in `Tracks.adapted`.

    Returns:
        One row for each reported target at each scan.
    """
    check_log(model, scans)
    chosen, local = choose_filter(model, scans, filter, density), recenter(model, scans)
    claims: list[Any] = []
    label_of: dict[int, int] = {}

    def keep(chunk: Chunk, ids: Ids) -> None:
        claims.append(chunk.claims)
        label_of.update((track, label) for label, track in ids.by_label.items())

    adapter = Adapter.of(adapt, model, chosen)
    tracks = follow(model, scans, local, chosen, seed, progress, check, keep, assign=assignments, adapter=adapter)
    if not assignments:
        return with_lineage(model, tracks)
    labels = np.array([label_of[track] for track in tracks.track.tolist()], np.int64)
    claimed = Claims(*map(np.concatenate, zip(*claims, strict=True)))  # type: ignore[arg-type]
    assigned = Assignments.of(claimed, tracks.scan, tracks.track, tracks.existence, labels)
    return with_lineage(model, dataclasses.replace(tracks, assignments=assigned))


def follow(
    model: Model,
    scans: Scans,
    local: tuple[Model, Scans, Float[np.ndarray, " 3"]],
    filter: Filter,
    seed: int,
    progress: bool,
    check: bool,
    keep: Callable[[Chunk, Ids], None],
    assign: bool = False,
    observe: Observer | None = None,
    adapter: Adapter = NOTHING,
) -> Tracks:
    """`track`, given what `recenter` made of the log. Each chunk also goes to `keep`."""
    tracks, run = _run(model, scans, local, filter, seed, progress, keep, assign, observe, adapter)
    if check:
        _warn_of_idle(tracks.adapted or {})
        for message in check_runs([run]).findings:
            warnings.warn(message, TrackingWarning, stacklevel=3)
    return tracks


def _run(
    model: Model,
    scans: Scans,
    local: tuple[Model, Scans, Float[np.ndarray, " 3"]],
    filter: Filter,
    seed: int,
    progress: bool = False,
    keep: Callable[[Chunk, Ids], None] = lambda *_: None,
    assign: bool = False,
    observe: Observer | None = None,
    adapter: Adapter = NOTHING,
) -> tuple[Tracks, Run]:
    filter.check_model(model)
    local_model, local_scans, origin = local
    ids, held_ids, place, names = Ids(), Ids(), origin[: model.motion.dimensions], Names.of(model)
    parts, withheld, unexplained, key = [], [], [], jax.random.key(check_seed(seed))
    with progress_bar(progress, desc="tracking", total=len(scans), unit="scan", leave=False) as bar:
        for chunk in run_in_chunks(filter, local_model, local_scans, key, assign, observe, adapter):
            estimates, log_likelihood = chunk.info.estimates, chunk.info.log_likelihood
            held = estimates._replace(reported=~estimates.reported & (estimates.existence > _SURE))
            ids, held_ids = ids.after(estimates), held_ids.after(held)
            parts.append(Tracks.of(estimates, log_likelihood, chunk.times, place, names, ids))
            withheld.append(Tracks.of(held, log_likelihood, chunk.times, 0 * place, names, held_ids))
            if chunk.adapted is not None:
                adapted = by_path(chunk.adapted, adapter.shift(model, local_model))
                parts[-1] = dataclasses.replace(parts[-1], adapted=adapted)
            if isinstance(chunk.info, ShiftedInfo):
                parts[-1] = dataclasses.replace(parts[-1], shift=np.asarray(chunk.info.shift, np.float64))
            unexplained.append(chunk.info.unexplained > 0.5)
            keep(chunk, ids)
            bar.update(len(chunk.times))
    joined = Tracks.concatenate(parts)
    tracks = dataclasses.replace(joined, source=scans.source, rules=filter.rules, poses=latest_poses(scans))
    if tracks.adapted and len(scans):  # the checks take one value for each number
        with contextlib.suppress(InputError):  # a mean that the model refuses must not cost the tracks
            local_model = adapter.with_estimates(model, np.mean(list(tracks.adapted.values()), 1)).relative_to(origin)
    moved = dataclasses.replace(tracks, mean=tracks.mean - as_state(origin, model.motion))
    local_scans = jax.tree.map(np.asarray, local_scans)
    return tracks, Run(local_model, local_scans, moved, Tracks.concatenate(withheld), np.concatenate(unexplained))


def _warn_of_idle(adapted: dict[str, np.ndarray]) -> None:
    if idle := [path for path, estimates in adapted.items() if len(estimates) > 1 and not np.ptp(estimates)]:
        message = (
            f"No scan's likelihood had a gradient for {', '.join(idle)}, so adapt changed nothing there. Use tune."
        )
        warnings.warn(message, TrackingWarning, stacklevel=4)


def check_fit(
    model: Model,
    logs: Scans | Sequence[Scans],
    filter: FilterChoice | None = None,
    *,
    density: Density | str | None = None,
    seed: int = 0,
) -> FitCheck:
    """Track one or more logs, and say what the model fails to describe in them.

    Args:
        model, filter, density, seed: As for `track`.
        logs: One log's scans, or a list of them.

    Returns:
        The statistics of the innovations and of broken tracks, and the findings in words, of which `track` warns.
    """
    runs = []
    for log in listed(logs):
        check_log(model, log)
        runs.append(_run(model, log, recenter(model, log), choose_filter(model, log, filter, density), seed)[1])
    if not runs:
        raise InputError("check_fit got an empty list. Give it at least one log.")
    return check_runs(runs)


def fit_capacity(
    model: Model,
    scans: Scans,
    filter: FilterChoice | None = None,
    *,
    density: Density | str | None = None,
    seed: int = 0,
) -> Filter:
    """Find the room that a log needs, by running a filter over it.

    Args:
        model, scans, filter, density, seed: As for `track`.

    Returns:
        The filter, with a capacity at which it drops nothing from this log.
    """
    check_log(model, scans)
    chosen = choose_filter(model, scans, filter, density)
    for chunk in run_in_chunks(chosen, *recenter(model, scans)[:2], jax.random.key(check_seed(seed))):
        chosen = chunk.filter
    return chosen
