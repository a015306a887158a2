"""A filter and its state on the device, stepped with as little work on the host as can be."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmember.compilation import compiler_options
from jaxmember.filters.adaptation import Adaptation, Adapter
from jaxmember.filters.base import Filter, State
from jaxmember.filters.claims import Claims
from jaxmember.filters.estimates import Estimates
from jaxmember.models.model import Model
from jaxmember.models.stacked import StackedModel
from jaxmember.platforms.control import repeat_while
from jaxmember.pytree import Leaf
from jaxmember.tracking.live.packet import PacketShape
from jaxmember.tracking.live.packing import Layout, pack

Words = Int[Array, " words"]

_MAX_COMPARED = 256
"""With more slots, comparing all pairs of labels costs more than to look at the ids after every scan."""


class Carry(NamedTuple):
    state: State
    learnt: Adaptation | None
    seed: UInt32[Leaf, ""]
    scans: UInt32[Leaf, ""]
    """How many were taken in. With the seed it gives the next scan's key, as in `Filter.run`."""
    reported: Bool[Leaf, " slots"]
    """At the last scan."""

    @classmethod
    def of(
        cls,
        state: State,
        learnt: Adaptation | None,
        seed: int,
        scans: int,
        reported: Bool[Leaf, " slots"] | None = None,
    ) -> Carry:
        reported = np.zeros(len(state.components.label), bool) if reported is None else reported
        return cls(state, learnt, np.uint32(seed), np.uint32(scans % 2**32), reported)


class Report(NamedTuple):
    """A step's output. The host reads its leaves as one record."""

    dropped: Int[Array, ""]
    finite: Bool[Array, ""]
    newcomers: Bool[Array, ""]
    """Whether a label may be reported that was not at the last scan. If not, the ids need no look."""
    log_likelihood: Float[Array, " 1"]
    adapted: Float[Array, " numbers"] | None
    shift: Float[Array, " space"] | None
    estimates: Estimates
    claims: Claims | None


class Engine(NamedTuple):
    """All that a step needs besides the carry and the packet."""

    step: Callable[[Words, Words, np.ndarray], tuple[Words, Words]]
    """Takes the model, the carry and a packet. Gives the next carry and a report."""
    model: Words
    carry: Layout
    report: np.dtype


def start(
    filter: Filter, adapter: Adapter, model: Model, shape: PacketShape, carry: Carry, assigns: bool
) -> tuple[Engine, Words]:
    """An engine, and the carry as it takes it."""
    model_words, model_layout = _packed(model) if adapter else _stacked(model)
    carry_words, carry_layout = _packed(carry)
    step, report_layout = _stepper(filter, adapter, model_layout, carry_layout, shape, assigns)
    *own, estimates, claims = report_layout.structure.unflatten(range(len(report_layout.leaves)))
    claimed = tuple(f"claims.{name}" for name in Claims._fields) if claims else ()
    present = tuple(name for name, leaf in zip(Report._fields, own, strict=False) if leaf is not None)
    record = report_layout.record(present + estimates._fields + claimed)
    return Engine(step, model_words, carry_layout, record), carry_words


@jax.jit
def _packed(tree: Any) -> tuple[Words, Layout]:
    return pack(tree), Layout.of(tree)


@jax.jit
def _stacked(model: Model) -> tuple[Words, Layout]:
    return _packed(StackedModel.of(model))


# Not static arguments, which are hashed on every call. The cache lets like trackers share a compilation.
@functools.lru_cache(maxsize=64)
def _stepper(
    filter: Filter, adapter: Adapter, model: Layout, carry: Layout, shape: PacketShape, assigns: bool
) -> tuple[Any, Layout]:
    layouts = []

    @jax.jit
    def advance(model_words: Words, carry_words: Words, packet: Float[Array, " length"]) -> tuple[Words, Words]:
        before, learnt, seed, scans, were_reported = carry.unpack(carry_words)
        key = jax.random.fold_in(jax.random.key(seed), scans)
        inputs = model.unpack(model_words), (before, learnt), shape.scan(packet), key
        (state, learnt), info, claims, adapted = adapter.advance(filter, *inputs, assigns)
        reported, label = info.estimates.reported, info.estimates.label
        familiar = jnp.zeros_like(reported)
        if len(label) <= _MAX_COMPARED:
            familiar = ((label[:, None] == before.components.label) & were_reported).any(1)
        report = Report(
            dropped=info.dropped.astype(jnp.int32),
            finite=info.finite,
            newcomers=(reported & ~familiar).any(),
            log_likelihood=info.log_likelihood[None],
            adapted=adapted,
            shift=getattr(info, "shift", None),
            estimates=info.estimates,
            claims=claims,
        )
        layouts.append(Layout.of(report))
        return pack(Carry(state, learnt, seed, scans + 1, reported)), pack(report)

    words = [jax.ShapeDtypeStruct((layout.length,), np.int32) for layout in (model, carry)]
    _, blank = advance.trace(*words, np.zeros(shape.length)).out_info  # the step reuses this trace

    def step(model_words: Words, carry_words: Words, packet: Float[Array, " length"]) -> tuple[Words, Words]:
        # XLA compiles only loops into one kernel. It would pass loose kernels between threads, which takes far
        # longer than they do. So this is a loop, which runs once since dt is never negative.
        def once(loop: tuple[Array, Words, Words]) -> tuple[Array, Words, Words]:
            after, report = advance(model_words, loop[1], packet)
            return jnp.array(False), after, report

        start = ~(packet[-1] < 0), carry_words, jnp.zeros(blank.shape, blank.dtype)
        return repeat_while(lambda loop: loop[0], once, start, turns=1)[1:]

    return jax.jit(step, compiler_options=compiler_options()), layouts[0]
