"""Errors that last from one detection of a target to the next."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.fields import OF_ENTRY, positive
from jaxmember.models.parts.base import LastingError, Part
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


class PersistentError(Part):
    """An error for each target that wanders slowly, on top of the noise. Filters carry it in the state."""

    std: Float[Leaf, " z"] = positive(
        form="by_column",
        unit=OF_ENTRY,
        fit="default",
        start=lambda sensor, _: 0.7 * sensor.noise_std,
        off=lambda _, sensor: sensor.noise_std / 1000,
    )
    # An error that lasts for ever is a random walk, and would take over the targets' own motion.
    duration: Float[Leaf, ""] = positive(
        unit="s", fit="default", is_pace=True, start=lambda _, period: 10 * period, most_rise=4
    )
    """Errors this far apart have a correlation of 1/e."""

    relocatable = True
    summary = "its errors about a target persist"
    moves = (["{part}.std"], ["{part}.duration"], ["{sensor}.noise_std"])
    # Without it, the motion's noise has stood in for it.
    further_starts = tuple(
        {"{part}.std": size, "{part}.duration": lasting, "/motion.acceleration_std": calm}
        for size, calm in [(1.5, 1), (3, 4), (8, 4), (8, 30), (20, 30)]
        for lasting in ([1, 5] if calm > 1 else [1])
    )

    @classmethod
    def turn(cls, sensor: Sensor, model: Model) -> int | None:
        return None if sensor.gathers else 1

    @property
    def lasting_error(self) -> LastingError:
        return LastingError(self.std, self.duration)

    def when_added(self, sensor: Sensor) -> dict[str, Any]:
        return {"noise_std": 0.8 * sensor.noise_std}

    def when_off(self, sensor: Sensor) -> dict[str, Any]:
        return {"noise_std": sensor.error_std}

    def check_in_sensor(self, sensor: Sensor) -> None:
        if sensor.noise_correlation is not None:
            raise InputError("noise_correlation is a cheaper stand-in for persistent_error. Give only one of them.")
