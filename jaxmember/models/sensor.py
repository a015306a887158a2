"""What all sensors have in common."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError, suggest
from jaxmember.models.angles import Angles
from jaxmember.models.columns import STANDARD_COLUMNS, TURN, Column, Quantity
from jaxmember.models.counts import CountLaw
from jaxmember.models.fields import (
    ANGLE,
    AZIMUTH,
    OF_ENTRY,
    PER_LOOK,
    Fitting,
    declarations,
    nested,
    number,
    positive,
    probability,
    setting,
)
from jaxmember.models.geometry import Pose
from jaxmember.models.grid import Grid, Map, as_grid
from jaxmember.models.parts.appearance import Appearance
from jaxmember.models.parts.base import FalseObjects, LastingError, Part
from jaxmember.models.parts.classes import Classes
from jaxmember.models.parts.fixed_clutter import FixedClutter
from jaxmember.models.parts.identity import Identity
from jaxmember.models.parts.ignored_areas import IgnoredAreas
from jaxmember.models.parts.many_returns import ManyReturns
from jaxmember.models.parts.occlusion import Occlusion
from jaxmember.models.parts.outliers import Outliers
from jaxmember.models.parts.own_clocks import OwnClocks
from jaxmember.models.parts.persistent_error import PersistentError
from jaxmember.models.parts.remembered import Memory, RememberedMark
from jaxmember.models.parts.scores import Scores
from jaxmember.models.parts.sizes import Sizes
from jaxmember.models.parts.steady_clutter import SteadyClutter
from jaxmember.models.profiles import Profile, RangeFalloff
from jaxmember.models.region import Region
from jaxmember.models.schedule import Scheduled
from jaxmember.models.sensor_checks import by_column, check_region, check_together
from jaxmember.models.waypoints import Waypoints
from jaxmember.pytree import Leaf, static


def _unless_events(sensor: Sensor) -> Fitting:
    """Where rows are events, other numbers say how often targets are heard."""
    return "asked" if sensor.listens else "default"


def _unless_tabled(sensor: Sensor) -> Fitting:
    return "never" if sensor.clutter_count and sensor.clutter_count.fixes_mean else "default"


def _noise_in(*quantities: Quantity, otherwise: float) -> Callable[[Sensor, float], Leaf]:
    def step(sensor: Sensor, _: float) -> Leaf:
        index = sensor.index_of(*quantities)
        return otherwise if index is None else sensor.noise_std[index]

    return step


def _even_map(sensor: Sensor, _: float) -> Grid:
    over = sensor.columns[:2]
    return Grid(over=over, weights=np.ones((6, 6) if len(over) == 2 else 12))


def _falloff_at_the_edge(sensor: Sensor, _: float) -> RangeFalloff:
    bounds = [sensor.region[column.name] for column in sensor.measured if column.is_level_length]
    if not bounds:
        raise InputError(
            f"Sensor '{sensor.name}' measures no distance, so its detection_profile needs a start. Give it "
            'one such as { kind = "range_falloff", half_range = 500, width = 100 }.'
        )
    reach = bounds[0][1] if len(bounds) == 1 else np.hypot(*np.ptp(bounds[:2], axis=1)) / 2
    return RangeFalloff(half_range=reach, width=reach / 5)


class Sensor(Scheduled):
    """Base class of sensors. A subclass names its columns and defines `measure`.

    With `fixes` and `locate` it can also start tracks from its detections.
    """

    # Whether it detects a target

    detection_probability: Float[Leaf, ""] = probability(fit=_unless_events)
    """p_D inside the region, for a target that is not hidden. `detection_profile` scales it down."""
    detection_profile: Callable[[Array, Pose], Array] | None = nested(
        Profile, functions=True, start=_falloff_at_the_edge
    )
    occlusion: Occlusion | None = nested(Occlusion)
    own_clocks: OwnClocks | None = nested(OwnClocks)

    # Its false detections

    clutter_rate: Float[Leaf, ""] = positive(at_least=0, unit=PER_LOOK, fit=_unless_tabled)
    """The mean number of false detections a scan (lambda), or a second for a sensor with `own_clocks`."""
    clutter_map: Map | None = nested(Grid, functions=True, start=_even_map)
    """Where in the region clutter falls. Uniform if not given."""
    clutter_count: CountLaw | None = nested(CountLaw)
    """The law of the number of false detections. Poisson if not given."""
    echo_rate: Float[Leaf, ""] | None = positive(default=None, at_least=0, unit="per detection", start=0.1)
    """The mean number of further detections for each detection of a target, such as from a long hull."""
    echo_spread: Float[Leaf, ""] = positive(default=1.0)
    """How widely echoes scatter about their target, as a multiple of its own detections' scatter."""
    steady_clutter: SteadyClutter | None = nested(SteadyClutter)
    fixed_clutter: FixedClutter | None = nested(FixedClutter)
    ignored_areas: IgnoredAreas | None = nested(IgnoredAreas)

    # Its errors

    noise_std: Float[Leaf, " z"] = positive(form="by_column", unit=OF_ENTRY, fit="default", is_noise=True)
    """One for each of `columns`, in that order. One number will do if they share a unit."""
    noise_columns: tuple[str, ...] | None = setting("names", default=None)
    """Such as `x_std`: each detection states its own noise there. Where it states 0, `noise_std` holds."""
    bias: Float[Leaf, " z"] = number(
        default=None, form="by_column", unit=OF_ENTRY, step=lambda sensor, _: sensor.noise_std
    )
    """What the sensor adds to every measurement. Zero if not given."""
    extent_std: Float[Leaf, ""] | None = positive(default=None, at_least=0, unit="m", start=1.0)
    """Detections come from points this far about the target, so near ones err more in angle."""
    noise_correlation: Float[Leaf, ""] | None = probability(default=None, below=1, start=0.3)
    """Between a target's errors in successive scans of this sensor. They are independent if not given."""
    persistent_error: PersistentError | None = nested(PersistentError)
    outliers: Outliers | None = nested(Outliers)
    error_margin: Float[Leaf, ""] | None = number(
        default=None, at_least=1, fit="never", summary="it moves, so its errors are written wider than what fits best"
    )
    """The noise and the persistent error are this many times what fits best. `tune` keeps them so."""
    supporting: bool = setting(
        "flag",
        default=False,
        summary="at face value it spoils the other sensors' tracks, so it is discounted and tune leaves it out",
    )
    """Its numbers are set to discount it, and are not what it does. So `tune` leaves it out of a likelihood."""

    # Where it stands, and when it looks

    position: Float[Leaf, " space"] | None = number(
        default=None, form="point", unit="m", step=_noise_in(Quantity.DISTANCE, Quantity.COORDINATE, otherwise=10.0)
    )
    """Where a fixed sensor stands. A log's poses take its place."""
    path: Waypoints | None = nested(Waypoints)
    """Where a moving one goes. It supplies the poses that a log lacks."""
    heading: Float[Leaf, ""] = number(default=0.0, unit=AZIMUTH, step=_noise_in(Quantity.AZIMUTH, otherwise=0.02))
    pitch: Float[Leaf, ""] | None = number(default=None, unit=ANGLE, step=_noise_in(Quantity.ELEVATION, otherwise=0.02))
    """By which the direction straight ahead, where its files have bearing 0, is raised."""
    roll: Float[Leaf, ""] | None = number(default=None, unit=ANGLE, step=_noise_in(Quantity.ELEVATION, otherwise=0.02))
    """By which the right side is then lowered."""
    earth_curve: bool | None = setting("flag", default=None)
    """Whether angles count from the sensor's own horizon and true north. False says that flat is meant."""
    map_origin: tuple[float, ...] | None = static(default=None)
    """With `earth_curve`, where on the map a scene that was moved to the origin has it."""
    delay: Float[Leaf, ""] = number(default=0.0, unit="s", step=lambda _, period: period / 2)
    """Detections show the targets as they were this long before the scan's time."""
    period: float | None = setting("one", default=None, above=0)
    """Seconds between scans. Readers fill in the empty scans that a log leaves out."""
    scan_window: float | None = setting("one", default=None, above=0)
    """For a log that stamps each detection by itself: readers take so many seconds of rows for one scan."""

    # The marks of its detections

    scores: Scores | None = nested(Scores)
    classes: Classes | None = nested(Classes)
    sizes: Sizes | None = nested(Sizes)
    identity: Identity | None = nested(Identity)
    appearance: Appearance | None = nested(Appearance)
    many_returns: ManyReturns | None = nested(ManyReturns)

    # What it is, and what it sees

    name: str = setting("text")
    # The likelihood jumps as a bound passes a detection.
    region: Mapping[str, Float[Leaf, " 2"]] = number(form="bounds", unit=OF_ENTRY, fit="never")
    """`(low, high)` for each column. Clutter falls inside, and p_D is zero outside."""
    detects_beyond_region: bool = setting("flag", default=False)
    """Whether p_D holds outside too, as most papers assume. The region then bounds only clutter and births."""
    birth_map: Map | None = nested(
        Grid, functions=True, start=_even_map, summary="new targets appear where its reports are dense"
    )
    """Where in the region birth from detections expects new targets. Uniform if not given."""
    doppler_folds: int | None = setting("whole", default=None, at_least=1, at_most=16)
    """If given, Doppler wraps around the region's interval. A new target's may have done so this often, either way."""
    file_angles: Angles = static(default=Angles())

    required_columns: ClassVar[tuple[str, ...]] = ()
    optional_columns: ClassVar[tuple[str, ...]] = ()
    """Measured if the region names them."""
    linear: ClassVar[bool] = False

    def measure(self, state: Float[Array, "state *batch"], pose: Pose) -> Float[Array, "z *batch"]:
        """What the sensor would report for each state, without noise or bias."""
        raise NotImplementedError

    def fixes(self, dimensions: int) -> str | None:
        """What one detection tells: "position", "direction", "locus" or None."""
        return None

    def locate(
        self, z: Float[Array, "z *batch"], pose: Pose, distance: Float[Array, "*batch"]
    ) -> Float[Array, "space *batch"]:
        """The position that gives `z`. A sensor that fixes only a direction assumes `distance`."""
        raise NotImplementedError

    def can_locate(self, z: Float[Array, "z *batch"], pose: Pose) -> Array | None:
        """Whether some position gives `z`, or None if one always does."""
        return None

    def birth_range(self, sensors: Sequence[Sensor]) -> tuple[float, float] | None:
        """On the host: how near and far new targets can be, if the places of the model's sensors tell."""
        return None

    def metres_per_unit(self, distance: float) -> Float[np.ndarray, " z"]:
        """On the host: about how far a target at this distance moves for one unit of each column."""
        return np.array([column.is_length + distance * column.is_angle for column in self.measured])

    def raised(self, pose: Pose, height: Float[Array, ""]) -> Pose:
        """The pose that `measure` is given. A plain one in 2D knows nothing of the sensor's height."""
        return pose

    def check_space(self, dimensions: int) -> None:
        if dimensions == 2 and self.has_height:
            raise InputError(f"Sensor '{self.name}' has a height, so the motion needs dimensions = 3.")

    @property
    def has_height(self) -> bool:
        places = self.path.positions if self.path else self.position
        return places is not None and places.shape[-1] == 3

    def describe(self, name: str) -> Column:
        """What one of its columns measures. Override it for a name that is not a standard one."""
        column = STANDARD_COLUMNS.get(name, Column(name))
        if (name in self.angle_columns) != (column.period is not None):
            return Column(name) if column.period else Column(name, Quantity.ANGLE, ANGLE, period=TURN)
        return column._replace(folds=self.doppler_folds) if column.quantity is Quantity.RANGE_RATE else column

    @property
    def angle_columns(self) -> tuple[str, ...]:
        """A short way to `describe` columns that wrap around after a full turn."""
        return ("bearing",)

    @property
    def doppler_scale(self) -> Leaf:
        """The `doppler` column over the range rate, or None if the sensor measures no range rate."""
        return None

    @property
    def needs_position(self) -> bool:
        return True

    @property
    def columns(self) -> tuple[str, ...]:
        return self.required_columns + tuple(name for name in self.optional_columns if name in self.region)

    @property
    def measured(self) -> tuple[Column, ...]:
        return tuple(map(self.describe, self.columns))

    def index_of(self, *quantities: Quantity) -> int | None:
        """Of the first column that measures one of these."""
        return next((index for index, column in enumerate(self.measured) if column.quantity in quantities), None)

    @property
    def measures_coordinates(self) -> bool:
        """And nothing else."""
        return all(column.quantity is Quantity.COORDINATE for column in self.measured)

    @property
    def measures_height(self) -> bool:
        return any(column.is_height for column in self.measured)

    @property
    def world_axes(self) -> dict[int, int]:
        """For each of the world's axes that it measures, the index of that column."""
        in_world = [(column.axis, index) for index, column in enumerate(self.measured) if column.in_world]
        return {axis: index for axis, index in in_world if axis is not None}

    @property
    def world_columns(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.measured if column.in_world)

    @property
    def periods(self) -> Float[np.ndarray, " z"]:
        """On the host: after which each column wraps around or folds, or 0."""
        return np.array([np.ptp(self.region[c.name]) if c.folds is not None else c.period or 0 for c in self.measured])

    @property
    def attribute_columns(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts.values() for name in part.columns) + (self.noise_columns or ())

    @property
    def row_columns(self) -> tuple[str, ...]:
        """The values of one detection, in the order that scans hold them."""
        return self.columns + self.attribute_columns

    @property
    def view(self) -> Region:
        low, high = jnp.stack([self.region[column] for column in self.columns], axis=1)
        return Region.between(low, high, self.measured, not self.detects_beyond_region)

    @property
    def parts(self) -> dict[str, Part]:
        """The optional parts that it has, by field."""
        return {name: part for name in declarations(self) if isinstance(part := getattr(self, name), Part)}

    @property
    def map_functions(self) -> dict[str, Map]:
        """Those of its maps that are functions, by field."""
        maps = (name for name, declared in declarations(self).items() if declared.holds is Grid)
        return {name: getattr(self, name) for name in maps if callable(getattr(self, name))}

    def map_as_grid(self, name: str) -> Grid | None:
        """One of its maps as a grid, whichever way it was given."""
        given = getattr(self, name)
        return as_grid(given, self.view) if callable(given) else given

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """For each mark that is a word, the words."""
        return {part.columns[0]: part.labels for part in self.parts.values() if part.labels}

    @property
    def memories(self) -> dict[str, RememberedMark]:
        """The parts whose marks a track remembers, by the memory's name."""
        return {part.memory: part for part in self.parts.values() if isinstance(part, RememberedMark)}

    def place_of(self, part: Part) -> slice:
        """Where a part's marks are among the `row_columns`."""
        start = self.row_columns.index(part.columns[0])
        return slice(start, start + len(part.columns))

    def error_scale(self, memories: Mapping[str, Memory]) -> Float[Array, "*batch"] | None:
        """The factor on its errors about targets with these memories, if there is one."""
        return self._from_a_part(
            lambda part: part.error_scale(memories[part.memory]) if isinstance(part, RememberedMark) else None,
            "errors that depend on the target",
        )

    @property
    def listens(self) -> bool:
        """Whether it looks all the time, so that a row is an event."""
        return any(part.makes_events for part in self.parts.values())

    @property
    def gathers(self) -> bool:
        """Whether one target gives it many rows in a scan."""
        return any(part.gathers for part in self.parts.values())

    @property
    def false_detections(self) -> float:
        """On the host: the most rows of clutter that a scan holds on average."""
        parts = self.parts.values()
        return functools.reduce(lambda count, part: part.false_detections(count), parts, float(self.clutter_rate))

    @property
    def lasting_error(self) -> LastingError | None:
        return self._from_a_part(lambda part: part.lasting_error, "a lasting error")

    @property
    def false_objects(self) -> FalseObjects | None:
        return self._from_a_part(lambda part: part.false_objects, "false objects")

    @property
    def noise_levels(self) -> tuple[Float[Array, " levels"], Float[Array, " levels"]] | None:
        return self._from_a_part(lambda part: part.noise_levels(self), "levels of noise")

    @property
    def redundancy(self) -> Float[Leaf, ""] | None:
        """How many detections with correlated errors say as much of a position as one with independent errors."""
        correlation = self.noise_correlation
        return None if correlation is None else (1 + correlation) / jnp.maximum(1 - correlation, 1e-6)

    @property
    def error_std(self) -> Float[Leaf, " z"]:
        """Of the noise and the lasting error together."""
        lasting = self.lasting_error
        return self.noise_std if lasting is None else (self.noise_std**2 + lasting.std**2) ** 0.5

    def relative_to(self, origin: Float[np.ndarray, " 3"]) -> Self:
        """The same sensor in coordinates that start at `origin`."""
        names = {axis: self.columns[index] for axis, index in self.world_axes.items()}
        moved = {name: self.region[name] - origin[axis] for axis, name in names.items()}
        position = None if self.position is None else self.position - origin[: len(self.position)]
        path = self.path and self.path.relative_to(origin)
        on_map = tuple((origin + (self.map_origin or 0)).tolist()) if self.earth_curve else ()
        parts = {name: part.relative_to(origin) for name, part in self.parts.items()}
        return self.replace(**parts).replace(
            region=dict(self.region) | moved, position=position, path=path, map_origin=on_map if any(on_map) else None
        )

    def check(self) -> None:
        check_region(self)
        # A bias of zeros also suits a copy that has other columns.
        if self.bias is None or (isinstance(self.bias, np.ndarray) and not self.bias.any()):
            self._set("bias", np.zeros(len(self.columns)))
        for name, value in by_column(self, self).items():
            self._set(name, value)
        super().check()
        for name, part in self.parts.items():
            if changes := by_column(part, self, f"{name}: "):
                self._set(name, part.replace(**changes))
            part.check_in_sensor(self)
        if self.noise_columns is not None:
            known = [f"{column}_std" for column in self.columns]
            for name in set(self.noise_columns) - set(known):
                raise InputError(f"noise_columns cannot have '{name}'. {suggest(str(name), known)}")
            self._set("noise_columns", tuple(name for name in known if name in self.noise_columns) or None)
        for name in (name for name, count in Counter(("time", "sensor", *self.row_columns)).items() if count > 1):
            raise InputError(f"The column '{name}' has another meaning already, so it cannot be a mark too.")
        check_together(self)

    def _from_a_part(self, ask: Callable[[Part], Any], what: str) -> Any:
        found = {name: answer for name, part in self.parts.items() if (answer := ask(part)) is not None}
        if len(found) > 1:
            raise InputError(f"Only one part of a sensor can give it {what}, but {' and '.join(found)} do.")
        return next(iter(found.values()), None)
