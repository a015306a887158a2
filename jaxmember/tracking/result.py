"""Reported tracks on the host, in the log's own coordinates."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmember.errors import InputError, counted
from jaxmember.filters.estimates import Estimates
from jaxmember.filters.reporting import ReportingRules
from jaxmember.models.model import Model
from jaxmember.models.parts.remembered import RememberedMark
from jaxmember.models.wrapping import Wraps, brought_inside
from jaxmember.pytree import Leaf
from jaxmember.tracking.assignments import Assignments
from jaxmember.tracking.ids import Ids

_BY_ROW = ("scan", "track", "existence", "mean", "covariance")
_OPTIONAL_BY_ROW = ("mode_probability", "class_probability", "lag_covariance", "parent")


class Names(NamedTuple):
    """What the entries of a track's vectors stand for."""

    state: tuple[str, ...]
    modes: tuple[str, ...]
    classes: tuple[str, ...]
    marks: tuple[tuple[RememberedMark, slice], ...]
    """Each with its place among the estimates' `marks`."""
    wraps: Wraps = ()

    @classmethod
    def of(cls, model: Model) -> Names:
        parts = list(model.memories.values())
        ends = np.cumsum([0, *(len(jax.eval_shape(lambda p: p.reported(p.blank()), part)) for part in parts)]).tolist()
        marks = tuple(zip(parts, map(slice, ends, ends[1:]), strict=True))
        return cls(model.motion.state_names, model.motion.mode_names, model.class_names, marks, model.wraps)

    def details(self, estimates: Any, rows: Any) -> dict[str, Any]:
        """The fields of `Tracks` that only some models fill. `estimates` is looked up by name."""
        found: dict[str, Any] = {"wraps": self.wraps}
        for what, names in [("mode", self.modes), ("class", self.classes)]:
            if names:
                found |= {f"{what}_names": names, f"{what}_probability": estimates[f"{what}_probability"][rows]}
        if self.marks:
            shown = np.asarray(estimates["marks"])[rows]
            found["marks"] = {k: v for part, at in self.marks for k, v in part.as_columns(shown[:, at]).items()}
        return found


def by_path(estimates: Float[np.ndarray, "scans numbers"], shift: dict[str, float]) -> dict[str, np.ndarray]:
    """`Tracks.adapted`, from the device's estimates and `Adapter.shift`."""
    return dict(zip(shift, (estimates + np.array(list(shift.values()))).T, strict=True))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """One row for each reported target at each scan, in order of time and then of id."""

    scan: Int[np.ndarray, " rows"]
    """The index into `times`."""
    track: Int[np.ndarray, " rows"]
    """Ids count from 1, in order of first report, and then of x."""
    existence: Float[np.ndarray, " rows"]
    mean: Float[np.ndarray, "rows state"]
    covariance: Float[np.ndarray, "rows state state"]
    times: Float[np.ndarray, " scans"]
    log_likelihood: Float[np.ndarray, " scans"]
    state_names: tuple[str, ...]
    source: Any = None
    smoothed: bool = False
    mode_probability: Float[np.ndarray, "rows modes"] | None = None
    mode_names: tuple[str, ...] = ()
    class_probability: Float[np.ndarray, "rows classes"] | None = None
    class_names: tuple[str, ...] = ()
    assignments: Assignments | None = None
    """Which track made each detection, if that was asked for."""
    lag_covariance: Float[np.ndarray, "rows state state"] | None = None
    """In smoothed tracks, the covariance of a row's state with that of the track's next row."""
    rules: ReportingRules | None = None
    """The filter's, which also hold at times between the scans."""
    poses: Float[np.ndarray, "scans sensors placing"] | None = None
    """Where moving sensors had last looked from, which one of the rules needs."""
    adapted: dict[str, Float[np.ndarray, " scans"]] | None = None
    """With `adapt`: each number's estimate after each scan, by its path. Angles are radians."""
    marks: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """What the tracks remember, by column and row: their sizes, their `identity` and its `identity_probability`."""
    parent: Int[np.ndarray, " rows"] | None = None
    """With divisions, the id of the track that each came from, or 0."""
    shift: Float[np.ndarray, "scans space"] | None = None
    """With a shared motion, how far all targets were shifted since the scan before."""
    wraps: Wraps = ()
    """The axes that wrap around. Along them `mean` runs on without a jump, and tables bring it back inside."""

    @classmethod
    def of(
        cls,
        estimates: Estimates,
        log_likelihood: Float[Leaf, " scans"],
        times: Float[np.ndarray, " scans"],
        origin: Float[np.ndarray, " space"],
        names: Names,
        ids: Ids,
    ) -> Tracks:
        """From a filter's padded output over some scans, on the host. `ids` is `Ids.after` these scans."""
        scan, slot = np.nonzero(estimates.reported)
        track = np.array([ids.by_label[label] for label in estimates.label[scan, slot].tolist()], np.int64)
        order = np.lexsort((track, scan))
        rows = scan, slot[order]
        mean = np.asarray(estimates.mean)[rows].astype(np.float64)
        mean[:, : len(origin)] += origin
        return cls(
            scan=scan,
            track=track[order],
            existence=np.asarray(estimates.existence)[rows],
            mean=mean,
            covariance=np.asarray(estimates.covariance)[rows],
            times=np.asarray(times, np.float64),
            log_likelihood=np.asarray(log_likelihood, np.float64),
            state_names=names.state,
            **names.details(estimates._asdict(), rows),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Tracks]) -> Tracks:
        """Join the results of consecutive stretches of one log."""
        starts = np.cumsum([0] + [len(part.times) for part in parts[:-1]])
        joined: dict[str, Any] = {}
        for name in (*_BY_ROW, *_OPTIONAL_BY_ROW, "times", "log_likelihood", "poses", "shift"):
            columns = [getattr(part, name) for part in parts]
            joined[name] = None if any(column is None for column in columns) else np.concatenate(columns)
        joined["marks"] = {name: np.concatenate([part.marks[name] for part in parts]) for name in parts[0].marks}
        joined["scan"] += np.repeat(starts, list(map(len, parts)))
        if assigned := [part.assignments for part in parts if part.assignments is not None]:
            if len(assigned) < len(parts):
                raise InputError("Only some of these tracks have assignments, so they cannot be joined.")
            joined["assignments"] = Assignments.concatenate(assigned)
        if len({tuple(part.adapted or ()) for part in parts}) > 1:
            raise InputError("These tracks did not all adapt the same numbers, so they cannot be joined.")
        adapted = [part.adapted for part in parts if part.adapted]
        joined["adapted"] = (
            {path: np.concatenate([one[path] for one in adapted]) for path in adapted[0]} if adapted else None
        )
        return dataclasses.replace(parts[0], **joined)

    def rows(self, chosen: Any) -> Tracks:
        """With only the chosen rows."""
        columns = {name: getattr(self, name) for name in _BY_ROW + _OPTIONAL_BY_ROW}
        kept = {name: cells[chosen] for name, cells in columns.items() if cells is not None}
        return dataclasses.replace(self, **kept, marks={name: cells[chosen] for name, cells in self.marks.items()})

    @property
    def seconds(self) -> Float[np.ndarray, " rows"]:
        """The time of each row."""
        return self.times[self.scan]

    @property
    def total_shift(self) -> Float[np.ndarray, "scans space"]:
        """How far all targets had been shifted by each scan, which is zero without a shared motion."""
        space = self.state_names.index("vx")
        return np.zeros((len(self.times), space)) if self.shift is None else np.cumsum(self.shift, axis=0)

    @property
    def cardinality(self) -> Int[np.ndarray, " scans"]:
        """The number of reported targets at each scan."""
        return np.bincount(self.scan, minlength=len(self.times))

    def to_dataframe(self, *, seconds: bool = False) -> pd.DataFrame:
        """`time`, `track`, the state, `existence` and the state's standard deviations (`x_std`, ...).

        With modes there are also the likeliest `mode` and the chance of each (`mode_usual`, ...), and with classes
        the likeliest `class` and its `class_probability`. The `marks` come last. Times are written as the log wrote
        them, unless `seconds` asks for plain numbers.
        """
        std = np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0))
        table = pd.DataFrame(
            {"time": self.seconds, "track": self.track}
            | dict(zip(self.state_names, brought_inside(self.mean, self.wraps).T, strict=True))
            | {"existence": self.existence}
            | {f"{name}_std": column for name, column in zip(self.state_names, std.T, strict=True)}
        )
        if self.parent is not None:
            table["parent"] = pd.Series(self.parent, dtype="Int64").where(self.parent > 0)
        if self.mode_probability is not None:
            table["mode"] = np.array(self.mode_names, object)[self.mode_probability.argmax(1)]
            table[[f"mode_{name}" for name in self.mode_names]] = self.mode_probability
        if self.class_probability is not None:
            table["class"] = np.array(self.class_names, object)[self.class_probability.argmax(1)]
            table["class_probability"] = self.class_probability.max(1)
        for name, cells in self.marks.items():
            table[f"mark_{name}" if name in table else name] = cells
        return table if seconds or self.source is None else self.source.restore(table)

    def shifts_table(self) -> pd.DataFrame:
        """For each scan: `time`, the shift since the scan before (`shift_x`, ...) and the sum (`total_x`, ...)."""
        if self.shift is None:
            raise InputError("These tracks have no shifts. Give the model's motion a `shared` table.")
        table = pd.DataFrame({"time": self.times if self.source is None else self.source.clock.write(self.times)})
        for name, values in [("shift", self.shift), ("total", self.total_shift)]:
            table[[f"{name}_{axis}" for axis in self.state_names[: values.shape[1]]]] = values
        return table

    def __len__(self) -> int:
        return len(self.track)

    def __repr__(self) -> str:
        return (
            f"Tracks({counted(len(np.unique(self.track)), 'track')} over {counted(len(self.times), 'scan')}, "
            f"{counted(len(self), 'row')}, log-likelihood {self.log_likelihood.sum():.1f})"
        )

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self.to_dataframe().to_html(max_rows=10, index=False)}"
