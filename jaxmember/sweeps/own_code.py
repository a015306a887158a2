"""Digests of a user's functions and classes, by which a sweep's folder notices that one was edited.

They cover the source, and the helpers and values that it names, but nothing inside another installed package.
"""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import functools
import inspect
import sys
import sysconfig
import weakref
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxmember.sweeps.identity import digest

_LIBRARIES = ("jaxmember", "jax", "jaxlib", "numpy", "scipy")
_WRAPPERS = functools.partial | functools.cached_property | MethodType | property

_last_read: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def own_code(given: Any) -> dict[str, str]:
    """A digest for each of the user's functions and classes that `given` holds or calls, by name."""
    found: dict[str, list[str]] = {}
    seen: dict[int, tuple[Any, str]] = {}  # holding a thing keeps its id from being used again

    def read(thing: Any, user: str | None) -> str:
        """`user` is the package whose code refers to the thing, if any does."""
        if thing is None or isinstance(thing, str | bytes | int | float | complex | range | slice | np.generic):
            return repr(thing)
        if isinstance(thing, set | frozenset):
            return digest(sorted(read(item, user) for item in thing))
        if hasattr(type(thing), "__array__"):
            is_key = isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
            return digest(np.asarray(jax.random.key_data(thing) if is_key else thing)) if user else ""
        if id(thing) not in seen:
            seen[id(thing)] = thing, "itself"
            definition = thing if isinstance(thing, FunctionType | type) else type(thing)
            package = _own_package(getattr(definition, "__globals__", {}).get("__name__", definition.__module__), user)
            seen[id(thing)] = thing, (now := digest([read(part, package or user) for part in _parts(thing, package)]))
            # The digest of the models and settings has a dataclass's values already.
            if package and (thing is definition or not (user or dataclasses.is_dataclass(thing))):
                found.setdefault(definition.__qualname__, []).append(now)
            if package and thing is definition:
                if _last_read.get(thing, now) != now:  # JAX would keep what it compiled before a global changed
                    jax.clear_caches()
                _last_read[thing] = now
        return seen[id(thing)][1]

    read(given, None)
    return {name: digest(versions) for name, versions in found.items()}


def _parts(thing: Any, package: str | None) -> list[Any]:
    """What a thing is made of. Of a library's, only its name and what may be the user's."""
    if package and isinstance(thing, FunctionType):
        return _function_parts(thing, package)
    if package and isinstance(thing, type):  # without the members that Python and `dataclass` add, or `Filter` does
        special = {"__call__", "__post_init__" if dataclasses.is_dataclass(thing) else "__init__"}
        names = sorted(vars(thing).keys() - vars(thing).get("__supplied__", set()))
        return [thing.__bases__, {name: vars(thing)[name] for name in names if name in special or name[:2] != "__"}]
    if isinstance(thing, FunctionType | type | ModuleType):
        return [thing.__name__, vars(thing).get("__wrapped__")]
    if isinstance(thing, Mapping | list | tuple):
        return [type(thing), *([*thing, *thing.values()] if isinstance(thing, Mapping) else thing)]
    if isinstance(thing, _WRAPPERS):
        return [getattr(thing, name, None) for name in ("func", "args", "keywords", "__func__", "__self__", "fget")]
    if dataclasses.is_dataclass(thing):
        values = ((field, getattr(thing, field.name, None)) for field in dataclasses.fields(thing))
        return [type(thing), *(value for field, value in values if value is not field.default)]
    if package or type(thing).__name__ in ("SimpleNamespace", "Namespace"):
        return [type(thing), getattr(thing, "__dict__", None)]
    return [type(thing), getattr(thing, "__wrapped__", None) or getattr(thing, "__name__", None)]  # as from jax.jit


def _function_parts(function: FunctionType, package: str) -> list[Any]:
    """Its text, and the defaults, closure and globals that it uses, with what it takes from the user's modules."""
    code, values = function.__code__, dict(function.__globals__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    text, names = _compiled(code)
    variables = (names - {*code.co_varnames, *code.co_cellvars}) | set(code.co_freevars)
    if definitions := _source(code):
        nodes = [node for definition in definitions for node in ast.walk(definition)]
        variables &= {node.id for node in nodes if isinstance(node, ast.Name)} - set(map(_tally, nodes))
        text = list(map(ast.unparse, definitions))
    used = [values.get(name) for name in sorted(variables)]
    for value in used:  # which grows, to follow `package.module.function`
        if isinstance(value, ModuleType) and _own_package(value.__name__, package):
            members = (vars(value)[name] for name in sorted(names & vars(value).keys()))
            used += [
                member for member in members if not isinstance(member, ModuleType) or id(member) not in map(id, used)
            ]
    return [text, function.__defaults__, function.__kwdefaults__, *used]


def _source(code: CodeType) -> list[ast.AST]:
    """The definitions that begin on the code's first line, without docstrings, if there is any source."""
    try:
        tree = ast.parse("".join(inspect.findsource(code)[0]))
    except (OSError, SyntaxError):
        return []
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]
    for node in functions:
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    starts = ([*getattr(node, "decorator_list", ()), node][0].lineno for node in functions)
    return [node for node, start in zip(functions, starts, strict=True) if start == code.co_firstlineno]


def _compiled(code: CodeType) -> tuple[list[Any], set[str]]:
    """What stands in for the text of a function from `exec` or `python -c`, and the names that it looks up."""
    inner = [_compiled(one) if isinstance(one, CodeType) else (one, set()) for one in code.co_consts]
    text = [code.co_code, code.co_names, *(text for text, _ in inner)]
    return text, set(code.co_names).union(*(names for _, names in inner))


def _tally(node: ast.AST) -> str | None:
    """The name that a node appends or adds to, as to count calls. That its value changes is no edit."""
    match node:
        case ast.Attribute(ast.Name(name), "append") | ast.AugAssign(ast.Name(name) | ast.Subscript(ast.Name(name))):
            return name
    return None


def _own_package(module: str | None, user: str | None) -> str | None:
    """The module's package if it is the user's. An installed one is, if the sweep is given its code directly."""
    package = (module or "__main__").partition(".")[0]
    if package in _LIBRARIES or package in sys.builtin_module_names:
        return None
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if package in ("__main__", user) or file is None:
        return package
    if {"site-packages", "dist-packages"} & set(Path(file).parts):
        return None if user else package
    return None if Path(file).is_relative_to(sysconfig.get_path("stdlib")) else package
