"""The base of every part of a model, and the checks that the parts share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmember.errors import InputError
from jaxmember.pytree import Leaf, Node, dynamic_fields, is_traced


class Parameters(Node):
    """A part of a model. Plain numbers become float64 NumPy leaves, which keep map coordinates exact."""

    relocatable: ClassVar[bool] = False
    """Whether the part behaves the same when the whole scene is moved. A user's function may not."""

    def __post_init__(self) -> None:
        for name in dynamic_fields(self):
            if name != "parameters":  # a user's own pytree stays as it is
                object.__setattr__(self, name, _as_leaves(name, getattr(self, name)))
        self.check()

    def check(self) -> None:
        """Raise `InputError` if the part makes no sense."""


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
    if value is None or isinstance(value, dict | str) or (shapes and np.shape(value) not in shapes):
        wanted = " or ".join("one number" if n is None else f"a list of {n}" for n in lengths or ())
        found = value if is_traced(value) else repr(np.asarray(value).tolist())
        raise InputError(f"{name} must be {wanted or 'numbers'}, not {found}.")
    if is_traced(value):
        return
    value = np.asarray(value)
    for holds, wanted in [
        (np.isfinite(value), "finite"),
        (value >= at_least, f"at least {at_least:g}"),
        (value > above, f"above {above:g}"),
        (value <= at_most, f"at most {at_most:g}"),
        (value < below, f"below {below:g}"),
    ]:
        if not holds.all():
            raise InputError(f"{name} must be {wanted}, not {value.tolist()}.")


def check_probability(name: str, value: Leaf) -> None:
    check_values(name, value, at_least=0, at_most=1)


def check_shares(name: str, weights: Leaf, length: int) -> None:
    check_values(name, weights, lengths=(length,), above=0)


def check_part(name: str, part: object, kind: type) -> None:
    if part is not None and not isinstance(part, kind):
        raise InputError(f"{name} must be made with {kind.__name__}(...), not {part!r}.")


def shares(weights: Leaf) -> Leaf:
    """Weights count only by their ratios."""
    return weights / weights.sum(0)
