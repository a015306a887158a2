"""`jax.jit` with the settings that suit a filter's gradient, which is thousands of small operations."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax

from jaxmember.compilation import compiler_options, hurried
from jaxmember.filters.base import Filter
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.tracking.running.memory import work_of

_BRIEF = 2e8
"""In numbers that the updates work through. Up to here, optimising a filter takes longer than it saves in one pass."""


@functools.cache
def compiled(function: Callable[..., Any], static: tuple[int, ...] = (), hurry: bool = False) -> Callable[..., Any]:
    return jax.jit(
        function, static_argnums=static, compiler_options=compiler_options(hurry, old_emitters=True, whole_sums=True)
    )


def for_one_pass(filter: Filter, model: Model, logs: Sequence[Scans]) -> contextlib.AbstractContextManager[None]:
    """The compiler's settings for tracking the logs just once."""
    return hurried(optimise=work_of(filter, model, logs) > _BRIEF)


@contextlib.contextmanager
def threads() -> Iterator[Executor]:
    """Passes over the logs that do not depend on each other share the cores. Ctrl-C does not wait for the rest."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
