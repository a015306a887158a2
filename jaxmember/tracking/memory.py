"""Refusing a filter that would not fit in memory, from its settings alone."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp

from jaxmember.densities.base import Density
from jaxmember.densities.mixture import GaussianMixture
from jaxmember.errors import InputError
from jaxmember.filters.base import Filter
from jaxmember.filters.components import placeholder
from jaxmember.filters.cphd import CPHD
from jaxmember.filters.ms_cphd import MSCPHD
from jaxmember.filters.pmbm import PMBM
from jaxmember.io import limits
from jaxmember.models.model import Model


def check_memory(tracker: Filter, model: Model, detections: int, scans: int = 1) -> None:
    needed = step_bytes(tracker, model, detections, scans)
    if needed > limits.MAX_STEP_BYTES:
        sizes = {
            name: getattr(tracker, name, 1) for name in ("capacity", "max_subsets", "max_partitions", "max_hypotheses")
        }
        sizes |= vars(tracker.density)
        named = ", ".join(f"{name} {size:,}" for name, size in sizes.items() if type(size) is int and size > 1)
        raise InputError(
            f"With {named} and room for {detections:,} detections a sensor, {tracker.name} would need about "
            f"{needed / 2**30:,.0f} GiB, past the limit of {limits.MAX_STEP_BYTES / 2**30:.3g} GiB. "
            "Lower those settings, raise prune_threshold, or thin the detections."
        )


def step_bytes(tracker: Filter, model: Model, detections: int, scans: int = 1) -> int:
    """A rough count of a step's working memory, and of the output of `scans` steps."""
    size, sensors = model.motion.state_size, len(model.sensors)
    errors = sum(len(sensor.columns) for sensor in model.sensors if sensor.persistent_error)
    copies = len(model.motions) * (3 if any(sensor.outliers for sensor in model.sensors) else 1)
    belief = copies * _belief_size(tracker.density, size + errors)
    slots = tracker.capacity + len(model.sites)
    width = getattr(tracker, "max_subsets", 1) + tracker.shares_labels
    newborn = 0
    if birth := model.detection_birth:
        newborn = detections * (1 if birth.range is None else birth.range_cells)
    # Every point of a belief, be it a Gaussian or a particle, meets every detection.
    pair = 2 * belief // (size + errors)
    if isinstance(tracker.density, GaussianMixture):
        pair = belief * (2 + tracker.density.max_gaussians)
    work = slots * width * detections * pair + 4 * (slots + newborn) * width * belief
    work += getattr(tracker, "max_partitions", 0) * width * (2 * slots + sensors * detections)
    work += tracker.shares_labels * slots**2
    if isinstance(tracker, PMBM):  # each hypothesis ranks the slots for each detection, and meets the others
        rows = tracker.max_hypotheses
        work += rows * detections * (2 * slots + rows + (tracker.max_candidates + 2) ** 2) + 2 * slots**2
    if isinstance(tracker, CPHD):  # subsets are compared with each other, and components merged
        work += (slots * width) ** 2 + slots**2 * pair
    if isinstance(tracker, MSCPHD):  # every subset updates every component
        work += slots**2 * belief
    output = 2 * scans * (slots * (size**2 + size + 3) + sensors * detections * (size + 2))
    return jnp.result_type(float).itemsize * (work + output)


@functools.cache
def _belief_size(density: Density, state_size: int) -> int:
    belief = jax.eval_shape(lambda: density.from_moments(placeholder(state_size, 1), jax.random.key(0)))
    return sum(leaf.size for leaf in jax.tree.leaves(belief))
