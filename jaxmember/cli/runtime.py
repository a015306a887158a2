"""How JAX is set up around a command that computes."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxmember.cli.options import set_parameters


def with_precision(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that computes the flag --float64."""

    @functools.wraps(command)
    def with_flag(float64: bool = False, **arguments: Any) -> None:
        from jaxmember.compilation import configured

        with configured(jax_enable_x64=True) if float64 else contextlib.nullcontext():
            command(**arguments)

    _add_flag(with_flag, command, "float64", "Compute in double precision, as for very long ranges.")
    return with_flag


def with_jax(command: Callable[..., None]) -> Callable[..., None]:
    """Set JAX up for the CPU, keep the compiled programs, and give the command the flag --no-cache."""

    @functools.wraps(command)
    def with_flag(no_cache: bool = False, **arguments: Any) -> None:
        from jaxmember.cache import keeping_programs
        from jaxmember.cpu import try_to_configure

        try_to_configure()  # a program that calls the command line may have its own settings
        with contextlib.nullcontext() if no_cache else keeping_programs():
            command(**arguments)

    _add_flag(with_flag, command, "no_cache", "Neither read nor write compiled programs in the cache folder.")
    return with_flag


def with_progress(command: Callable[..., None]) -> Callable[..., None]:
    """Show the stages that a command announces."""

    @functools.wraps(command)
    def shown(**arguments: Any) -> None:
        from jaxmember.progress import showing_progress

        with showing_progress():
            command(**arguments)

    return shown


def _add_flag(wrapper: Callable[..., None], command: Callable[..., None], name: str, meaning: str) -> None:
    kind = Annotated[bool, typer.Option(f"--{name.replace('_', '-')}", help=meaning)]
    flag = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=kind)
    set_parameters(wrapper, [*inspect.signature(command, eval_str=True).parameters.values(), flag])
