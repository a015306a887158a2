"""The best account of a finished log."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxmember.densities.base import Density
from jaxmember.densities.gaussian import Gaussian, Unscented
from jaxmember.filters.base import Filter
from jaxmember.filters.ms_member_bp import MSMeMBerBP
from jaxmember.filters.pmbm import PMBM
from jaxmember.filters.registry import FilterChoice
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, check_log
from jaxmember.progress import progress_bar
from jaxmember.settings import check_count
from jaxmember.tracking.assignments import Assignments
from jaxmember.tracking.batch import follow
from jaxmember.tracking.capacity import choose_filter, with_room_for
from jaxmember.tracking.origin import recenter
from jaxmember.tracking.result import Tracks
from jaxmember.tracking.trajectories import candidates
from jaxmember.tracking.trajectories.association import associate
from jaxmember.tracking.trajectories.plans import first_plan, next_plan
from jaxmember.tracking.trajectories.report import report
from jaxmember.tracking.trajectories.scene import RULES, Scene, latest_poses

_PRUNE_AT_SITES = 1e-5
_SHARED = (*RULES, "report_threshold", "gate_from_pairs", "max_message_rounds")


def trajectories(
    model: Model,
    scans: Scans,
    filter: FilterChoice | None = None,
    *,
    density: Density | str | None = None,
    seed: int = 0,
    progress: bool = False,
    check: bool = True,
    passes: int = 3,
) -> Tracks:
    """Tracks whose births, deaths, gaps, associations and states are all revised by the whole log.

    The arguments are those of `track`, whose filter proposes the trajectories. Each of the `passes` over the log
    then associates the detections again. The result holds the revised assignments.
    """
    check_log(model, scans)
    check_count("passes", passes, 100, at_least=2)
    tracker, found = choose_filter(model, scans, filter, density), candidates.Candidates()
    if model.detection_birth is None and tracker is not filter and "prune_threshold" not in dict(model.filter_settings):
        # A target that is missed at its site has no other way in, and its component is then far below the usual floor.
        tracker = dataclasses.replace(tracker, prune_threshold=min(tracker.prune_threshold, _PRUNE_AT_SITES))
        if "capacity" not in dict(model.filter_settings):  # components linger, and to grow later costs a compilation
            tracker = with_room_for(tracker, model, 3 * tracker.capacity // 2)
    local = recenter(model, scans)
    filtered = follow(model, scans, local, tracker, seed, progress, check, candidates.step, found.take_in)
    nothing = Assignments(np.zeros(scans.mask.shape, np.int64), np.full(scans.mask.shape, np.nan))
    empty = dataclasses.replace(filtered.rows(slice(0)), smoothed=True, assignments=nothing)
    if not len(scans):
        return empty
    poses = latest_poses(found.resting_poses, local[1])
    scene = Scene(*local[:2], _reviser(tracker), np.concatenate(found.undetected), poses)
    paths, slots = found.paths(scene), 0
    if not len(paths.path):
        return empty
    plan, starts = first_plan(scene, paths)
    with progress_bar(progress, total=passes, unit="pass", leave=False, delay=1) as bar:
        for done in range(passes):
            if done:
                plan, starts = next_plan(scene, paths, starts, weigh_births=done == 1)
            if not len(plan.path):
                return empty
            paths, claims, slots = associate(scene, plan, starts, slots)
            bar.update()
    return report(scene, paths, claims, empty, local[2])


def _reviser(tracker: Filter) -> MSMeMBerBP:
    """Whatever the filter, the passes use messages and Gaussians, with those of its settings that apply."""
    settings: dict[str, Any] = {name: getattr(tracker, name) for name in _SHARED if hasattr(tracker, name)}
    if isinstance(tracker, PMBM) and tracker.report_threshold == PMBM.report_threshold:
        del settings["report_threshold"]  # that default is for existence within one hypothesis
    return MSMeMBerBP(density=tracker.density if isinstance(tracker.density, Gaussian) else Unscented(), **settings)
