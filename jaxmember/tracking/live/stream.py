"""Tracking scans as they arrive."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmember.densities.base import Density
from jaxmember.errors import InputError, counted, within
from jaxmember.filters.adaptation import Adapter
from jaxmember.filters.base import Filter
from jaxmember.filters.claims import Claims
from jaxmember.filters.estimates import Estimates
from jaxmember.filters.registry import FilterChoice
from jaxmember.filters.reporting import ReportingRules
from jaxmember.io import limits
from jaxmember.io.arrays import checked_times
from jaxmember.io.logs.clock import Clock, read_time, show_time
from jaxmember.io.logs.source import Source, source_of
from jaxmember.io.tables.text import FilePath
from jaxmember.models.model import Model
from jaxmember.models.scans import FIRST_STEP
from jaxmember.settings import check_count, check_number, check_seed
from jaxmember.tracking.assignments import Assignments
from jaxmember.tracking.ids import Ids
from jaxmember.tracking.lineage import Lineage
from jaxmember.tracking.live.engine import Carry, Engine, Words, start
from jaxmember.tracking.live.packet import Detections, Packer, Poses
from jaxmember.tracking.live.snapshot import HeldScan, Learnt, Snapshot, read_snapshot, with_model, write_snapshot
from jaxmember.tracking.result import Names, Tracks, by_path
from jaxmember.tracking.rules import passing, poses_at, probably_at_rest
from jaxmember.tracking.running.capacity import choose_filter, grown
from jaxmember.tracking.running.chunks import check_finite
from jaxmember.tracking.running.memory import check_memory
from jaxmember.tracking.running.origin import as_state, choose_origin

Time = float | str | datetime.datetime | np.datetime64


class _Setup(NamedTuple):
    """What stays the same from scan to scan, until a buffer grows."""

    filter: Filter
    model: Model
    """In coordinates that start at the origin."""
    packer: Packer
    origin: Float[np.ndarray, " 3"]
    shift: Float[np.ndarray, " length"]
    state_shift: Float[np.ndarray, " state"]
    names: Names
    rules: ReportingRules
    engine: Engine
    adapted_shift: dict[str, float]


class _Moment(NamedTuple):
    """The tracker after some scan. Nothing in it changes, so a late scan can start again from an earlier one."""

    packer: Packer
    running: tuple[_Setup, Words] | None = None
    anchored: bool = False
    """Whether the origin is final."""
    time: float | None = None
    scans: int = 0
    ids: Ids = Ids()
    lineage: Lineage | None = None


class _Open(NamedTuple):
    """A scan that a late one could still precede."""

    scan: HeldScan
    after: _Moment
    tracks: Tracks


class Tracker:
    """Takes one scan at a time, and gives the tracks that `track` would give for the whole log.

    `filter`, `density`, `seed`, `assignments` and `adapt` are as for `track`. The first scan compiles the step, and
    so does one that outgrows the filter's capacity or `max_detections`, the room for each sensor's detections.
    A scan may be up to `max_delay` seconds older than the newest.
    """

    def __init__(
        self,
        model: Model,
        filter: FilterChoice | None = None,
        *,
        density: Density | str | None = None,
        seed: int = 0,
        max_detections: int = 16,
        max_delay: float = 0.0,
        assignments: bool = False,
        adapt: str | Sequence[str] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("A Tracker needs a model, such as load_model gives. Tracker.load reads a saved state.")
        check_count("max_detections", max_detections, 2 * limits.MAX_DETECTIONS)
        check_number("max_delay", max_delay, 0, limits.MAX_SECONDS)
        self._model, self._seed, self._source = model, int(check_seed(seed)), source_of(Clock(), model.crs)
        self._max_delay, self._assigns = float(max_delay), bool(assignments)
        self._filter = choose_filter(model, None, filter, density)
        self._filter.check_model(model)
        self._adapter = Adapter.of(adapt, model, self._filter)
        check_memory(self._filter, model, max_detections)
        self._zoned: bool | None = None
        self._settled = _Moment(Packer(model, max_detections))
        self._open: list[_Open] = []

    @property
    def model(self) -> Model:
        """As it was given. Assign another to go on with the same tracks and filter, but new numbers."""
        return self._model

    @model.setter
    def model(self, model: Model) -> None:
        with within("The tracker keeps its old model"):
            vars(self).update(vars(self._restored(with_model(self._snapshot(), model))))

    @property
    def filter(self) -> Filter:
        """With the capacity that it has grown to."""
        return self._filter if self._now.running is None else self._now.running[0].filter

    @property
    def time(self) -> float | None:
        """Of the newest scan taken in, in seconds."""
        return self._now.time

    @property
    def live_ids(self) -> set[int]:
        """The tracks that may be reported again. One that is not among them has ended for good."""
        live = set()
        for moment in [self._settled, *(one.after for one in self._open)]:
            if moment.running is not None:
                components, ids = _unpacked(*moment.running).state.components, moment.ids.by_label
                if moment.lineage:
                    ids = {label: moment.lineage.names[line][0] for label, line in ids.items()}
                live |= {ids[label] for label in components.label[components.existence > 0].tolist() if label in ids}
        return live

    @property
    def recent(self) -> list[Tracks]:
        """The tracks of each scan within `max_delay` of the newest, oldest first, as late scans have revised them."""
        return [one.tracks for one in self._open]

    def update(self, time: Time, detections: Detections, poses: Poses | None = None) -> Tracks:
        """Take in what the sensors saw at one time, and give the tracks at the newest. A refusal changes nothing.

        Args:
            time: Seconds, a date or ISO 8601 text, later than the last scan's or within `max_delay` of it.
            detections: An `[n, z]` array for each sensor that looked, by name. Angles are radians, anticlockwise.
            poses: For each sensor that moves, by name: `{"sensor_x": ..., "sensor_y": ..., "sensor_heading": ...}`.
        """
        time, source, zoned = self._read(time)
        try:
            if self._max_delay:
                tracks = self._insert(self._held(time, detections, poses), source)
            else:
                self._settled, tracks = self._advance(self._settled, time, detections, poses, source)
        except _Refusal as error:
            raise InputError(f"The scan at time {show_time(time)} was refused: {error}") from None
        self._zoned = zoned
        return tracks

    def predict(self, time: Time) -> Tracks:
        """The newest scan's tracks, moved on to `time`, with their chance of lasting until then. Nothing changes.

        The filter's reporting rules hold there too.
        """
        time, source, _ = self._read(time)
        now = self._now
        if now.time is not None and time < now.time:
            raise InputError(f"Cannot predict to time {show_time(time)}: the newest scan is at {show_time(now.time)}.")
        setup, words = now.running or self._set_up(self._filter, now.packer, np.zeros(3))
        carry = _unpacked(setup, words)
        key = jax.random.key(self._seed) if setup.filter.density.needs_key else None
        dt = 0.0 if now.time is None else time - now.time
        model = setup.model if carry.learnt is None else self._adapter.moved(setup.model, carry.learnt.offset)
        moved = jax.device_get(setup.filter.predict(model, carry.state, dt, key))
        reported = carry.reported & (moved.existence > 0)
        check_finite([np.isfinite(moved.covariance[reported]).all()], np.array([time]))
        last = carry.state.nursery.poses
        poses = poses_at(None if last is None else np.asarray(last)[None], np.zeros(reported.sum(), int), setup.model)
        modes = getattr(moved, "mode_probability", moved.existence[:, None])[reported]
        passes = passing(setup.rules, setup.model, moved.mean[reported], moved.covariance[reported], poses)
        reported[reported] = passes | probably_at_rest(setup.model, modes)
        report = moved._asdict() | {"reported": reported, "log_likelihood": np.zeros(1)}
        if carry.learnt is not None:
            report["adapted"] = np.asarray(self._adapter.estimates(setup.model, carry.learnt.offset))
        tracks = _tracks(report | {"shift": np.zeros(self._model.motion.dimensions)}, setup, now.ids, time, source)
        return (now.lineage or Lineage()).named(tracks) if self._model.motion.divisions else tracks

    def save(self, path: FilePath) -> None:
        """Write the model, the filter and the state, so that `load` goes on as if there had been no break."""
        write_snapshot(self._snapshot(), path)

    @classmethod
    def load(cls, path: FilePath, model: Model | None = None) -> Tracker:
        """Read what `save` wrote. A `model` takes the saved one's place; one with your own code must be given."""
        saved = read_snapshot(path, model)
        with within(path):
            return cls._restored(saved)

    def __repr__(self) -> str:
        scans, tracks = counted(self._now.scans, "scan"), counted((self._now.lineage or self._ids).last, "track")
        return f"Tracker({self.filter.name}, {scans}, {tracks} so far)"

    @property
    def _now(self) -> _Moment:
        return self._open[-1].after if self._open else self._settled

    @property
    def _ids(self) -> Ids:
        return self._now.ids

    def _snapshot(self) -> Snapshot:
        moment = self._settled
        if moment.running is None:
            filter, origin, carry = self._filter, None, self._first_carry(self._filter, self._model)
        else:
            setup = moment.running[0]
            filter, origin, carry = setup.filter, setup.origin, _unpacked(*moment.running)
        starts, states = self._adapter.numbers(self._model), np.transpose(carry.learnt or ()).tolist()
        return Snapshot(
            model=self._model,
            filter=filter,
            state=carry.state,
            ids=moment.ids,
            time=moment.time,
            zoned=self._zoned,
            scans=moment.scans,
            seed=self._seed,
            origin=origin if moment.anchored else None,
            max_detections=moment.packer.shape.room,
            has_poses=moment.packer.shape.has_poses,
            has_tilt=moment.packer.shape.has_tilt,
            has_blanks=moment.packer.shape.has_blanks,
            reported=carry.reported,
            max_delay=self._max_delay,
            assignments=self._assigns,
            lineage=moment.lineage,
            held=[one.scan for one in self._open],
            adapt=self._adapter.paths,
            learnt={name: Learnt(starts[name], tuple(state)) for name, state in zip(starts, states, strict=True)},
        )

    @classmethod
    def _restored(cls, saved: Snapshot) -> Tracker:
        self = cls(
            saved.model,
            saved.filter,
            seed=saved.seed,
            max_detections=saved.max_detections,
            max_delay=saved.max_delay,
            assignments=saved.assignments,
            adapt=saved.adapt,
        )
        self._zoned = saved.zoned
        if saved.scans:
            packer = Packer(saved.model, saved.max_detections, saved.has_poses, saved.has_tilt, saved.has_blanks)
            origin = np.zeros(3) if saved.origin is None else saved.origin
            carry = Carry.of(saved.state, saved.adaptation(self._adapter), saved.seed, saved.scans, saved.reported)
            running = self._set_up(saved.filter, packer, origin, carry)
            self._settled = _Moment(packer, running, saved.origin is not None, saved.time, saved.scans, saved.ids)
            self._settled = self._settled._replace(lineage=saved.lineage)
        with within("a scan that it holds was refused"):
            held = [self._held(*scan) for scan in saved.held]
            self._open = self._replayed(self._settled, held, self._source)
        return self

    def _read(self, time: Time) -> tuple[float, Source | None, bool | None]:
        """The seconds, how to write them back, and whether dates have a zone."""
        if isinstance(time, float | int) and abs(time) <= limits.MAX_SECONDS:
            return float(time), self._source, self._zoned
        seconds, clock = _in_seconds(time)
        zoned = clock.zone is not None if clock.dates else self._zoned
        if self._zoned not in (None, zoned):
            raise InputError("Some scans' times have a zone and some do not. Give all of them one.")
        return float(seconds), source_of(clock, self._model.crs), zoned

    def _held(self, time: float, detections: Detections, poses: Poses | None) -> HeldScan:
        """A checked copy, which the caller cannot change before it is taken in again."""
        newest = self._now.time
        if newest is not None and time < newest - self._max_delay:
            raise _Refusal(
                f"it is {newest - time:.6g} s older than the newest one, at {newest:.15g}, and max_delay is "
                f"{self._max_delay:g} s. Raise that."
            )
        try:
            packer, tidied = self._now.packer.tidy(detections, poses)
            packer.fill(FIRST_STEP, tidied, poses)
        except InputError as error:
            raise _Refusal(error) from None
        places = {name: {key: float(value) for key, value in pose.items()} for name, pose in (poses or {}).items()}
        return HeldScan(time, {name: np.array(values, np.float64) for name, values in tidied.items()}, places)

    def _insert(self, scan: HeldScan, source: Source | None) -> Tracks:
        """Go back to before the scan's time, and take in all scans from there in order."""
        earlier = [one for one in self._open if one.scan.time < scan.time]
        later = [one.scan for one in self._open[len(earlier) :]]
        if later and later[0].time == scan.time:
            twin = later.pop(0)
            if repeated := sorted(twin.detections.keys() & scan.detections.keys()):
                raise _Refusal(f"sensor '{repeated[0]}' has a scan at that time already.")
            scan = HeldScan(scan.time, twin.detections | scan.detections, twin.poses | scan.poses)
        scans = earlier + self._replayed(earlier[-1].after if earlier else self._settled, [scan, *later], source)
        settled = sum(one.scan.time < scans[-1].scan.time - self._max_delay for one in scans)
        self._settled, self._open = scans[settled - 1].after if settled else self._settled, scans[settled:]
        return scans[-1].tracks

    def _replayed(self, moment: _Moment, scans: Sequence[HeldScan], source: Source | None) -> list[_Open]:
        taken = []
        for scan in scans:
            moment, tracks = self._advance(moment, *scan, source)
            taken.append(_Open(scan, moment, tracks))
        return taken

    def _advance(
        self, before: _Moment, time: float, detections: Detections, poses: Poses | None, source: Source | None
    ) -> tuple[_Moment, Tracks]:
        packer, packet = _pack(before, time, detections, poses)
        packer.set_time(packet, time)
        if before.anchored and before.running and packer is before.packer:
            (setup, carry), anchored = before.running, True
        else:
            setup, carry, anchored = self._prepare(before, packer, packet)
        while True:
            after, output = setup.engine.step(setup.engine.model, carry, packet + setup.shift)
            report = np.asarray(output).view(setup.engine.report)[0]
            if not report["dropped"]:
                break
            larger = grown(setup.filter, self._model, int(report["dropped"]))
            setup, carry = self._set_up(larger, packer, setup.origin, _unpacked(setup, carry))
        if not report["finite"]:
            check_finite([False], np.array([time]))
        ids = before.ids.after(_estimates(report)) if report["newcomers"] else before.ids
        tracks = _tracks(report, setup, ids, time, source)
        if self._assigns:
            tracks = _with_assignments(tracks, report, ids)
        lineage = None
        if self._model.motion.divisions:
            lineage = (before.lineage or Lineage()).of_lines(ids.by_label.values())
            tracks = lineage.take_in(self._model, tracks)
        return _Moment(packer, (setup, after), anchored, time, before.scans + 1, ids, lineage), tracks

    def _prepare(
        self, before: _Moment, packer: Packer, packet: Float[np.ndarray, " length"]
    ) -> tuple[_Setup, Words, bool]:
        """The setup for a first scan or a larger one, and whether its origin is final."""
        scan = packer.shape.scan(packet)
        # Until there are components, whose coordinates would have to move with it, the origin is free.
        anchored = before.anchored or bool(self._model.sites) or bool(scan.mask.any())
        if before.running is None:
            return *self._set_up(self._filter, packer, choose_origin(self._model, scan)), anchored
        setup, carry = before.running
        origin = setup.origin if before.anchored else choose_origin(self._model, scan)
        if packer is not setup.packer or (origin != setup.origin).any():
            setup, carry = self._set_up(setup.filter, packer, origin, _unpacked(setup, carry))
        return setup, carry, anchored

    def _set_up(
        self,
        filter: Filter,
        packer: Packer,
        origin: Float[np.ndarray, " 3"],
        carry: Carry | None = None,
    ) -> tuple[_Setup, Words]:
        check_memory(filter, self._model, packer.shape.room)
        model = self._model.relative_to(origin) if origin.any() else self._model
        if carry is None:
            carry = self._first_carry(filter, model)
        elif len(carry.reported) < filter.capacity:
            carry = Carry.of(filter.resize(model, carry.state), carry.learnt, self._seed, int(carry.scans))
        engine, words = start(filter, self._adapter, model, packer.shape, carry, self._assigns)
        shifts, names = (packer.shift(origin), as_state(origin, model.motion)), Names.of(model)
        adapted_shift = self._adapter.shift(self._model, model)
        return _Setup(filter, model, packer, origin, *shifts, names, filter.rules, engine, adapted_shift), words

    def _first_carry(self, filter: Filter, model: Model) -> Carry:
        return Carry.of(filter.init(model), self._adapter.first(model), self._seed, 0)


class _Refusal(InputError):
    """A fault of the scan that `update` was given."""


def _pack(before: _Moment, time: float, detections: Detections, poses: Poses | None) -> tuple[Packer, np.ndarray]:
    dt = FIRST_STEP if before.time is None else time - before.time
    if dt <= 0:
        problem = f"it is {-dt:.6g} s older than the last one, at {before.time:.15g}. Feed scans in order of time"
        problem = problem if dt else "the last one had that time too. Give all its sensors in one call"
        raise _Refusal(f"{problem}, or give the Tracker a max_delay.")
    packer = before.packer
    try:
        while (packet := packer.fill(dt, detections, poses)) is None:
            packer, detections = packer.tidy(detections, poses)
    except InputError as error:
        raise _Refusal(error) from None
    return packer, packet


def _unpacked(setup: _Setup, carry: Words) -> Carry:
    return setup.engine.carry.unpack(jax.device_get(carry))


def _estimates(report: np.void) -> Estimates:
    return Estimates(*(report[name][None] for name in Estimates._fields))


def _tracks(report: Any, setup: _Setup, ids: Ids, time: float, source: Source | None) -> Tracks:
    """`Tracks.of` for one scan, in the fewest calls to NumPy. They would take as long as the filter does."""
    slots = report["reported"].nonzero()[0]
    track = np.array([ids.by_label[label] for label in report["label"][slots].tolist()], np.int64)
    order = track.argsort()
    slots = slots[order]
    return Tracks(
        scan=np.zeros(len(slots), np.int64),
        track=track[order],
        existence=report["existence"][slots],
        mean=report["mean"].take(slots, 0) + setup.state_shift,
        covariance=report["covariance"].take(slots, 0),
        times=np.array([time]),
        log_likelihood=report["log_likelihood"].astype(np.float64),
        state_names=setup.names.state,
        source=source,
        rules=setup.rules,
        adapted=by_path(report["adapted"][None], setup.adapted_shift) if setup.adapted_shift else None,
        shift=report["shift"][None].astype(np.float64) if setup.model.motion.shared else None,
        **setup.names.details(report, slots),
    )


def _with_assignments(tracks: Tracks, report: np.void, ids: Ids) -> Tracks:
    claims = Claims(*(report[f"claims.{name}"][None] for name in Claims._fields))
    label = np.array(sorted(report["label"][report["reported"] > 0].tolist(), key=ids.by_label.__getitem__), np.int64)
    return dataclasses.replace(
        tracks, assignments=Assignments.of(claims, tracks.scan, tracks.track, tracks.existence, label)
    )


def _in_seconds(time: Any) -> tuple[float, Clock]:
    if isinstance(time, str):
        return read_time(time)
    if isinstance(time, datetime.datetime | np.datetime64) and not pd.isna(time):
        date = pd.Timestamp(time)
        return date.timestamp(), Clock(dates=True, zone=date.tzinfo)
    return checked_times([time], 1)[0], Clock()
