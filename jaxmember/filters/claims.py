"""Which component made each detection."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmember.filters.components import Components
from jaxmember.models.look import Look


class Claims(NamedTuple):
    """For each detection, the label that most probably made it, which may be one that the detection starts."""

    label: Int[Array, "*looks detections"]
    probability: Float[Array, "*looks detections"]
    """Zero where there is no detection, or nothing claims it."""
    existence: Float[Array, "*looks detections"]
    """The label's, once the detection is taken in."""

    @property
    def if_target(self) -> Float[np.ndarray, "*looks detections"]:
        """On the host: the chance that the label made the detection, if the label proves to be a target."""
        return np.minimum(self.probability / np.maximum(self.existence, 1e-30), 1)

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Claims:
        return cls(jnp.full(shape, -1, jnp.int32), jnp.zeros(shape), jnp.ones(shape))

    @classmethod
    def strongest(
        cls,
        made: Float[Array, "*looks detections slots"],
        label: Int[Array, " slots"],
        existence: Float[Array, " slots"],
        *,
        shares_labels: bool = False,
    ) -> Claims:
        """From the chance that each slot made each detection."""
        if shares_labels:
            same = (label[:, None] == label).astype(made.dtype)
            made, existence = (
                jnp.minimum(jnp.matmul(chance, same, precision="highest"), 1.0) for chance in (made, existence)
            )
        slot = made.argmax(-1)
        return cls(label[slot], made.max(-1), existence[slot])

    @classmethod
    def of_look(
        cls, made: Float[Array, "candidates slots"], look: Look, label: Int[Array, " slots"], existence: Array
    ) -> Claims:
        """`strongest`, where the candidates may be the look's shortlist."""
        if look.shortlist is None:
            return cls.strongest(made, label, existence)
        listed = look.shortlist.detection
        most = jnp.zeros(len(look.mask)).at[listed].max(made)
        winners = jnp.where(made == most[listed], jnp.arange(len(label), dtype=jnp.int32), 0)
        slot = jnp.zeros(len(look.mask), jnp.int32).at[listed].max(winners)
        return cls(label[slot], most, existence[slot])

    @classmethod
    def of_subsets(
        cls,
        detections: Int[Array, "sensors subsets slots"],
        existence: Float[Array, "subsets slots"],
        label: Int[Array, " slots"],
        room: int,
    ) -> Claims:
        """From the existence of each slot's child by each of its subsets."""
        made = jnp.where(detections[:, :, None] == jnp.arange(room)[:, None], existence[:, None], 0.0).sum(1)
        return cls.strongest(made, label, existence.sum(0), shares_labels=True)

    def with_look(self, look: Look, own: Claims) -> Claims:
        return jax.tree.map(lambda every, one: every.at[look.index].set(one), self, own)

    def with_newborn(self, look: Look, newborn: Components) -> Claims:
        """Where a detection is likelier to be the first of a target than to be a known one's."""
        existence, label = (leaf.reshape(len(look.mask), -1) for leaf in (newborn.existence, newborn.label))
        born = existence.max(1)
        fresh = Claims(label[:, 0] + existence.argmax(1).astype(jnp.int32), born, born)
        wins = born > self.probability[look.index]
        return self.with_look(look, jax.tree.map(lambda new, old: jnp.where(wins, new, old[look.index]), fresh, self))
