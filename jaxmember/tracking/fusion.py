"""Joining the states of several filters by averaging their matched components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxmember.densities import linalg
from jaxmember.densities.base import Moments, normalise, safe_log
from jaxmember.densities.latent import match_moments
from jaxmember.errors import InputError, suggest
from jaxmember.filters.base import State
from jaxmember.filters.components import Components
from jaxmember.filters.estimates import Estimates
from jaxmember.metrics.assignment import best_matching
from jaxmember.pytree import describe, is_traced
from jaxmember.settings import check_number


class Fusion(NamedTuple):
    """What `fuse` gives. Nothing raises under `jit`, so look at `dropped`."""

    state: State
    """For the first node's filter to go on from."""
    estimates: Estimates
    """Those with an existence above one half are `reported`."""
    dropped: Int[Array, ""]
    """Components that found no room in the first node's capacity."""

    def __repr__(self) -> str:
        return describe(self)


def fuse(
    states: Sequence[State],
    method: Literal["arithmetic", "geometric"] = "arithmetic",
    *,
    weights: ArrayLike | Sequence[float] | None = None,
    gate: float = 25.0,
    keep_unmatched: bool = False,
) -> Fusion:
    """Match the components of several nodes' states, and average those that match. It works under `jit` and `vmap`.

    Neither average counts twice what the nodes have in common, so the result may be fed back to them.

    Args:
        states: Of one time and in one frame, from filters that hold one Gaussian for each component.
            The result has the first one's capacity, labels and expected births.
        method: "arithmetic" mixes the densities, and keeps a target that most of the weight believes in.
            "geometric" is covariance intersection, which is sharper but needs every node to agree.
        weights: One for each node, by default equal. They are scaled to sum to 1.
        gate: The squared Mahalanobis distance, under the sum of two covariances, beyond which no pair matches.
        keep_unmatched: A node that lacks a component has no say on it, as suits sensors that see different places.
            By default it says that there is no such target.

    Returns:
        The fused `state`, its `estimates`, and the number of components `dropped`.
    """
    _check(states, method, weights, gate)
    first = states[0]
    listed, matches = _match([state.components for state in states], gate)
    aligned = [state.components.take(slot).keep(held) for state, (slot, held) in zip(states, matches, strict=True)]
    nodes = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=-2), *aligned)
    say = jnp.broadcast_to(1.0 if weights is None else jnp.asarray(weights, float)[:, None], nodes.existence.shape)
    say *= (nodes.existence > 0) | (not keep_unmatched)
    existence, belief = _AVERAGES[method](nodes.existence, nodes.belief, normalise(say, axis=0))

    capacity = len(first.components.existence)
    fused = listed._replace(existence=existence * say.any(0), belief=belief)
    is_new = fused.alive & (np.arange(len(existence)) >= capacity)
    label = jnp.where(is_new, first.nursery.next_label + is_new.cumsum(dtype=jnp.int32) - 1, fused.label)
    kept, dropped = fused._replace(label=label).strongest(capacity)
    nursery = first.nursery._replace(next_label=first.nursery.next_label + is_new.sum(dtype=jnp.int32))
    mean, covariance = kept.belief
    estimates = Estimates(kept.existence > 0.5, kept.label, kept.existence, mean.T, jnp.moveaxis(covariance, -1, 0))
    return Fusion(first._replace(components=kept, nursery=nursery), estimates, dropped)


def _match(
    nodes: Sequence[Components], gate: float
) -> tuple[Components, list[tuple[Int[Array, " listed"], Bool[Array, " listed"]]]]:
    """Each distinct component as the first node to hold it has it, and where in each node it is, if anywhere."""
    listed, found = nodes[0], [jnp.arange(len(nodes[0].existence))]
    for node in nodes[1:]:
        (mean, covariance), slots = listed.belief, jnp.arange(len(node.existence))
        whitener, _ = linalg.whitener(covariance[..., None] + node.belief.covariance[:, :, None])
        distance = linalg.whitened_square(whitener, mean[..., None] - node.belief.mean[:, None])
        # Weighted by existence, or a faint component nearby could take a track's partner.
        partner = best_matching(
            jnp.minimum(listed.existence[:, None], node.existence) * (1 - distance / gate), avoid_waits=True
        )
        found.append(jnp.concatenate([partner, jnp.where((partner[:, None] == slots).any(0), -1, slots)]))
        listed = listed.join(node.keep(found[-1][len(partner) :] >= 0))
    padded = (jnp.pad(slot, (0, len(listed.existence) - len(slot)), constant_values=-1) for slot in found)
    return listed, [(jnp.maximum(slot, 0), slot >= 0) for slot in padded]


def _arithmetic(
    existence: Float[Array, "nodes slots"], beliefs: Moments, weights: Float[Array, "nodes slots"]
) -> tuple[Float[Array, " slots"], Moments]:
    shares = weights * existence
    return shares.sum(0), match_moments(beliefs, normalise(shares, axis=0), axis=-2)


def _geometric(
    existence: Float[Array, "nodes slots"], beliefs: Moments, weights: Float[Array, "nodes slots"]
) -> tuple[Float[Array, " slots"], Moments]:
    """The product of the Bernoulli densities, each to the power of its weight."""
    whitener, half_log_determinant = linalg.whitener(beliefs.covariance)
    precision = weights * linalg.matmul(linalg.transpose(whitener), whitener)
    root, half_log_precision = linalg.whitener(precision.sum(-2))
    covariance = linalg.matmul(linalg.transpose(root), root)
    # As offsets from the plain mean, which float32 holds far better than it does the positions.
    centre = (weights * beliefs.mean).sum(-2)
    mean = centre + linalg.matvec(covariance, linalg.matvec(precision, beliefs.mean - centre[:, None]).sum(-2))
    disagreement = linalg.whitened_square(whitener, beliefs.mean - mean[:, None]) / 2 + half_log_determinant
    log_odds = safe_log(existence) - safe_log(jnp.maximum(1 - existence, jnp.finfo(existence.dtype).eps))
    fused = jax.nn.sigmoid((weights * (log_odds - disagreement)).sum(0) - half_log_precision)
    return fused * ((existence > 0) | (weights == 0)).all(0), Moments(mean, covariance)


_AVERAGES = {"arithmetic": _arithmetic, "geometric": _geometric}


def _check(states: Sequence[State], method: str, weights: ArrayLike | Sequence[float] | None, gate: float) -> None:
    if method not in _AVERAGES:
        raise InputError(f"There is no method '{method}' of fusion. {suggest(str(method), _AVERAGES)}")
    check_number("gate", gate, 1e-6, 1e12)
    if not isinstance(states, Sequence) or not states or not all(hasattr(state, "components") for state in states):
        raise InputError("fuse takes a list of one or more states, as a filter's init, step and run give them.")
    for state in states:
        if not isinstance(state, State) or state.log_cardinality is not None:
            raise InputError("fuse cannot average hypotheses or a law of the count. Use a filter such as ms-member-bp.")
        if not isinstance(state.components.belief, Moments):
            raise InputError(
                "fuse needs one Gaussian for each component: the unscented or the gaussian density, and a model "
                "whose tracks carry no modes, persistent errors or traits."
            )
        if state.components.existence.ndim != 1:
            raise InputError("fuse takes one state for each node. Use jax.vmap for a batch.")
    if len(sizes := {len(state.components.belief.mean) for state in states}) > 1:
        raise InputError(f"The nodes' motions must have one state, but theirs have {sorted(sizes)} entries.")
    if weights is not None and jnp.asarray(weights).shape != (len(states),):
        raise InputError(f"Give one weight for each of the {len(states)} states, not {weights!r}.")
    if weights is not None and not is_traced(weights):
        given = np.asarray(weights, float)
        if not (np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
            raise InputError(f"weights must be finite, at least 0 and not all 0, not {given.tolist()}.")
