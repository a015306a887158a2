"""What an optional part of a sensor can say. Filters, the simulator and `tune` know a part only by these hooks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from jaxmember.models.parameters import Parameters
from jaxmember.models.traits import Evidence, TraitLaw
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


class LastingError(NamedTuple):
    """An error about each target that wanders slowly. Filters carry it at the end of the state."""

    std: Float[Leaf, " z"]
    duration: Float[Leaf, ""]


class FalseObjects(NamedTuple):
    """Things that only this sensor detects, and that are tracked but not reported."""

    rate: Float[Leaf, ""]
    initial_count: Float[Leaf, ""]


class ClutterSources(NamedTuple):
    """Gaussian patches of Poisson clutter, as one look sees them."""

    rate: Float[Array, " patches"]
    mean: Float[Array, "z patches"]
    std: Float[Array, "z patches"]


class Causes(NamedTuple):
    """What lies behind each simulated detection, and random numbers to draw its marks with."""

    is_target: Bool[Array, " detections"]
    is_clutter: Bool[Array, " detections"]
    """A false object's detection is neither."""
    traits: dict[str, Int[Array, " detections"]]
    """The value of each trait. It means nothing for clutter."""
    key: PRNGKeyArray
    uniform: Float[Array, "3 detections"]
    """The library's own parts share these, which spares them a call to the generator."""
    latent: dict[str, Float[Array, "values detections"]]
    """For each remembered mark, the target's own standard normal values. They mean nothing for clutter."""


class Part(Parameters):
    """An optional piece of a sensor. A subclass declares its numbers, and defines the hooks that it needs.

    If a search is to add it to a model and judge it, its numbers need `start` and some of them `off`.
    """

    summary: ClassVar[str] = ""
    """What `init` says of a sensor that has it."""
    trait: ClassVar[str | None] = None
    """The name of a discrete fact that each track carries for it. It then defines `law` and `evidence`."""
    if_blank: ClassVar[float | None] = None
    """What scans hold for a blank cell of its `columns`. With None, readers refuse one."""
    least: ClassVar[float] = -math.inf
    """Readers refuse a mark below this."""
    is_text: ClassVar[bool] = False
    """Whether its mark is any text, in a table's column with the first of its names. It then defines `from_text`."""
    makes_events: ClassVar[bool] = False
    """Whether the sensor listens all the time, so that a row is an event and not a scan."""
    gathers: ClassVar[bool] = False
    """Whether rows are gathered into clumps, which take the detections' place and have marks of their own."""
    hides: ClassVar[bool] = False
    """Whether a target can go undetected for long."""
    gaussians: ClassVar[int] = 1
    """Its cost: the factor on the Gaussians that a track holds during an update."""
    moves: ClassVar[Sequence[Sequence[str]]] = ()
    """Groups of numbers that a search scales together, by their paths from "{part}" or "{sensor}". One with a leading
    slash is scaled the other way. By default each of its numbers moves alone."""
    further_starts: ClassVar[Sequence[Mapping[str, float]]] = ()
    """Factors on such paths, which give a search other starts than the declared one."""

    @property
    def columns(self) -> tuple[str, ...]:
        """Its marks: what it reads of a detection besides the place. It then defines `likelihoods` and `draw`."""
        return ()

    @classmethod
    def turn(cls, sensor: Sensor, model: Model) -> int | None:
        """When `init` tries it for the sensor, from 1 to 6, or None if it would be no use beside the model's parts."""
        return 6

    @classmethod
    def law(cls, parts: Sequence[Any]) -> TraitLaw:
        """Of its trait, given each of the model's sensors' part, or None for a sensor that lacks it."""
        raise NotImplementedError

    def evidence(self, look: Look) -> Evidence:
        """What a miss and each detection say of its trait."""
        raise NotImplementedError

    @classmethod
    def evidence_elsewhere(cls, look: Look) -> Evidence | None:
        """The same for a sensor that lacks the part, which usually says nothing."""
        return None

    def likelihoods(self, look: Look) -> tuple[Float[Array, " #detections"], Float[Array, " #detections"]]:
        """Of each detection's marks, for a target and for clutter. The first is 1 if a trait's `evidence` has it."""
        raise NotImplementedError

    def draw(self, causes: Causes) -> Float[Array, "columns detections"]:
        """Marks for simulated detections."""
        raise NotImplementedError

    @property
    def labels(self) -> tuple[str, ...]:
        """If its mark is a word: the words. Scans hold their indices, and -1 for a blank."""
        return ()

    def from_text(self, texts: Sequence[str]) -> Float[np.ndarray, "rows columns"]:
        """On the host: what scans hold for each text. A blank is an empty one."""
        raise NotImplementedError

    def to_text(self, values: Float[np.ndarray, "rows columns"]) -> Shaped[np.ndarray, " rows"]:
        """The way back, with None for a blank."""
        raise NotImplementedError

    def noise_levels(self, sensor: Sensor) -> tuple[Float[Array, " levels"], Float[Array, " levels"]] | None:
        """If each detection has one of `gaussians` levels of noise: their chances, and their multiples of the usual."""
        return None

    @property
    def lasting_error(self) -> LastingError | None:
        return None

    @property
    def false_objects(self) -> FalseObjects | None:
        """If it has any, its trait has the role "source"."""
        return None

    def clutter_sources(self, look: Look) -> ClutterSources | None:
        """Any clutter that it adds to the sensor's own."""
        return None

    def false_detections(self, count: float) -> float:
        """On the host: the most rows of clutter to expect of a scan on average, given that count without this part."""
        return count

    @property
    def rows_a_detection(self) -> float:
        """On the host: how many rows of a log one detection of a typical target makes."""
        return 1.0

    def ignores(self, look: Look) -> Bool[Array, " detections"] | None:
        """Any detections that filters are to leave out."""
        return None

    def relative_to(self, origin: Float[Leaf, " 3"]) -> Self:
        """The same part in coordinates that start at `origin`."""
        return self

    def when_added(self, sensor: Sensor) -> dict[str, Any]:
        """New values for the sensor's own numbers, which have stood in for the part until now."""
        return {}

    def when_off(self, sensor: Sensor) -> dict[str, Any]:
        """New values for the sensor's own numbers, so that they stand in for the part."""
        return {}

    def check_in_sensor(self, sensor: Sensor) -> None:
        """Raise `InputError` if it does not suit its sensor."""

    def check_in_model(self, sensor: Sensor, model: Model) -> None:
        """Raise `InputError` if it does not suit the rest of the model."""
