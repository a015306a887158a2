"""How many slots a log needs. A wrong guess costs a recompilation or some speed, never a track."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxmember.densities.base import Density
from jaxmember.errors import InputError
from jaxmember.filters.base import MAX_CAPACITY, Filter
from jaxmember.filters.pmbm import PMBM
from jaxmember.filters.registry import FILTERS, FilterChoice, make_filter
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import Scans, padded_size
from jaxmember.pytree import is_traced

# Up to this many, XLA's CPU backend sums over the slots in one loop, and a step is several times faster.
_STREAM_SLOTS = 32
_RIVALS = 3
"""Slots for each track, in a filter that keeps its rival histories."""


def choose_filter(
    model: Model, scans: Scans | int | None, filter: FilterChoice | None, density: Density | str | None = None
) -> Filter:
    """A given filter as it is. Otherwise one by name, class or model, sized for scans, a padding or a stream."""
    require_model(model)
    if isinstance(filter, Filter):
        if density is not None:
            raise InputError("Give the density to the filter itself, as in MSMeMBer(density=Gaussian()).")
        return filter
    chosen = make_filter(model, filter, density)
    if "capacity" in dict(model.filter_settings):
        return chosen
    rivals = _RIVALS if isinstance(chosen, PMBM) else 1
    if scans is None:
        sites = len(model.sites)
        return with_room_for(chosen, model, max(rivals * _STREAM_SLOTS - sites, rivals * sites))
    capped = chosen.cap(_expected_targets(model, scans))
    return with_room_for(chosen, model, max(rivals * _expected_components(model, scans), capped))


def filter_for_all(
    model: Model, logs: Sequence[Scans], filter: FilterChoice | None, density: Density | str | None
) -> Filter:
    """Sized for the log that needs most room, so that all share one compilation."""
    return max((choose_filter(model, log, filter, density) for log in logs), key=lambda one: one.capacity)


def has_chosen_capacity(choice: FilterChoice | None) -> bool:
    """An object of the library's filters keeps its capacity, and any other if that is not its class's default."""
    return isinstance(choice, Filter) and (type(choice) in FILTERS.values() or choice.capacity != type(choice).capacity)


def with_room_for(filter: Filter, model: Model, components: int) -> Filter:
    """Round up so that the slots and the Gaussian births together fill whole vector registers."""
    sites = len(model.sites)
    return dataclasses.replace(filter, capacity=min(padded_size(components + sites) - sites, MAX_CAPACITY))


def grown(filter: Filter, model: Model, dropped: int) -> Filter:
    if filter.capacity >= MAX_CAPACITY:
        raise InputError(
            f"The scene needs more than {MAX_CAPACITY:,} components. Raise prune_threshold, or lower the birth rate."
        )
    return with_room_for(filter, model, min(3 * (filter.capacity + dropped) // 2, 4 * filter.capacity + 8))


def _expected_targets(model: Model, scans: Scans | int) -> int:
    """In the log's busier part, from the detections beyond clutter. Zero if that cannot be read."""
    if not isinstance(scans, Scans) or is_traced((model, scans)):
        return 0
    counts, looked = np.asarray(scans.mask).sum(-1), np.asarray(scans.looked)
    targets = 0.0
    for index, sensor in enumerate(model.sensors):
        own = counts[..., index][looked[..., index]]
        if len(own):
            busier = max(part.mean() for part in np.array_split(own, min(len(own), 4)))
            targets = max(targets, (busier - sensor.clutter_rate) / max(sensor.detection_probability, 0.3))
    return round(float(targets)) + 1


def _expected_components(model: Model, scans: Scans | int) -> int:
    """The targets, and the unconfirmed births that linger for a few scans."""
    in_turns = 1.0
    if not isinstance(scans, Scans):
        busiest = np.full(len(model.sensors), scans)
    elif is_traced(scans.mask):
        busiest = np.full(len(model.sensors), scans.max_detections)
    else:
        counts = np.asarray(scans.mask).sum(-1).reshape(-1, len(model.sensors))
        busiest = counts.max(0, initial=0)
        # Sensors that look at different times are seldom all at their busiest together.
        in_turns = min(2 * counts.sum(1).max(initial=0) / max(busiest.sum(), 1), 1.0)
    busiest = busiest / [3 if sensor.gathers else 1 for sensor in model.sensors]  # a clump has several rows
    components: float = 6 * len(model.gaussian_births) + max(busiest.max(), len(model.initial))
    if birth := model.detection_birth:
        is_rich = model.motion.modes or any(p.lasting_error or (p.hides and not p.makes_events) for p in model.parts)
        if birth.initial_count is not None and not is_traced(birth.initial_count):  # few may be in any one scan
            components = max(components, float(birth.initial_count) * (1 if is_rich else 1.25))
        for sensor, count in zip(model.sensors, busiest, strict=True):
            cells = birth.cells(sensor, model.motion.dimensions)
            components += model.starts_tracks(sensor) * cells * count * 0.75 * in_turns
            components += (sensor.false_objects is not None and not model.starts_tracks(sensor)) * count
        # A richer model takes longer to compile anew, so it starts with room to spare.
        components *= 1.25 if is_rich else 1
    return max(int(components), 12)
