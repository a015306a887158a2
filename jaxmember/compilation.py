"""`jax.jit` for the programs that the host calls, with the compiler's settings that suit them."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax

from jaxmember.pytree import is_traced

_CPU_OPTIONS: dict[str, Any] = {
    # Handing small sums to a library costs more than they do, and keeps a loop from being compiled whole.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# The older emitters are twice as quick at most filters, but if optimised they take five times as long over particles.
_OLD_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# XLA splits each sum of more than 32 terms into two kernels, and a gradient has hundreds of such sums.
_WHOLE_SUMS: dict[str, Any] = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


class Shelf(Protocol):
    """Where compiled programs outlast the process."""

    def fetch(self, call: Any, lower: Callable[[], jax.stages.Lowered]) -> Callable[..., Any]:
        """The program for a call so described, compiled from `lower` if it was not kept."""


shelf: contextvars.ContextVar[Shelf | None] = contextvars.ContextVar("shelf", default=None)
_hurried = contextvars.ContextVar("hurried", default=(False, False))
"""The first two arguments of `compiler_options`."""


@contextlib.contextmanager
def hurried(wanted: bool = True, *, optimise: bool = False) -> Iterator[None]:
    """For a short job on a CPU, done once: programs compile four times sooner, and run about ten times slower.

    With `optimise` they only get the older emitters, which suits a longer job that has no particles.
    """
    token = _hurried.set((wanted and not optimise, wanted))
    try:
        yield
    finally:
        _hurried.reset(token)


@contextlib.contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """With these settings of JAX, for every thread, which its own context managers are not."""
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


class HostProgram:
    """Like `jax.jit(function, static_argnums=static)`, for positional arguments.

    The settings go with the program, so they hold even if JAX started before `configure_cpu` could set any.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...] = ()) -> None:
        self._function, self._static = function, static
        self._jitted: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        if is_traced(arguments):  # only the outermost program can have settings
            return self._with({})(*arguments)
        if (kept := shelf.get()) is None:
            return self.jitted(*arguments)
        dynamic = [argument for place, argument in enumerate(arguments) if place not in self._static]
        leaves, structure = jax.tree.flatten(dynamic)
        name = self._function.__module__, self._function.__qualname__
        static, types = tuple(arguments[place] for place in self._static), tuple(map(jax.typeof, leaves))
        call = name, static, structure, tuple((one.shape, str(one.dtype), one.weak_type) for one in types)

        def lower() -> jax.stages.Lowered:
            # As a new function, or JAX would hand back a program that this process had loaded from its cache.
            function, options = functools.partial(self._function), compiler_options(*_hurried.get())
            return jax.jit(function, static_argnums=self._static, compiler_options=options).lower(*arguments)

        return kept.fetch((*call, _hurried.get()), lower)(*dynamic)

    @property
    def jitted(self) -> Any:
        return self._with(compiler_options(*_hurried.get()))

    def _with(self, options: dict[str, Any]) -> Any:
        if (key := tuple(options.items())) not in self._jitted:
            self._jitted[key] = jax.jit(self._function, static_argnums=self._static, compiler_options=options)
        return self._jitted[key]


def host_program(*static: int) -> Callable[[Callable[..., Any]], HostProgram]:
    """A decorator, given the places of the static arguments."""
    return functools.partial(HostProgram, static=static)


@functools.cache
def compiler_options(hurry: bool = False, old_emitters: bool = False, whole_sums: bool = False) -> dict[str, Any]:
    """Those that this release of XLA knows, and that the user has not set."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_UNOPTIMISED if hurry else {}) | (_OLD_EMITTERS if hurry or old_emitters else {})
    wanted |= _WHOLE_SUMS if whole_sums else {}
    wanted = {name: value for name, value in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")}
    return (
        wanted if _are_known(wanted) else {name: value for name, value in wanted.items() if _are_known({name: value})}
    )


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
