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
from jaxmember.filters.reporting import RULES
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, check_log
from jaxmember.progress import progress_bar
from jaxmember.settings import check_count
from jaxmember.tracking.assignments import Assignments
from jaxmember.tracking.lineage import with_lineage
from jaxmember.tracking.logs.batch import follow
from jaxmember.tracking.result import Tracks
from jaxmember.tracking.rules import latest_poses
from jaxmember.tracking.running.capacity import choose_filter, with_room_for
from jaxmember.tracking.running.origin import as_state, recenter
from jaxmember.tracking.trajectories import candidates
from jaxmember.tracking.trajectories.association import associate
from jaxmember.tracking.trajectories.plans import first_plan, next_plan
from jaxmember.tracking.trajectories.report import report
from jaxmember.tracking.trajectories.scene import Scene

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

    Args:
        model, scans, filter, density, seed, progress, check: As for `track`. The filter proposes the trajectories.
        passes: How often the detections are then associated again.

    Returns:
        Smoothed tracks, which hold the revised assignments.
    """
    check_log(model, scans)
    check_count("passes", passes, 100, at_least=2)
    chosen, found = choose_filter(model, scans, filter, density), candidates.Candidates()
    if model.detection_birth is None and chosen is not filter and "prune_threshold" not in dict(model.filter_settings):
        # A target that is missed at its site has no other way in, and its component is then far below the usual floor.
        chosen = dataclasses.replace(chosen, prune_threshold=min(chosen.prune_threshold, _PRUNE_AT_SITES))
        if "capacity" not in dict(model.filter_settings):  # components linger, and to grow later costs a compilation
            chosen = with_room_for(chosen, model, 3 * chosen.capacity // 2)
    local = recenter(model, scans)
    filtered = follow(model, scans, local, chosen, seed, progress, check, found.take_in, observe=candidates.observe)
    nothing = Assignments(np.zeros(scans.mask.shape, np.int64), np.full(scans.mask.shape, np.nan))
    empty = dataclasses.replace(filtered.rows(slice(0)), smoothed=True, assignments=nothing)
    if not len(scans):
        return with_lineage(model, empty)
    scene = Scene(*local[:2], _reviser(chosen), np.concatenate(found.undetected), latest_poses(local[1]))
    if model.motion.collective:
        mothers = dataclasses.replace(filtered, mean=filtered.mean - as_state(local[2], model.motion))
        scene = scene._replace(shift=filtered.shift, mothers=mothers)
    paths, slots = found.paths(scene), 0
    if not len(paths.path):
        return with_lineage(model, empty)
    plan, starts = first_plan(scene, paths)
    with progress_bar(progress, desc="revising", total=passes, unit="pass", leave=False) as bar:
        for done in range(passes):
            if not len(plan.path):
                return with_lineage(model, empty)
            paths, claims, slots = associate(scene, plan, starts, slots)
            if done + 1 < passes:
                plan, starts = next_plan(scene, paths, claims, starts, weigh_births=done == 0)
            bar.update()
    return report(scene, paths, claims, empty, local[2])


def _reviser(filter: Filter) -> MSMeMBerBP:
    """Whatever the filter, the passes use messages and Gaussians, with those of its settings that apply."""
    settings: dict[str, Any] = {name: getattr(filter, name) for name in _SHARED if hasattr(filter, name)}
    if isinstance(filter, PMBM) and filter.report_threshold == PMBM.report_threshold:
        del settings["report_threshold"]  # that default is for existence within one hypothesis
    return MSMeMBerBP(density=filter.density if isinstance(filter.density, Gaussian) else Unscented(), **settings)
