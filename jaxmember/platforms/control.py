"""Branches and loops that depend on the data only where that is quick."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.export
import jax.numpy as jnp
from jaxtyping import Array, Bool

Result = TypeVar("Result")

_UNROLLED = 16
_NUMBERS_AT_ONCE = 2**24


def by_platform(*arguments: Any, cpu: Callable[..., Result], accelerator: Callable[..., Result]) -> Result:
    """Both are traced, and one is compiled."""
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def when(needed: Bool[Array, ""], work: Callable[[], Result], otherwise: Result) -> Result:
    """The result of `work` if it is needed. An accelerator does the work in any case."""
    work = jax.jit(work)  # so that it is traced and differentiated once for both
    return by_platform(
        cpu=lambda: jax.lax.cond(needed, work, lambda: otherwise),
        accelerator=lambda: jax.tree.map(lambda new, old: jnp.where(needed, new, old), work(), otherwise),
    )


def with_shortcut(
    attempt: Callable[[], tuple[Bool[Array, ""], Callable[[], Result]]], in_full: Callable[[], Result]
) -> Result:
    """`attempt` says whether a shortcut will do, and gives it. An accelerator never takes one."""
    in_full = jax.jit(in_full)
    return by_platform(cpu=lambda: jax.lax.cond(*attempt(), in_full), accelerator=in_full)


def repeat_while(
    unfinished: Callable[[Result], Bool[Array, ""]], advance: Callable[[Result], Result], start: Result, turns: int
) -> Result:
    """A while loop. An accelerator takes exactly `turns`, so turns beyond the end must do no harm."""
    advance = jax.jit(advance)
    return by_platform(
        cpu=lambda: jax.lax.while_loop(unfinished, advance, start),
        accelerator=lambda: jax.lax.fori_loop(0, turns, lambda _, carry: advance(carry), start, unroll=_UNROLLED),
    )


def search_while(
    unfinished: Callable[[Result], Bool[Array, ""]],
    advance: Callable[[Result], Result],
    start: Result,
    turns: int | None,
) -> Result:
    """`repeat_while`, where a turn beyond the end would do harm. Without `turns`, an accelerator waits at each test."""
    if turns is None:
        return jax.lax.while_loop(unfinished, advance, start)
    advance = jax.jit(advance)

    def turn(_: Array, carry: Result) -> Result:
        return jax.tree.map(functools.partial(jnp.where, unfinished(carry)), advance(carry), carry)

    return by_platform(
        cpu=lambda: jax.lax.while_loop(unfinished, advance, start),
        accelerator=lambda: jax.lax.fori_loop(0, turns, turn, start),
    )


def map_searches(search: Callable[[Any], Result], problems: Any, size: int) -> Result:
    """`lax.map`, over problems of `size` numbers. A CPU lets each stop alone; an accelerator runs many at once."""
    search, together = jax.jit(search), max(_NUMBERS_AT_ONCE // max(size, 1), 1)
    return by_platform(
        cpu=lambda: jax.lax.map(search, problems),
        accelerator=lambda: jax.lax.map(search, problems, batch_size=together),
    )


def as_on_an_accelerator(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, lowered for a GPU and then run on the device at hand. It shows what a GPU would compute."""

    def run(*arguments: Any) -> Result:
        anywhere = [jax.export.DisabledSafetyCheck.platform()]
        exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)(*arguments)
        return exported.call(*arguments)

    return jax.jit(run)
