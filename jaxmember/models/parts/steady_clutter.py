"""False detections that recur."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.fields import NEVER, PER_LOOK, positive
from jaxmember.models.parts.base import FalseObjects, Part
from jaxmember.models.traits import Evidence, TraitLaw
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


def _looks(sensor: Sensor) -> int:
    """For how long a search first takes one false object to last. A point cloud's multipath comes and goes."""
    return 10 if sensor.gathers else 100


class SteadyClutter(Part):
    """False returns that recur like a target's, but that no other sensor sees and that score as clutter does.

    Filters track them, and report a track only if it is likelier to be a target.
    """

    rate: Float[Leaf, ""] = positive(
        at_least=0, unit=PER_LOOK, fit="default", start=lambda sensor, _: 1 / _looks(sensor), off=NEVER
    )
    """The mean number that begin in one scan."""
    duration: Float[Leaf, ""] = positive(
        unit="s", fit="default", is_pace=True, start=lambda sensor, period: _looks(sensor) * period
    )
    """The mean time that one lasts, unless it first ends as a target would."""
    initial_count: Float[Leaf, ""] = positive(default=0.0, at_least=0, fit="default", start=1.0, off=NEVER)
    """The mean number that are there before the first scan."""

    relocatable = True
    summary = "some of its false detections recur, and are not to be reported"
    trait = "kind"
    moves = (["{part}.rate"], ["{part}.initial_count"], ["{sensor}.clutter_rate"])

    @property
    def false_objects(self) -> FalseObjects:
        return FalseObjects(self.rate, self.initial_count)

    @classmethod
    def turn(cls, sensor: Sensor, model: Model) -> int | None:
        """It takes a score, a count or a second sensor to tell it from a target."""
        if any(part.hides and not part.makes_events for part in model.parts):
            return None  # where targets are often hidden, it says little that one sensor sees more
        if sensor.scores or sensor.gathers:
            return 2  # its short runs never come back, and so would speak against occlusion
        return 5 if len(model.sensors) > 1 else None

    @classmethod
    def law(cls, parts: Sequence[SteadyClutter | None]) -> TraitLaw:
        ends = jnp.array([0.0, *(1 / part.duration if part else 0.0 for part in parts)])
        return TraitLaw(prior=jnp.asarray(np.eye(len(parts) + 1, 1)), end_rate=ends, role="source")

    def evidence(self, look: Look) -> Evidence:
        return self.evidence_elsewhere(look)

    @classmethod
    def evidence_elsewhere(cls, look: Look) -> Evidence:
        source = jnp.arange(len(look.traits[cls.trait].prior))[:, None]
        real, own = (source == 0).astype(float), (source == 1 + look.index).astype(float)
        return Evidence((real + own)[:, 0], real + own * look.mark_odds(of_false_object=True))

    def check_in_model(self, sensor: Sensor, model: Model) -> None:
        birth = model.detection_birth
        if not (birth and birth.can_use(sensor, model.motion.dimensions)):
            raise InputError(
                f"Sensor '{sensor.name}' has steady_clutter, which is tracked from its detections. That needs a "
                'birth of kind "detections", with range = [near, far] if the sensor measures no distance.'
            )
