"""A detector's confidence in each detection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.models.draws import as_choice
from jaxmember.models.fields import number, positive
from jaxmember.models.parameters import check_rising, shares
from jaxmember.models.parts.base import Causes, Part
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look


def _bins(scores: Scores) -> int:
    return max(np.size(scores.target), 2)


class Scores(Part):
    """How the `score` column is distributed for targets and for clutter, as two histograms with equal bins."""

    range: Float[Leaf, " 2"] = number(form="list", length=2, fit="never")
    """The ends of the bins. A score beyond them counts for the nearest bin."""
    target: Float[Leaf, " bins"] = positive(form="list", length=_bins, fit="default")
    clutter: Float[Leaf, " bins"] = positive(form="list", length=_bins, fit="default", off=lambda part, _: part.target)

    relocatable = True
    summary = "a higher score speaks for a target"
    columns = ("score",)

    def likelihoods(self, look: Look) -> tuple[Float[Array, " detections"], Float[Array, " detections"]]:
        (low, high), bins = self.range, np.arange(len(self.target))
        place = jnp.floor((look.attributes["score"] - low) / (high - low) * len(bins))
        chosen = jnp.clip(place, 0, len(bins) - 1) == bins[:, None]
        return (shares(self.target)[:, None] * chosen).sum(0), (shares(self.clutter)[:, None] * chosen).sum(0)

    def draw(self, causes: Causes) -> Float[Array, "1 detections"]:
        weights = jnp.where(causes.is_target, self.target[:, None], self.clutter[:, None])
        share = (as_choice(weights, causes.uniform[0]) + causes.uniform[1]) / len(self.target)
        return (self.range[0] + share * jnp.diff(self.range))[None]

    def check(self) -> None:
        super().check()
        check_rising("range", self.range)
