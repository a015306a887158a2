"""The prediction of the filters that carry the law of the number of targets beside a PHD."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmember.filters import cardinality
from jaxmember.filters.base import Filter, State
from jaxmember.filters.components import Components
from jaxmember.models.stacked import StackedModel


class Cardinalised(Filter):
    """The law is thinned by survival, and births add a Poisson number to it.

    It must be the last of a filter's bases, or the defaults of `Filter` would replace those of the others.
    """

    def _log_cardinality_of_nobody(self) -> Float[Array, " counts"]:
        return cardinality.nobody(self.capacity + 1)

    def _predict(self, model: StackedModel, state: State, dt: Float[Array, ""], key: PRNGKeyArray) -> State:
        predicted = super()._predict(model, state, dt, key)
        # Should pruning have left no component, the targets that the law still counts are gone.
        survival = predicted.components.existence.sum() / jnp.maximum(state.components.existence.sum(), 1e-18)
        return predicted._replace(log_cardinality=cardinality.thin(law_of(state), survival))

    def _admit(self, state: State, newborn: Components) -> State:
        law = cardinality.add_poisson(law_of(state), newborn.existence.sum())
        return super()._admit(state, newborn)._replace(log_cardinality=law)


def law_of(state: State) -> Float[Array, " counts"]:
    assert state.log_cardinality is not None
    return state.log_cardinality
