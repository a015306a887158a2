"""Tracking scans as they arrive."""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmember.densities.base import Density
from jaxmember.errors import InputError, counted
from jaxmember.filters.base import Filter, State
from jaxmember.filters.estimates import Estimates
from jaxmember.io import limits
from jaxmember.io.arrays import checked_times
from jaxmember.io.logs.clock import Clock, read_time, show_time
from jaxmember.io.logs.source import Source, source_of
from jaxmember.io.tables.text import FilePath
from jaxmember.models.model import Model
from jaxmember.models.scans import FIRST_STEP
from jaxmember.settings import check_count, check_seed
from jaxmember.tracking.batch import check_finite
from jaxmember.tracking.capacity import choose_filter, grown
from jaxmember.tracking.engine import Carry, Engine, Words, start
from jaxmember.tracking.ids import Ids
from jaxmember.tracking.memory import check_memory
from jaxmember.tracking.origin import choose_origin
from jaxmember.tracking.packet import Detections, Packer, Poses
from jaxmember.tracking.result import Names, Tracks
from jaxmember.tracking.snapshot import Snapshot, read_snapshot, write_snapshot

Time = float | str | datetime.datetime | np.datetime64


class _Setup(NamedTuple):
    """What stays the same from scan to scan, until a buffer grows."""

    filter: Filter
    packer: Packer
    origin: Float[np.ndarray, " 3"]
    shift: Float[np.ndarray, " length"]
    state_shift: Float[np.ndarray, " state"]
    names: Names
    engine: Engine


class Tracker:
    """Takes one scan at a time, and gives the tracks that `track` would give for the whole log.

    `filter`, `density` and `seed` are as for `track`. The first scan compiles the step, and so does one that
    outgrows the filter's capacity or `max_detections`, the room for each sensor's detections.
    """

    def __init__(
        self,
        model: Model,
        filter: Filter | str | None = None,
        *,
        density: Density | str | None = None,
        seed: int = 0,
        max_detections: int = 16,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("A Tracker needs a model, such as load_model gives. Tracker.load reads a saved state.")
        check_count("max_detections", max_detections, 2 * limits.MAX_DETECTIONS)
        self._model, self._seed, self._source = model, int(check_seed(seed)), source_of(Clock(), model.crs)
        self._packer = Packer(model, max_detections)
        self._filter = choose_filter(model, None, filter, density)
        self._filter.check_model(model)
        check_memory(self._filter, model, max_detections)
        self._running: tuple[_Setup, Words] | None = None
        self._anchored = False
        self._zoned: bool | None = None
        self._time: float | None = None
        self._scans, self._ids = 0, Ids()

    @property
    def model(self) -> Model:
        return self._model

    @property
    def filter(self) -> Filter:
        """With the capacity that it has grown to."""
        return self._filter if self._running is None else self._running[0].filter

    @property
    def time(self) -> float | None:
        """Of the last scan taken in, in seconds."""
        return self._time

    @property
    def live_ids(self) -> set[int]:
        """The tracks that may be reported again. One that is not among them has ended for good."""
        if self._running is None:
            return set()
        components, ids = _state(*self._running).components, self._ids.by_label
        return {ids[label] for label in components.label[components.existence > 0].tolist() if label in ids}

    def update(self, time: Time, detections: Detections, poses: Poses | None = None) -> Tracks:
        """Take in all that the sensors saw at one time. A scan that is refused changes nothing.

        Args:
            time: Seconds, a date or ISO 8601 text, later than the last scan's.
            detections: An `[n, z]` array for each sensor that looked, by name. Angles are radians, anticlockwise.
            poses: For each sensor that moves, by name: `{"sensor_x": ..., "sensor_y": ..., "sensor_heading": ...}`.
        """
        source, zoned = self._source, self._zoned
        if not (isinstance(time, float | int) and abs(time) <= limits.MAX_SECONDS):
            time, clock = _in_seconds(time)
            source, zoned = source_of(clock, self._model.crs), clock.zone is not None if clock.dates else zoned
            if self._zoned not in (None, zoned):
                raise InputError("Some scans' times have a zone and some do not. Give all of them one.")
        time = float(time)
        try:
            packer, packet = self._pack(time, detections, poses)
        except InputError as error:
            raise InputError(f"The scan at time {show_time(time)} was refused: {error}") from None

        if self._anchored and self._running and packer is self._packer:
            (setup, carry), anchored = self._running, True
        else:
            setup, carry, anchored = self._prepare(packer, packet)
        while True:
            after, output = setup.engine.step(setup.engine.model, carry, packet + setup.shift)
            report = np.asarray(output).view(setup.engine.report)[0]
            if not report["dropped"]:
                break
            larger = grown(setup.filter, self._model, int(report["dropped"]))
            setup, carry = self._set_up(larger, packer, setup.origin, _state(setup, carry))
        if not report["finite"]:
            check_finite([False], np.array([time]))
        ids = self._ids.after(_estimates(report)) if report["newcomers"] else self._ids

        self._running, self._packer, self._anchored = (setup, after), packer, anchored
        self._time, self._zoned, self._scans, self._ids = time, zoned, self._scans + 1, ids
        return _tracks(report, setup, ids, time, source)

    def save(self, path: FilePath) -> None:
        """Write the model, the filter and the state, so that `load` goes on as if there had been no break."""
        origin, state = np.zeros(3), None
        if self._running is not None:
            origin, state = self._running[0].origin, _state(*self._running)
        snapshot = Snapshot(
            model=self._model,
            filter=self.filter,
            state=self._filter.init(self._model) if state is None else state,
            ids=self._ids,
            time=self._time,
            zoned=self._zoned,
            scans=self._scans,
            seed=self._seed,
            origin=origin if self._anchored else None,
            max_detections=self._packer.shape.room,
            has_poses=self._packer.shape.has_poses,
        )
        write_snapshot(snapshot, path)

    @classmethod
    def load(cls, path: FilePath, model: Model | None = None) -> Tracker:
        """Read what `save` wrote. A `model` takes the saved one's place; one with your own code must be given."""
        saved = read_snapshot(path, model)
        self = cls(saved.model, saved.filter, seed=saved.seed, max_detections=saved.max_detections)
        self._packer = Packer(saved.model, saved.max_detections, saved.has_poses)
        self._time, self._zoned, self._scans, self._ids = saved.time, saved.zoned, saved.scans, saved.ids
        self._anchored = saved.origin is not None
        origin = np.zeros(3) if saved.origin is None else saved.origin
        self._running = self._set_up(saved.filter, self._packer, origin, saved.state)
        return self

    def __repr__(self) -> str:
        return f"Tracker({self.filter.name}, {counted(self._scans, 'scan')}, {counted(self._ids.last, 'track')} so far)"

    def _pack(self, time: float, detections: Detections, poses: Poses | None) -> tuple[Packer, np.ndarray]:
        dt = FIRST_STEP if self._time is None else time - self._time
        if dt <= 0:
            problem = f"it is {-dt:.6g} s older than the last one, at {self._time:.15g}. Feed scans in order of time."
            raise InputError(problem if dt else "the last one had that time too. Give all its sensors in one call.")
        packer = self._packer
        while (packet := packer.fill(dt, detections, poses)) is None:
            packer, detections = packer.tidy(detections, poses)
        return packer, packet

    def _prepare(self, packer: Packer, packet: Float[np.ndarray, " length"]) -> tuple[_Setup, Words, bool]:
        """The setup for a first scan or a larger one, and whether its origin is final."""
        scan = packer.shape.scan(packet)
        # Until there are components, whose coordinates would have to move with it, the origin is free.
        anchored = self._anchored or bool(self._model.sites) or bool(scan.mask.any())
        if self._running is None:
            return *self._set_up(self._filter, packer, choose_origin(self._model, scan), None), anchored
        setup, carry = self._running
        origin = setup.origin if self._anchored else choose_origin(self._model, scan)
        if packer is not setup.packer or (origin != setup.origin).any():
            setup, carry = self._set_up(setup.filter, packer, origin, _state(setup, carry))
        return setup, carry, anchored

    def _set_up(
        self, tracker: Filter, packer: Packer, origin: Float[np.ndarray, " 3"], state: State | None
    ) -> tuple[_Setup, Words]:
        check_memory(tracker, self._model, packer.shape.room)
        model = self._model.relative_to(origin) if origin.any() else self._model
        if state is None:
            state = tracker.init(model)
        elif len(state.components.existence) < tracker.capacity:
            state = tracker.resize(model, state)
        engine, carry = start(tracker, model, packer.shape, Carry.of(state, self._seed, self._scans))
        space, names = model.motion.dimensions, Names.of(model)
        state_shift = np.pad(origin[:space], (0, len(names.state) - space))
        return _Setup(tracker, packer, origin, packer.shift(origin), state_shift, names, engine), carry


def _state(setup: _Setup, carry: Words) -> State:
    return setup.engine.carry.unpack(jax.device_get(carry)).state


def _estimates(report: np.void) -> Estimates:
    return Estimates(*(report[name][None] for name in Estimates._fields))


def _tracks(report: np.void, setup: _Setup, ids: Ids, time: float, source: Source | None) -> Tracks:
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
        **setup.names.details(report, slots),
    )


def _in_seconds(time: Any) -> tuple[float, Clock]:
    if isinstance(time, str):
        return read_time(time)
    if isinstance(time, datetime.datetime | np.datetime64) and not pd.isna(time):
        date = pd.Timestamp(time)
        return date.timestamp(), Clock(dates=True, zone=date.tzinfo)
    return checked_times([time], 1)[0], Clock()
