"""What each path's earlier and later detections say of the marks that its target keeps."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.compilation import host_program
from jaxmember.filters.claims import Claims
from jaxmember.models.parts.remembered import RememberedMark
from jaxmember.tracking.blocks import in_blocks
from jaxmember.tracking.places import clump_marks, sightings
from jaxmember.tracking.small_matrices import Numbers
from jaxmember.tracking.trajectories.paths import Indices, Paths, join, take
from jaxmember.tracking.trajectories.scene import Scene

Memories = Float[np.ndarray, "rows values"]

_BLOCK = 1024


class Recollection(NamedTuple):
    """Of one remembered mark, at each row."""

    part: RememberedMark
    earlier: Memories
    until_now: Memories
    """With the row's own detections."""
    later: Memories
    from_now_on: Memories

    def fit(self, past: Indices, rest: Indices) -> Numbers:
        """How much likelier the marks from `rest` on are after the rows before `past` than after their own."""
        ahead = self.from_now_on[rest]
        other, own = (in_blocks(_combined, self.part, self.earlier[rows], ahead)[1] for rows in (past, rest))
        return other - own

    def reported(self, rows: Indices) -> Float[np.ndarray, "rows shown"]:
        """What tracks show, given the whole path."""
        return in_blocks(_combined, self.part, self.later[rows], self.until_now[rows])[0]


def recollect(scene: Scene, paths: Paths, claims: Claims) -> list[Recollection]:
    """For each of the model's memories. The labels of the `claims` are rows of the paths."""
    found = []
    for name, part in scene.model.memories.items():
        users = [(index, sensor) for index, sensor in enumerate(scene.model.sensors) if name in sensor.memories]
        parts = [sensor.memories[name] for _, sensor in users]
        seen = [
            _marks(scene, paths, claims, index, sensor.place_of(part))
            if part.columns
            else _clumps(scene, paths, claims, index)
            for index, sensor in users
        ]
        dt = np.append(scene.dt, 0.0)
        forwards = _along_rows(parts, (paths.first, dt[paths.scan], seen))
        backwards = _along_rows(parts, take((paths.last, dt[paths.scan + 1], seen), slice(None, None, -1)))
        found.append(Recollection(part, *forwards, *take(backwards, slice(None, None, -1))))
    return found


def _marks(
    scene: Scene, paths: Paths, claims: Claims, sensor: int, columns: slice
) -> tuple[Float[np.ndarray, "rows columns"], Numbers]:
    """Those of each row's likeliest detection by one sensor, and the chance that the row's target made it."""
    row, made = claims.label[:, sensor], claims.if_target[:, sensor]
    claimed = np.nonzero((row >= 0) & (made > 0) & scene.scans.mask[:, sensor])
    claimed = take(claimed, np.argsort(made[claimed]))  # so that the likeliest is written last
    marks, chance = np.zeros((len(paths.path), columns.stop - columns.start)), np.zeros(len(paths.path))
    marks[row[claimed]], chance[row[claimed]] = scene.scans.measurements[:, sensor, :, columns][claimed], made[claimed]
    return marks, chance


def _clumps(scene: Scene, paths: Paths, claims: Claims, sensor: int) -> tuple[Float[np.ndarray, "rows 4"], Numbers]:
    """The same for a sensor with many returns, of all those that each row's target probably made."""
    scan, slot, place = sightings(scene.model, scene.scans)[sensor]
    row = np.asarray(claims.label)[scan, sensor, slot]
    own = (row >= 0) & (claims.if_target[scan, sensor, slot] > 0.5)
    marks = clump_marks(place[own], row[own], len(paths.path))
    return marks, np.minimum(marks[:, 0], 1.0)


def _along_rows(parts: list[RememberedMark], rows: Any) -> tuple[Memories, Memories]:
    """The memories before and after each row, in blocks of one size so that all logs share a compilation."""
    count, memory, found = len(rows[0]), np.asarray(parts[0].blank()), []
    for start in range(0, count, _BLOCK):
        block = take(rows, np.minimum(np.arange(start, start + _BLOCK), count - 1))
        memory, both = jax.device_get(_remember(*jax.device_put((parts, memory, block))))
        found.append(both)
    return take(join(*found), slice(count))


@host_program()
def _remember(parts: list[RememberedMark], memory: Float[Array, " values"], rows: Any) -> tuple[Array, Any]:
    def step(memory: Array, row: tuple[Bool[Array, ""], Array, Any]) -> tuple[Array, tuple[Array, Array]]:
        is_first, dt, seen = row
        memory = before = jnp.where(is_first, parts[0].blank(), parts[0].aged(memory, dt))
        for part, (marks, chance) in zip(parts, seen, strict=True):
            rivals = jnp.stack([memory, part.combined(memory, part.noted(marks))[0]], axis=1)
            memory = part.mixed(rivals, jnp.stack([1 - chance, chance]))
        return memory, (before, memory)

    return jax.lax.scan(step, memory, rows)


@host_program()
def _combined(part: RememberedMark, own: Float[Array, "rows values"], other: Array) -> tuple[Array, Array]:
    memory, log_ratio = part.combined(own.T, other.T)
    return part.reported(memory).T, log_ratio
