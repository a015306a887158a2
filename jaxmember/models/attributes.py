"""What a detector says of a detection besides where it is: its score and its class."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmember.errors import InputError
from jaxmember.models.parameters import Parameters, check_part, check_shares, check_values, shares
from jaxmember.pytree import Leaf, is_traced, static


class Scores(Parameters):
    """How the `score` column is distributed for targets and for clutter, as two histograms with equal bins."""

    range: Float[Leaf, " 2"]
    """The ends of the bins. A score beyond them counts for the nearest bin."""
    target: Float[Leaf, " bins"]
    clutter: Float[Leaf, " bins"]

    relocatable = True

    def probabilities(self, score: Float[Array, " detections"]) -> Float[Array, "2 detections"]:
        """Of each score's bin, for a target and for clutter."""
        low, high = self.range
        bins = np.arange(len(self.target))
        chosen = jnp.clip(jnp.floor((score - low) / (high - low) * len(bins)), 0, len(bins) - 1) == bins[:, None]
        return jnp.stack([(shares(weights)[:, None] * chosen).sum(0) for weights in (self.target, self.clutter)])

    def check(self) -> None:
        check_values("range", self.range, lengths=(2,))
        if not is_traced(self.range) and self.range[0] >= self.range[1]:
            raise InputError(f"range must run from low to high, not {self.range.tolist()}.")
        for name in ("target", "clutter"):
            check_shares(name, getattr(self, name), max(np.size(self.target), 2))


class Classes(Parameters):
    """The `class` column. A target keeps one class for life, and a detector sometimes names another."""

    names: tuple[str, ...] = static()
    confusion: Float[Leaf, ""]
    """The chance that a target's detection has a wrong class. All wrong ones are equally likely."""
    target: Float[Leaf, " classes"] = None
    """How common each class is among the targets that this sensor finds. Equal if not given."""
    clutter: Float[Leaf, " classes"] = None
    """The same for its false detections."""

    relocatable = True

    def probabilities(self, reported: Int[Array, " detections"]) -> Float[Array, "classes detections"]:
        """Of each reported class, given each true one. A blank, which is -1, says nothing."""
        right = reported == np.arange(len(self.names))[:, None]
        wrong = self.confusion / (len(self.names) - 1)
        return jnp.where(reported < 0, 1.0, jnp.where(right, 1 - self.confusion, wrong))

    def clutter_probabilities(self, reported: Int[Array, " detections"]) -> Float[Array, " detections"]:
        chosen = reported == np.arange(len(self.names))[:, None]
        return jnp.where(reported < 0, 1.0, (shares(self.clutter)[:, None] * chosen).sum(0))

    def check(self) -> None:
        names = (self.names,) if isinstance(self.names, str) else tuple(self.names)
        object.__setattr__(self, "names", names)
        if len(set(names)) < max(len(names), 2) or not all(isinstance(name, str) and name.strip() for name in names):
            raise InputError(f"names must be two or more different words, not {list(names)}.")
        check_values("confusion", self.confusion, above=0, below=1)
        for name in ("target", "clutter"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(len(names), 1 / len(names)))
            check_shares(name, getattr(self, name), len(names))


class Attributes(Parameters):
    """A sensor's fields that describe the further columns of its detections."""

    scores: Scores | None = None
    classes: Classes | None = None

    @property
    def attribute_columns(self) -> tuple[str, ...]:
        return ("score",) * (self.scores is not None) + ("class",) * (self.classes is not None)

    def _check_attributes(self) -> None:
        check_part("scores", self.scores, Scores)
        check_part("classes", self.classes, Classes)
