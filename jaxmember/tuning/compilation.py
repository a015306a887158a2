"""`jax.jit` with the settings that suit a filter's gradient, which is thousands of small operations."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax

from jaxmember.compilation import compiler_options


@functools.cache
def compiled(function: Callable[..., Any], static: tuple[int, ...] = (), hurry: bool = False) -> Callable[..., Any]:
    return jax.jit(
        function, static_argnums=static, compiler_options=compiler_options(hurry, old_emitters=True, whole_sums=True)
    )


@contextlib.contextmanager
def threads() -> Iterator[Executor]:
    """Passes over the logs that do not depend on each other share the cores. Ctrl-C does not wait for the rest."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
