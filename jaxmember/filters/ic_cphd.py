"""The cardinalised PHD filter (Mahler, 2007; Vo, Vo and Cantoni, 2007), applied sensor after sensor."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmember.association.ranking import IMPOSSIBLE
from jaxmember.densities.base import safe_log
from jaxmember.filters import cardinality
from jaxmember.filters.base import State
from jaxmember.filters.births import Background
from jaxmember.filters.cardinalised import Cardinalised, law_of
from jaxmember.filters.ic_phd import ICPHD, Shares
from jaxmember.filters.partitioning import log_count_ratio
from jaxmember.models.look import Look


@dataclasses.dataclass(frozen=True, kw_only=True)
class ICCPHD(ICPHD, Cardinalised):
    """The PHD filter with the law of the number of targets. Unlike MS-CPHD, it sums over all associations."""

    name = "ic-cphd"
    needs_poisson_clutter = False

    def _share_out(
        self,
        prior: State,
        log_odds: Float[Array, " detections"],
        unseen: Float[Array, ""],
        look: Look,
        background: Background,
    ) -> Shares:
        law, detected = law_of(prior), jnp.arange(len(log_odds) + 1)
        mass = jnp.maximum(prior.components.existence.sum(), 1e-18)
        terms = cardinality.log_derivative_terms(law, detected, unseen / mass)
        terms += log_count_ratio(look, background)[:, None]

        def log_evidence(if_target: Array, if_not: Array) -> tuple[Array, Float[Array, "detected counts"]]:
            joint = _log_symmetric_functions(if_target, if_not)[:, None] + terms
            return jax.nn.logsumexp(joint), joint

        # The evidence is linear in each detection's two factors, so its logarithm's slopes are their probabilities.
        (total, joint), (claimed, unclaimed) = jax.value_and_grad(log_evidence, (0, 1), has_aux=True)(
            log_odds - safe_log(mass), jnp.zeros_like(log_odds)
        )
        undetected = (jnp.exp(joint - total) * jnp.maximum(jnp.arange(len(law)) - detected[:, None], 0)).sum()
        law = jnp.maximum(jax.nn.logsumexp(joint, axis=0) - total, IMPOSSIBLE)
        return Shares(claimed, unclaimed, undetected, total, law, (law[-1] > jnp.log(1e-6)).astype(jnp.int32))

    def _estimate_count(self, state: State) -> Int[Array, ""]:
        return jnp.argmax(law_of(state)).astype(jnp.int32)


def _log_symmetric_functions(
    chosen: Float[Array, " factors"], passed: Float[Array, " factors"]
) -> Float[Array, " factors+1"]:
    """The coefficients of the product of all `passed + chosen t`, in logarithms throughout."""

    def multiply(product: Array, factor: tuple[Array, Array]) -> tuple[Array, None]:
        raised = jnp.pad(product[:-1], (1, 0), constant_values=IMPOSSIBLE)
        return jnp.logaddexp(raised + factor[0], product + factor[1]), None

    return jax.lax.scan(multiply, cardinality.nobody(len(chosen) + 1), (chosen, passed))[0]
