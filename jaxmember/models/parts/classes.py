"""The class that a detector names for each detection."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmember.errors import InputError
from jaxmember.models.draws import as_choice
from jaxmember.models.fields import positive, probability, setting
from jaxmember.models.parameters import shares
from jaxmember.models.parts.base import Causes, Part
from jaxmember.models.traits import Evidence, TraitLaw
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


def _count(classes: Classes) -> int:
    return len(classes.names)


class Classes(Part):
    """The `class` column. A target keeps one class for life, and a detector sometimes names another."""

    names: tuple[str, ...] = setting("names")
    confusion: Float[Leaf, ""] = probability(above=0, below=1, fit="default")
    """The chance that a target's detection has a wrong class. All wrong ones are equally likely."""
    target: Float[Leaf, " classes"] = positive(default=None, form="list", length=_count, fit="default")
    """How common each class is among the targets that this sensor finds. Equal if not given."""
    clutter: Float[Leaf, " classes"] = positive(default=None, form="list", length=_count, fit="default")
    """The same for its false detections."""

    relocatable = True
    summary = "a target keeps its class"
    trait = "class"
    columns = ("class",)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names

    @classmethod
    def law(cls, parts: Sequence[Classes | None]) -> TraitLaw:
        return TraitLaw(prior=shares(next(filter(None, parts)).target)[:, None], role="label")

    def evidence(self, look: Look) -> Evidence:
        return Evidence(jnp.ones(len(self.names)), self._confusions(look.attributes["class"]))

    def likelihoods(self, look: Look) -> tuple[Float[Array, " 1"], Float[Array, " detections"]]:
        reported = look.attributes["class"]
        chosen = reported == np.arange(len(self.names))[:, None]
        return jnp.ones(1), jnp.where(reported < 0, 1.0, (shares(self.clutter)[:, None] * chosen).sum(0))

    def draw(self, causes: Causes) -> Float[Array, "1 detections"]:
        named = self._confusions(jnp.arange(len(self.names))).T[:, causes.traits[self.trait]]
        weights = jnp.where(causes.is_clutter, self.clutter[:, None], named)
        return as_choice(weights, causes.uniform[2]).astype(float)[None]

    def _confusions(self, reported: Int[Array, " detections"]) -> Float[Array, "classes detections"]:
        """The chance of each reported class, given each true one. A blank says nothing."""
        right = reported == np.arange(len(self.names))[:, None]
        wrong = self.confusion / (len(self.names) - 1)
        return jnp.where(reported < 0, 1.0, jnp.where(right, 1 - self.confusion, wrong))

    def check(self) -> None:
        super().check()
        names = self.names
        if len(set(names)) < max(len(names), 2) or not all(isinstance(name, str) and name.strip() for name in names):
            raise InputError(f"names must be two or more different words, not {list(names)}.")
        for name in ("target", "clutter"):
            if getattr(self, name) is None:
                self._set(name, np.full(len(names), 1 / len(names)))

    def check_in_model(self, sensor: Sensor, model: Model) -> None:
        if self.names != model.class_names:
            raise InputError(f"Sensor '{sensor.name}' must list the same classes as the others, in the same order.")
