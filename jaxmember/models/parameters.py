"""The base of every piece of a model, and the checks that follow from its declared fields."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmember.errors import InputError, suggest
from jaxmember.models.fields import Declaration, declarations, default_of, value_of
from jaxmember.pytree import Leaf, Node, dynamic_fields, is_traced
from jaxmember.settings import check_count

_KINDS: list[tuple[str, type[Parameters]]] = []


class Parameters(Node):
    """A piece of a model. Plain numbers become float64 NumPy leaves, which keep map coordinates exact.

    A subclass that is defined with `kind="name"` goes by that name in model files.
    """

    relocatable: ClassVar[bool] = False
    """Whether it behaves the same when the whole scene is moved. A user's function may not."""

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind is not None:
            _KINDS.append((kind, cls))

    def __post_init__(self) -> None:
        for name in dynamic_fields(self):
            if name != "parameters":  # a user's own pytree stays as it is
                self._set(name, _as_leaves(name, getattr(self, name)))
        self.check()

    def check(self) -> None:
        """Raise `InputError` if it makes no sense. A subclass adds what its declarations cannot say."""
        for name, declared in declarations(self).items():
            value = getattr(self, name)
            if value is None and default_of(self, name) is None:
                continue
            if declared.role == "nested":
                _check_nested(name, value, declared)
            elif declared.role == "setting":
                self._set(name, _checked_setting(name, value, declared))
            elif declared.form != "bounds":
                check_values(name, value, lengths=_lengths(self, value, declared), **declared.bounds)

    def _set(self, name: str, value: Any) -> None:
        """While it is being made."""
        object.__setattr__(self, name, value)


def kinds_of(family: Any) -> dict[str, type[Parameters]]:
    """The subclasses that have a name in model files. One that is defined again takes the place of the first."""
    return {kind: member for kind, member in _KINDS if issubclass(member, family)}


def _as_leaves(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_leaves(f"{name}.{key}", item) for key, item in value.items()}
    if isinstance(value, list | tuple) and all(isinstance(item, Node) for item in value):
        return tuple(value)
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value, float)
    if isinstance(value, list | tuple | str | int | float | np.ndarray | np.number):
        try:
            return np.array(value, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or an even list of numbers, not {value!r}.") from None
    if callable(value) and jax.tree_util.all_leaves([value]):
        return jax.tree_util.Partial(value)  # a bare function is not a valid leaf
    return value


def _lengths(owner: Parameters, value: Leaf, declared: Declaration) -> tuple[int | None, ...] | None:
    if declared.form in ("list", "by_state"):
        return (value_of(declared.length, owner) or max(np.size(value), 1),)
    axes = (owner.dimensions,) if hasattr(owner, "dimensions") else (2, 3)
    return {"one": (None,), "point": axes, "by_axis": (None, *axes)}.get(declared.form)


def _check_nested(name: str, value: Any, declared: Declaration) -> None:
    if not isinstance(value, declared.holds) and not (declared.functions and callable(value)):
        classes = kinds_of(declared.holds).values() or [declared.holds]
        ways = " or ".join(f"{one.__name__}(...)" for one in classes) + ", or be a function" * declared.functions
        raise InputError(f"{name} must be made with {ways}, not {value!r}.")


def _checked_setting(name: str, value: Any, declared: Declaration) -> Any:
    if declared.form == "names":
        return (value,) if isinstance(value, str) else tuple(value)
    if declared.form == "flag" and not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    if declared.form == "text" and not (isinstance(value, str) and value.strip()):
        raise InputError(f"{name} must be some text, not {value!r}.")
    if declared.choices and value not in declared.choices:
        raise InputError(f"{name} cannot be '{value}'. {suggest(value, declared.choices)}")
    if declared.form == "whole":
        check_count(name, value, int(min(declared.at_most, 2**31)), int(max(declared.at_least, 0)))
    if declared.form == "one":
        check_values(name, value, lengths=(None,), **declared.bounds)
    return value


def check_values(
    name: str,
    value: Leaf,
    *,
    lengths: tuple[int | None, ...] | None = (None,),
    at_least: float = -np.inf,
    above: float = -np.inf,
    at_most: float = np.inf,
    below: float = np.inf,
) -> None:
    """Check a leaf's shape and, unless it is traced, its values. A length of None means one number."""
    shapes = [() if length is None else (length,) for length in lengths or ()]
    if value is None or callable(value) or isinstance(value, dict | str) or (shapes and np.shape(value) not in shapes):
        wanted = " or ".join("one number" if n is None else f"a list of {n}" for n in lengths or ())
        found = "a function" if callable(value) else value if is_traced(value) else repr(np.asarray(value).tolist())
        raise InputError(f"{name} must be {wanted or 'numbers'}, not {found}.")
    if is_traced(value):
        return
    value = np.asarray(value)
    for holds, wanted, bound in [
        (np.isfinite(value), "finite", None),
        (value >= at_least, "at least", at_least),
        (value > above, "above", above),
        (value < below, "below", below),
        (value <= at_most, "at most", at_most),
    ]:
        if not holds.all():
            raise InputError(f"{name} must be {wanted}{'' if bound is None else f' {bound:g}'}, not {value.tolist()}.")


def check_rising(name: str, values: Leaf, words: str = "run from low to high") -> None:
    if not is_traced(values) and not (np.diff(values) > 0).all():
        raise InputError(f"{name} must {words}, not {values.tolist()}.")


def shares(weights: Leaf) -> Leaf:
    """Weights count only by their ratios."""
    return weights / weights.sum(0)
