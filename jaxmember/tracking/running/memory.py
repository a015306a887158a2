"""Refusing a filter that would not fit in memory, from its settings alone."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxmember.densities.base import Density
from jaxmember.densities.mixture import GaussianMixture
from jaxmember.errors import InputError
from jaxmember.filters.base import Filter
from jaxmember.filters.components import placeholder
from jaxmember.filters.cphd import CPHD
from jaxmember.filters.gnn import GNN
from jaxmember.filters.ic_phd import ICPHD
from jaxmember.filters.ms_cphd import MSCPHD
from jaxmember.filters.pmbm import PMBM
from jaxmember.io import limits
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans


def check_memory(filter: Filter, model: Model, detections: int, scans: int = 1) -> None:
    needed = step_bytes(filter, model, detections, scans)
    if needed > limits.MAX_STEP_BYTES:
        sizes = {
            name: getattr(filter, name, 1) for name in ("capacity", "max_subsets", "max_partitions", "max_hypotheses")
        }
        sizes |= vars(filter.density)
        named = ", ".join(f"{name} {size:,}" for name, size in sizes.items() if type(size) is int and size > 1)
        raise InputError(
            f"With {named} and room for {detections:,} detections a sensor, {filter.name} would need about "
            f"{needed / 2**30:,.0f} GiB, past the limit of {limits.MAX_STEP_BYTES / 2**30:.3g} GiB. "
            "Lower those settings, raise prune_threshold, or thin the detections."
        )


def step_bytes(filter: Filter, model: Model, detections: int, scans: int = 1) -> int:
    return jnp.result_type(float).itemsize * step_size(filter, model, detections, scans)


def step_size(chosen: Filter, model: Model, detections: int, scans: int = 0) -> int:
    """Roughly how many numbers a step works through, and with `scans` how many so many steps put out."""
    size, sensors = model.motion.state_size, len(model.sensors)
    belief = len(model.motions) * model.gaussians_a_mode * _belief_size(chosen.density, model.augmented_size)
    slots = chosen.capacity + len(model.sites)
    width = getattr(chosen, "max_subsets", 1) + chosen.shares_labels
    newborn = 0
    if birth := model.detection_birth:
        starters = filter(model.starts_tracks, model.sensors)
        newborn = detections * max(birth.cells(sensor, model.motion.dimensions) for sensor in starters)
    # Every point of a belief, be it a Gaussian or a particle, meets every detection.
    pair = 2 * belief // model.augmented_size
    if isinstance(chosen.density, GaussianMixture):
        pair = belief * (2 + chosen.density.max_gaussians)
    work = slots * width * detections * pair + 4 * (slots + newborn) * width * belief
    work += getattr(chosen, "max_partitions", 0) * width * (2 * slots + sensors * detections)
    work += chosen.shares_labels * slots**2
    if isinstance(chosen, PMBM | GNN):  # each hypothesis ranks the slots for each detection, and meets the others
        rows = chosen.max_hypotheses
        work += rows * detections * (2 * slots + rows + (chosen.max_candidates + 2) ** 2) + 2 * slots**2
    if isinstance(chosen, CPHD):  # subsets are compared with each other, and components merged
        work += (slots * width) ** 2 + slots**2 * pair
    if isinstance(chosen, ICPHD):  # every detection updates every component, and three times the slots are merged
        work += slots * detections * belief + (3 * slots) ** 2 * pair
    if isinstance(chosen, MSCPHD):  # every subset updates every component
        work += slots**2 * belief
    output = 2 * scans * (slots * (size**2 + size + 3) + sensors * detections * (size + 2))
    return work + output


def work_of(filter: Filter, model: Model, logs: Sequence[Scans], least_a_look: int = 0) -> int:
    """The numbers that a pass over the logs works through. It stands for time, whatever the machine or precision."""
    each = max(step_size(filter, model, max(log.max_detections for log in logs)), least_a_look)
    return each * sum(int(np.sum(log.looked)) for log in logs)


@functools.cache
def _belief_size(density: Density, state_size: int) -> int:
    belief = jax.eval_shape(lambda: density.from_moments(placeholder(state_size, 1), jax.random.key(0)))
    return sum(leaf.size for leaf in jax.tree.leaves(belief))
