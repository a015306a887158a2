"""Loopy belief propagation between tracks and one sensor's detections (Williams and Lau, 2014)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmember.gradients import kept
from jaxmember.platforms.arrays import long_product, long_sum, sum_of_others, sum_of_others_along
from jaxmember.platforms.control import by_platform, repeat_while

Pairs = Float[Array, "candidates tracks"]

_FEW_PAIRS = 8192
_FEWEST_ROUNDS = 8
_CROWD = 40


class Graph(NamedTuple):
    """Each track's candidate detections, and how much each pairing weighs."""

    detected: Pairs
    """Against the detection being clutter."""
    missed: Float[Array, " tracks"]
    """The weight of leaving the track without a detection."""
    detection: Int[Array, "candidates tracks"] | None = None
    """Which detection each candidate is. None if every track has all of them, in order."""


class Messages(NamedTuple):
    availability: Pairs
    """nu: how far the other tracks leave a detection to this one."""
    unclaimed: Float[Array, " detections"]
    """The chance that no track made the detection."""
    log_evidence: Float[Array, ""]
    """The Bethe estimate of the log of the summed weight of all associations. Exact on a tree."""


def pass_messages(graph: Graph, detections: int, max_rounds: int) -> Messages:
    """Iterate until no association probability moves by more than the square root of the precision."""
    availability, _ = _settle(graph, detections, max_rounds)
    claims, total = claims_of(graph, availability)
    claimed = _by_detection(claims, graph, detections)
    return Messages(availability, 1 / (1 + claimed), log_evidence(graph, availability, claims, claimed, total))


@jax.custom_jvp
def log_evidence(graph: Graph, availability: Pairs, claims: Pairs, claimed: Array, total: Array) -> Float[Array, ""]:
    # One logarithm a track. The product cannot overflow, as it is at most `total / graph.missed`.
    return jnp.log(total / long_product(1 + claims * availability)).sum() + jnp.log1p(claimed).sum()


@log_evidence.defjvp
def _log_evidence_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Settled messages make the estimate stationary, so only the weights move it."""
    (_, availability, _, _, total), change = primals, tangents[0]
    return log_evidence(*primals), ((change.missed + (change.detected * availability).sum(0)) / total).sum()


def _by_detection(terms: Pairs, graph: Graph, detections: int) -> Float[Array, " detections"]:
    if graph.detection is None:
        return terms.sum(1)
    return jnp.zeros(detections, terms.dtype).at[graph.detection].add(terms, mode="promise_in_bounds")


def claims_of(graph: Graph, availability: Pairs) -> tuple[Pairs, Float[Array, " tracks"]]:
    """mu, and the summed weight of each track's options."""
    others, total = sum_of_others_along(graph.detected * availability, 0)
    return graph.detected / (graph.missed + others), graph.missed + total[0]


def _round(graph: Graph, availability: Pairs, detections: int) -> tuple[Pairs, Float[Array, " tracks"]]:
    def listed_sum(terms: Pairs) -> Array:
        return _by_detection(terms, graph, detections).at[graph.detection].get(mode="promise_in_bounds")

    claims, total = claims_of(graph, availability)
    rivals, _ = sum_of_others_along(claims, 1) if graph.detection is None else sum_of_others(claims, listed_sum)
    return 1 / (1 + rivals), total


def first_guess(graph: Graph) -> Pairs:
    """From 1, a sparse scene settles at once. From halfway down, in logarithms, a crowd takes half the rounds."""
    guess = by_platform(
        cpu=lambda: jnp.ones_like(graph.missed),
        accelerator=lambda: jnp.sqrt(graph.missed / (graph.missed + graph.detected.sum(0))),
    )
    return jnp.broadcast_to(guess, graph.detected.shape)


def fixed_rounds(graph: Graph, max_rounds: int) -> int:
    """Where the rounds cannot stop early. News takes about n squared of them to spread among n rivals."""
    return min(max(max_rounds * len(graph.missed) ** 2 // _CROWD**2, _FEWEST_ROUNDS), max_rounds)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _settle(graph: Graph, detections: int, max_rounds: int) -> tuple[Pairs, Float[Array, ""]]:
    """The fixed point, and the rounds that it took."""
    tolerance = jnp.finfo(graph.missed.dtype).eps ** 0.5

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, rounds, _ = carry
        after, total = _round(graph, before, detections)
        unsettled = long_sum(jnp.maximum(graph.detected * jnp.abs(after - before) - tolerance * total, 0.0)).sum() > 0
        return after, rounds + 1, unsettled & (rounds + 1 < max_rounds)

    start = (first_guess(graph), jnp.zeros((), graph.missed.dtype), jnp.array(True))
    return repeat_while(lambda carry: carry[2], iterate, start, fixed_rounds(graph, max_rounds))[:2]


@_settle.defjvp
def _settle_jvp(
    detections: int, max_rounds: int, primals: tuple[Graph], tangents: tuple[Graph]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Differentiate the fixed point implicitly, which stores nothing of the rounds that led to it."""
    (graph,) = primals
    availability, rounds = _settle(graph, detections, max_rounds)
    if availability.size <= _FEW_PAIRS:
        availability, rounds = kept(availability), kept(rounds)
    _, direct = jax.jvp(lambda graph: _round(graph, availability, detections)[0], primals, tangents)
    _, feedback = jax.linearize(lambda nu: _round(graph, nu, detections)[0], availability)

    def neumann_series(operator: Callable[[Array], Array], start: Array) -> Array:
        def add_term(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, terms = carry
            return start + (x - operator(x)), terms + 1

        turns = fixed_rounds(graph, max_rounds) - 1
        return repeat_while(lambda carry: carry[1] < rounds, add_term, (start, jnp.ones_like(rounds)), turns)[0]

    change = jax.lax.custom_linear_solve(lambda x: x - feedback(x), direct, neumann_series, neumann_series)
    return (availability, rounds), (change, jnp.zeros_like(rounds))
