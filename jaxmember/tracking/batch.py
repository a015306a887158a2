"""Tracking a whole log."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmember.densities.base import Density
from jaxmember.errors import TrackingWarning
from jaxmember.filters.base import Filter
from jaxmember.filters.claims import Claims
from jaxmember.filters.estimates import Estimates
from jaxmember.filters.registry import FilterChoice
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, check_log
from jaxmember.progress import progress_bar
from jaxmember.settings import check_seed
from jaxmember.tracking.assignments import Assignments
from jaxmember.tracking.capacity import choose_filter
from jaxmember.tracking.chunks import Step, assigning_step, plain_step, run_in_chunks
from jaxmember.tracking.diagnostics import diagnose
from jaxmember.tracking.fit_check import FitCheck, check_tracks
from jaxmember.tracking.ids import Ids
from jaxmember.tracking.origin import recenter
from jaxmember.tracking.result import Names, Tracks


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
) -> Tracks:
    """Run a filter over a log, growing its buffers as needed and warning of a model that does not fit.

    `filter` is a filter, its class or its name. By default it is the one in the model's `[filter]` table, or
    `ms-member-bp`. Only particle densities use `seed`. Without `check` it does not look for signs of a poor fit.
    With `assignments` the result also says which track made each detection, as `assignments_table` needs.
    """
    check_log(model, scans)
    tracker, local = choose_filter(model, scans, filter, density), recenter(model, scans)
    if not assignments:
        return follow(model, scans, local, tracker, seed, progress, check, plain_step, lambda *_: None)
    claims: list[Claims] = []
    label_of: dict[int, int] = {}

    def keep(_: Estimates, claimed: Claims, ids: Ids) -> None:
        claims.append(claimed)
        label_of.update((track, label) for label, track in ids.by_label.items())

    tracks = follow(model, scans, local, tracker, seed, progress, check, assigning_step, keep)
    labels = np.array([label_of[track] for track in tracks.track.tolist()], np.int64)
    claimed = Claims(*map(np.concatenate, zip(*claims, strict=True)))  # type: ignore[arg-type]
    return dataclasses.replace(tracks, assignments=Assignments.of(claimed, tracks, labels))


def follow(
    model: Model,
    scans: Scans,
    local: tuple[Model, Scans, Float[np.ndarray, " 3"]],
    tracker: Filter,
    seed: int,
    progress: bool,
    check: bool,
    step: Step,
    keep: Callable[[Estimates, Any, Ids], None],
) -> Tracks:
    """`track`, given what `recenter` made of the log. Each chunk's further output from `step` goes to `keep`."""
    tracker.check_model(model)
    local_model, local_scans, origin = local
    ids, place, names = Ids(), origin[: model.motion.dimensions], Names.of(model)
    parts, unexplained, key = [], [], jax.random.key(check_seed(seed))
    with progress_bar(progress, total=len(scans), unit="scan", leave=False, delay=1) as bar:
        for times, info, more, _ in run_in_chunks(tracker, local_model, local_scans, key, step):
            ids = ids.after(info.estimates)
            parts.append(Tracks.of(info.estimates, info.log_likelihood, times, place, names, ids))
            unexplained.append(info.unexplained > 0.5)
            keep(info.estimates, more, ids)
            bar.update(len(times))
    tracks = dataclasses.replace(Tracks.concatenate(parts), source=scans.source)
    if check:
        messages = list(diagnose(local_model, local_scans, np.concatenate(unexplained), tracks.cardinality))
        # A plain mistake spoils the fit too, and one message about it is enough.
        for message in messages or check_tracks(model, [(scans, tracks)]).findings:
            warnings.warn(message, TrackingWarning, stacklevel=3)
    return tracks


def check_fit(
    model: Model,
    logs: Scans | Sequence[Scans],
    filter: FilterChoice | None = None,
    *,
    density: Density | str | None = None,
) -> FitCheck:
    """Track one or more logs, and say what the model fails to describe in them."""
    logs = logs if isinstance(logs, list | tuple) else [logs]  # type: ignore[list-item]
    return check_tracks(model, [(log, track(model, log, filter, density=density, check=False)) for log in logs])


def fit_capacity(model: Model, scans: Scans, filter: FilterChoice | None = None) -> Filter:
    """The filter with a capacity at which it drops nothing from this log, found by running it."""
    check_log(model, scans)
    chosen = choose_filter(model, scans, filter)
    for *_, used in run_in_chunks(chosen, *recenter(model, scans)[:2], jax.random.key(0)):
        chosen = used
    return chosen
