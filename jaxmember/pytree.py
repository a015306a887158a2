"""Frozen dataclasses that are pytrees: numbers are leaves, sizes and names are static."""

from __future__ import annotations

import collections
import dataclasses
import textwrap
from collections.abc import Iterable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import numpy as np

Leaf: TypeAlias = Any
"""A number, a list or an array on the way in; a NumPy array, a JAX array or a tracer afterwards."""


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure. Changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def dynamic_fields(node: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(node) if not field.metadata.get("static")]


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Node:
    """Every subclass is a frozen, keyword-only dataclass and a registered pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
        dynamic = dynamic_fields(cls)
        fixed = [field.name for field in dataclasses.fields(cls) if field.name not in dynamic]  # type: ignore[arg-type]

        def flatten(node: Node) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in dynamic]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> Node:
            # Not through __init__: a gradient or a batch of models would fail a model's checks.
            return unchecked(cls, **dict(zip(fixed + dynamic, (*settings, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __repr__(self) -> str:
        """Only what differs from the defaults, on one line or, if the parts have parts, on several."""
        values = {field.name: (_show(getattr(self, field.name)), field.default) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        shown = [f"{name}={text}" for name, (text, default) in values.items() if text != _show(default)]
        return _enclose(f"{type(self).__name__}(", shown, ")")

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def unchecked(kind: type, /, **fields: Any) -> Any:
    """An object made without its constructor's conversions and checks. Other fields have their defaults."""
    node: Any = object.__new__(kind)
    vars(node).update(fields)
    return node


def unchecked_replace(node: Any, **changes: Any) -> Any:
    return unchecked(type(node), **vars(node) | changes)


def describe(record: Any) -> str:
    """A named tuple of arrays, with the large ones given by type and shape."""
    fields = [f"{name}={_show(value)}" for name, value in record._asdict().items() if value is not None]
    return _enclose(f"{type(record).__name__}(", fields, ")")


def with_fields(record: Any, name: str, *further: str) -> Any:
    """A named tuple like `record` that ends with further fields, for outputs that only some models have.

    Programs unpack the plain record, so it cannot gain an optional field itself.
    """
    extended: Any = collections.namedtuple(name, record._fields + further, module=record.__module__)  # type: ignore[misc]
    extended.__repr__ = describe  # type: ignore[method-assign]
    return extended


def _show(value: Any) -> str:
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return describe(value)
    if isinstance(value, dict):
        return _enclose("{", [f"{key!r}: {_show(item)}" for key, item in value.items()], "}")
    if type(value) is tuple:
        return _enclose("[", [_show(item) for item in value], "]")
    if not isinstance(value, float | np.ndarray | np.number | jax.Array) or is_traced(value):
        return repr(value)
    array = np.asarray(value)
    if not array.ndim and array.dtype.kind in "biu":
        return str(array)
    if array.size > 32 or array.dtype.kind != "f":
        return f"{array.dtype}{list(array.shape)}"
    if array.ndim:
        return _enclose("[", [_show(item) for item in array], "]")
    return f"{array:.10g}" if array.itemsize > 4 else f"{array:.6g}"


def _enclose(opening: str, items: list[str], closing: str) -> str:
    line = ", ".join(items)
    if len(line) <= 80 and "\n" not in line:
        return opening + line + closing
    lines = "".join(f"{item},\n" for item in items)
    return f"{opening}\n{textwrap.indent(lines, '    ')}{closing}"
