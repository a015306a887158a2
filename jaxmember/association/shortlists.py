"""Messages among each track's few weightiest pairs, which is how an accelerator runs a small filter.

A round passes over all the pairs several times, and an accelerator's time goes to those passes. Here the rounds see
only the shortlists. A pair that is on none still counts, with the chance that the lists leave its detection free.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmember.association import messages
from jaxmember.association.messages import Graph, Messages, Pairs
from jaxmember.association.ranking import nearly_best
from jaxmember.platforms.arrays import sum_of_namesakes
from jaxmember.platforms.control import by_platform

_LISTED = 4
_MOST_TRACKS = 24
"""More can make a crowd that such short lists misjudge."""
_MOST_DETECTIONS = 256
"""So that an index is one byte."""
_MOST_UNLISTED = 0.25
"""A track is crowded out if it is likelier than this to have made a detection that is not on its list."""


def pass_quick_messages(
    graph: Graph, detections: int, max_rounds: int, expect_twins: bool
) -> tuple[Messages, Int[Array, ""]]:
    """`pass_messages`, and how many tracks were crowded out. A CPU, a gradient and a large filter use no lists.

    Twins are like tracks on one target, as births from detections make. They need twice the rounds.
    """
    in_full = functools.partial(_in_full, detections=detections, max_rounds=max_rounds)
    is_small = len(graph.missed) <= _MOST_TRACKS and 2 * _LISTED < detections <= _MOST_DETECTIONS
    if graph.detection is not None or not is_small:
        return in_full(graph)
    rounds = min(messages.fixed_rounds(graph, max_rounds) * (2 if expect_twins else 1), max_rounds)
    on_lists = functools.partial(_on_shortlists, rounds=rounds)
    quick = jax.custom_jvp(lambda graph: by_platform(graph, cpu=in_full, accelerator=on_lists))
    quick.defjvp(functools.partial(jax.jvp, in_full))
    return quick(graph)


def _in_full(graph: Graph, detections: int, max_rounds: int) -> tuple[Messages, Int[Array, ""]]:
    return messages.pass_messages(graph, detections, max_rounds), jnp.zeros((), jnp.int32)


def _on_shortlists(graph: Graph, rounds: int) -> tuple[Messages, Int[Array, ""]]:
    detections = len(graph.detected)
    listed = nearly_best(graph.detected, _LISTED).astype(jnp.uint8)
    weights = [jnp.take_along_axis(graph.detected, row[None], 0, mode="promise_in_bounds") for row in listed]
    short = Graph(jnp.concatenate(weights), graph.missed)

    @jax.jit  # so that it is traced once
    def one_round(availability: Pairs) -> tuple[Pairs, Pairs, Float[Array, " detections"], Float[Array, " tracks"]]:
        claims, total = messages.claims_of(short, availability)
        rivals, claimed = sum_of_namesakes(claims, listed, detections)
        return 1 / (1 + rivals), claims, claimed, total

    availability = messages.first_guess(short)
    for _ in range(rounds):
        availability, *_ = one_round(availability)
    _, claims, claimed, on_list = one_round(availability)

    unclaimed = 1 / (1 + claimed)
    for_all, unlisted = unclaimed[:, None], graph.detected * unclaimed[:, None]
    for detection, own in zip(listed, availability, strict=True):
        here = detection == jnp.arange(detections).astype(jnp.uint8)[:, None]
        for_all, unlisted = jnp.where(here, own, for_all), jnp.where(here, 0.0, unlisted)
    total = on_list + unlisted.sum(0)
    log_evidence = messages.log_evidence(short, availability, claims, claimed, total)
    return Messages(for_all, unclaimed, log_evidence), (on_list < (1 - _MOST_UNLISTED) * total).sum(dtype=jnp.int32)
