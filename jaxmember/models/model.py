"""The whole model: one motion, the sensors and the births."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError, suggest
from jaxmember.models.birth import DetectionBirth, GaussianBirth, InitialTarget
from jaxmember.models.motion import Motion
from jaxmember.models.parameters import Parameters, check_values
from jaxmember.models.parts.base import LastingError, Part
from jaxmember.models.parts.remembered import RememberedMark
from jaxmember.models.sensor import Sensor
from jaxmember.models.wrapping import Wraps, check_wraps, wraps_of
from jaxmember.pytree import static


class Model(Parameters):
    """Everything that a filter or the simulator needs to know. A model's gradient is a model."""

    motion: Motion
    sensors: Sequence[Sensor]
    births: Sequence[GaussianBirth | DetectionBirth]
    filter_settings: Any = static(default=())
    """A model file's `[filter]` table. Given as a mapping, kept as sorted pairs."""
    crs: str | tuple[float, float] | None = static(default=None)
    """Where x and y lie on Earth: an EPSG code, or the latitude and longitude of their origin."""
    guessed: tuple[str, ...] = static(default=())
    """Paths of numbers that are only guesses. `tune` fits them by default, besides its usual ones.
    With "filter" among them, it also chooses the filter."""
    initial: Sequence[InitialTarget] = ()
    """The targets that are known to be there at the first scan."""

    @property
    def sensor_names(self) -> tuple[str, ...]:
        return tuple(sensor.name for sensor in self.sensors)

    @property
    def gaussian_births(self) -> tuple[GaussianBirth, ...]:
        return tuple(birth for birth in self.births if isinstance(birth, GaussianBirth))

    @property
    def sites(self) -> tuple[GaussianBirth, ...]:
        """All the Gaussians at which a filter starts components: the births, and then the initial targets."""
        return (*self.gaussian_births, *self.initial)

    @property
    def detection_birth(self) -> DetectionBirth | None:
        return next((birth for birth in self.births if isinstance(birth, DetectionBirth)), None)

    @property
    def linear(self) -> bool:
        return all(motion.linear for motion in self.motions) and all(sensor.linear for sensor in self.sensors)

    @property
    def motions(self) -> tuple[Motion, ...]:
        """The motion, and then those of its modes."""
        return (self.motion, *(mode.motion for mode in self.motion.modes))

    @property
    def class_names(self) -> tuple[str, ...]:
        return next((part.labels for part in self.parts if part.labels and part.trait), ())

    @property
    def parts(self) -> list[Part]:
        """Of all its sensors."""
        return [part for sensor in self.sensors for part in sensor.parts.values()]

    @property
    def memories(self) -> dict[str, RememberedMark]:
        """What tracks remember of marks, in order of name, each with the part of the first sensor that has it."""
        return dict(sorted({k: part for sensor in self.sensors[::-1] for k, part in sensor.memories.items()}.items()))

    @property
    def lasting_errors(self) -> list[LastingError]:
        """In the order in which they end a filter's state."""
        return [error for sensor in self.sensors if (error := sensor.lasting_error)]

    @property
    def augmented_size(self) -> int:
        """Of a filter's state."""
        return self.motion.state_size + sum(len(error.std) for error in self.lasting_errors)

    @property
    def gaussians_a_mode(self) -> int:
        """How many a track holds for each motion mode during an update."""
        return max((part.gaussians for part in self.parts), default=1)

    @property
    def birth_shares(self) -> Float[np.ndarray, " sensors"]:
        """Each sensor's share of the births from detections."""
        starters = np.array(list(map(self.starts_tracks, self.sensors)))
        return starters / max(starters.sum(), 1)

    @property
    def wraps(self) -> Wraps:
        return wraps_of(self.sensors)

    @property
    def can_relocate(self) -> bool:
        """False if a user's own function might depend on absolute coordinates."""
        profiles = [sensor.detection_profile for sensor in self.sensors if sensor.detection_profile is not None]
        maps = [one for sensor in self.sensors if sensor.world_columns for one in sensor.map_functions.values()]
        parts = [*self.motions, *self.sensors, *self.parts, *profiles, *maps]
        plain_survival = all(motion.survival_profile is None for motion in self.motions)
        return plain_survival and all(getattr(part, "relocatable", False) for part in parts)

    @property
    def has_schedule(self) -> bool:
        return any(piece.schedule for piece in (*self.sensors, *self.births))

    def starts_tracks(self, sensor: Sensor) -> bool:
        birth = self.detection_birth
        return birth is not None and birth.uses(sensor, self.motion.dimensions)

    def relative_to(self, origin: Float[np.ndarray, " 3"]) -> Self:
        """The same model in coordinates that start at `origin`."""
        place = origin[: self.motion.dimensions]
        births = [b.relative_to(place) if isinstance(b, GaussianBirth) else b for b in self.births]
        sensors = [sensor.relative_to(origin) for sensor in self.sensors]
        return self.replace(sensors=sensors, births=births, initial=[one.relative_to(place) for one in self.initial])

    def check(self) -> None:
        self._set("filter_settings", tuple(sorted(dict(self.filter_settings).items())))
        self._set("guessed", (self.guessed,) if isinstance(self.guessed, str) else tuple(self.guessed))
        if not isinstance(self.crs, str | None):
            check_values("crs (latitude, longitude)", np.asarray(self.crs, float), lengths=(2,))
            self._set("crs", tuple(map(float, self.crs)))
        if not isinstance(self.motion, Motion):
            raise InputError("motion must be a motion model, such as ConstantVelocity.")
        if self.motion.survival_probability is None:
            raise InputError("The motion needs a survival_probability: the chance of lasting one more second.")
        if not _is_list_of(self.sensors, Sensor):
            raise InputError("A model needs a list of one or more sensors.")
        if not _is_list_of(self.births, GaussianBirth | DetectionBirth):
            raise InputError("A model needs a list of one or more births, or no track could ever start.")
        if not isinstance(self.initial, tuple) or not all(isinstance(one, InitialTarget) for one in self.initial):
            raise InputError("initial must be a list of InitialTarget.")
        if any(isinstance(birth, InitialTarget) for birth in self.births):
            raise InputError("An InitialTarget belongs in the model's initial, not among its births.")
        for sensor in self.sensors:
            self._check_sensor(sensor)
        births = (b.with_range_from(self.sensors) if isinstance(b, DetectionBirth) else b for b in self.births)
        self._set("births", tuple(births))
        check_wraps(self.sensors)
        for number, target in enumerate(self.initial, start=1):
            self._check_site(f"initial {number}", target)
        for number, birth in enumerate(self.births, start=1):
            if isinstance(birth, GaussianBirth):
                self._check_site(f"birth {number}", birth)
            else:
                self._check_detection_birth(birth)
        placing = [s for s in self.sensors if self.starts_tracks(s) and s.fixes(self.motion.dimensions) == "position"]
        if self.motion.collective and all(sensor.listens for sensor in placing):
            raise InputError(
                f"motion.{self.motion.collective[0]} needs a birth from detections, and a sensor that starts tracks "
                "from whole scans of positions, not from directions or from reports on own clocks."
            )

    def _check_site(self, name: str, site: GaussianBirth) -> None:
        state = ", ".join(self.motion.state_names)
        check_values(f"{name}: mean ({state})", site.mean, lengths=(self.motion.state_size,))

    def _check_sensor(self, sensor: Sensor) -> None:
        if self.sensor_names.count(sensor.name) > 1:
            raise InputError(f"Two sensors are named '{sensor.name}'. Give each its own name.")
        sensor.check_space(self.motion.dimensions)
        if self.motion.dimensions == 2 and sensor.relocatable and sensor.measures_height:
            raise InputError(f"Sensor '{sensor.name}' measures height, so the motion needs dimensions = 3.")
        for part in sensor.parts.values():
            part.check_in_model(sensor, self)

    def _check_detection_birth(self, birth: DetectionBirth) -> None:
        dimensions, extras = self.motion.dimensions, self.motion.state_names[2 * self.motion.dimensions :]
        if sum(isinstance(other, DetectionBirth) for other in self.births) > 1:
            raise InputError("A model can have only one birth from detections. Add their rates together.")
        check_values("birth: velocity_std", birth.velocity_std, lengths=(None, dimensions), above=0)
        if extras and birth.extra_std is None:
            raise InputError(f"Birth from detections needs extra_std, the spread of {', '.join(extras)}.")
        if birth.extra_std is not None:
            check_values("birth: extra_std", birth.extra_std, lengths=(None, len(extras)), above=0)
        mend = "A sensor of directions needs range = [near, far] in the birth; in 3D a sensor must measure height."
        for name in birth.sensors or ():
            if name not in self.sensor_names:
                raise InputError(f"The birth names no known sensor: '{name}'. {suggest(name, self.sensor_names)}")
            if not birth.can_use(self.sensors[self.sensor_names.index(name)], dimensions):
                raise InputError(f"Sensor '{name}' cannot start tracks. {mend}")
        if not any(self.starts_tracks(sensor) for sensor in self.sensors):
            raise InputError(f"No sensor can start tracks from its detections. {mend}")


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, not {reprlib.repr(model)}. Read a file with load_model, and check the arguments' order."
        )


def _is_list_of(parts: Any, kind: Any) -> bool:
    return isinstance(parts, tuple) and len(parts) > 0 and all(isinstance(part, kind) for part in parts)
