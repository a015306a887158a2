"""`jax.jit` with the settings that suit a filter's gradient, which is thousands of small operations."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # Handing small sums to a library costs more than they do, and keeps a loop from being compiled whole.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older emitters compile sooner, and the result is as fast.
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def compiled(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=static, compiler_options=compiler_options())


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those that this version of XLA knows, and that the user has not set."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _CPU_OPTIONS.items():
        if name in os.environ.get("XLA_FLAGS", ""):
            continue
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@contextlib.contextmanager
def threads() -> Iterator[Executor]:
    """Passes over the logs that do not depend on each other share the cores. Ctrl-C does not wait for the rest."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
