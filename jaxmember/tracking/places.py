"""Where in the world a log's detections lie."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmember.compilation import host_program
from jaxmember.filters.loop import over_scans
from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.tracking.running.origin import recenter


class Sightings(NamedTuple):
    """One sensor's detections, without those that it ignores."""

    scan: Int[np.ndarray, " rows"]
    slot: Int[np.ndarray, " rows"]
    place: Float[np.ndarray, "rows space"]


def sightings(model: Model, scans: Scans) -> dict[int, Sightings]:
    """By the index of each sensor that fixes a position."""
    local_model, local_scans, origin = recenter(model, scans)
    places, mask = map(np.asarray, _places(local_model, local_scans.replace(source=None)))
    found = {}
    for index, sensor in enumerate(model.sensors):
        if sensor.fixes(model.motion.dimensions) == "position":
            scan, slot = np.nonzero(mask[:, index] & np.isfinite(places[:, index]).all(-1))
            found[index] = Sightings(scan, slot, places[scan, index, slot] + origin[: places.shape[-1]])
    return found


@host_program()
def _places(model: Model, scans: Scans) -> tuple[Float[Array, "scans sensors detections space"], Array]:
    def take_in(found: tuple[Array, Array], look: Look) -> tuple[Array, Array]:
        if look.sensor.fixes(look.motion.dimensions) != "position":
            return found
        return found[0].at[look.index].set(look.places.T), found[1].at[look.index].set(look.mask)

    def one_scan(stacked: StackedModel, _: None, scan: Scans, __: None) -> tuple[None, tuple[Array, Array]]:
        nowhere = jnp.zeros((*scan.mask.shape, model.motion.dimensions)), jnp.zeros_like(scan.mask)
        return None, stacked.fold(take_in, nowhere, scan)

    return over_scans(one_scan, model, None, scans, None)[1]


def with_only(scans: Scans, kept: Bool[np.ndarray, "scans sensors detections"]) -> Scans:
    """The kept detections move to the first slots."""
    order = np.argsort(~kept, axis=-1, kind="stable")
    measurements = np.take_along_axis(scans.measurements, order[..., None], 2)
    made_by = None if scans.made_by is None else np.take_along_axis(scans.made_by, order, 2)
    return scans.replace(measurements=measurements, mask=np.take_along_axis(kept, order, 2), made_by=made_by)


def clump_marks(
    place: Float[np.ndarray, "rows space"], clump: Int[np.ndarray, " rows"], clumps: int
) -> Float[np.ndarray, "clumps 4"]:
    """Each clump's count, and the xx, xy and yy of its scatter."""
    count = np.bincount(clump, minlength=clumps)
    x, y = (values - (np.bincount(clump, values, clumps) / np.maximum(count, 1))[clump] for values in place.T[:2])
    return np.column_stack([count, *(np.bincount(clump, square, clumps) for square in (x * x, x * y, y * y))])
