"""Small matrices taken apart for an accelerator, so that each entry is an array of its own.

XLA makes a kernel of each product of small matrices, and sends every result through memory. Arithmetic on arrays of
one shape it fuses however long it is. So the core is written with matrices, and is rewritten as it is lowered.
"""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from jaxmember.platforms.entries import Value, as_grid, on_grids

Result = TypeVar("Result")


def entrywise(function: Callable[[], Result]) -> Result:
    """The result of `function`. A CPU and a gradient compute it as it is written."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    if traced.effects:  # such as a user's jax.debug.print
        return function()

    def plain(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    def rewritten(*inputs: Array) -> list[Array]:
        return [value.whole for value in _evaluate(traced, [], inputs)]

    results = _entrywise.bind(*traced.consts, plain=plain, rewritten=rewritten, types=tuple(traced.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(traced: Any, inputs: list[Value], constants: Sequence[Array] | None = None) -> list[Value]:
    jaxpr, constants = getattr(traced, "jaxpr", traced), constants or getattr(traced, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(Value, constants), *inputs], strict=True))

    def read(name: Any) -> Value:
        kind = name.aval
        return Value(jnp.asarray(name.val, kind.dtype)) if isinstance(name, Literal) else values[name]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _results(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    primitive, settings = equation.primitive, equation.params
    if "call_jaxpr" in settings or primitive.name in ("jit", "checkpoint", "remat2"):
        return _evaluate(settings.get("call_jaxpr") or settings["jaxpr"], inputs)
    if settings.get("branches_platforms") == (("cpu",), None):
        return _evaluate(settings["branches"][-1], inputs[1:])
    if primitive.name == "scan" and settings["unroll"] == 1:
        return _scan(equation, inputs)
    if grids := on_grids(equation, inputs):
        return [Value(grid, _shape(name)) for grid, name in zip(grids, equation.outvars, strict=True)]
    results = primitive.bind(*(value.whole for value in inputs), **settings)
    return list(map(Value, results if primitive.multiple_results else [results]))


def _scan(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Matrices stay apart from turn to turn."""
    settings, body = equation.params, equation.params["jaxpr"]
    rows = [value.whole for value, one in zip(inputs, body.in_avals, strict=True) if value.shape != one.shape]
    carried = sum(_shape(name) == one.shape for name, one in zip(equation.outvars, body.out_avals, strict=True))
    fixed = len(inputs) - len(rows) - carried
    start = inputs[fixed : fixed + carried]

    def packed(values: list[Value]) -> list[Any]:
        return [list(value.grid.flat) if value.is_matrices else value.whole for value in values]

    def unpacked(carry: list[Any]) -> list[Value]:
        pairs = zip(carry, start, strict=True)
        return [Value(as_grid(x, like.shape), like.shape) if like.is_matrices else Value(x) for x, like in pairs]

    def turn(carry: list[Any], row: list[Array]) -> tuple[list[Any], list[Array]]:
        # Copies, since a value remembers the forms that were made of it, and those must not leave the loop.
        results = _evaluate(body, [*map(copy.copy, inputs[:fixed]), *unpacked(carry), *map(Value, row)])
        return packed(results[:carried]), [value.whole for value in results[carried:]]

    carry, stacked = jax.lax.scan(turn, packed(start), rows, settings["length"], settings["reverse"])
    return [*unpacked(carry), *map(Value, stacked)]


def _shape(name: Any) -> tuple[int, ...]:
    return name.aval.shape


def _batched(inputs: Any, axes: Any, plain: Any, rewritten: Any, types: Any) -> tuple[Any, list[int]]:
    plain, rewritten = (jax.vmap(form, tuple(axes)) for form in (plain, rewritten))
    types = tuple(jax.make_jaxpr(plain)(*inputs).out_avals)
    return _entrywise.bind(*inputs, plain=plain, rewritten=rewritten, types=types), [0] * len(types)


def _differentiated(inputs: Any, changes: Any, plain: Any, **_: Any) -> tuple[list[Array], list[Any]]:
    moved = {place: change for place, change in enumerate(changes) if not isinstance(change, ad.Zero)}

    def of_moved(chosen: dict[int, Array]) -> list[Array]:
        return plain(*(chosen.get(place, x) for place, x in enumerate(inputs)))

    values, slopes = jax.jvp(of_moved, [{place: inputs[place] for place in moved}], [moved])
    return values, [ad.Zero(jax.typeof(x)) if x.dtype == jax.dtypes.float0 else x for x in slopes]


def _pruned(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Without the results that nobody reads, such as the likelihood. XLA would not take them out of a loop."""
    equation: JaxprEqn = others[-1]  # newer releases of JAX pass the live inputs before it
    if all(used) or not any(used):
        return [any(used)] * len(equation.invars), equation if any(used) else None

    def only_used(form: Callable[..., list[Array]], *inputs: Array) -> list[Array]:
        traced = jax.make_jaxpr(form)(*inputs)
        return jax.core.eval_jaxpr(partial_eval.dce_jaxpr(traced.jaxpr, used, True)[0], traced.consts, *inputs)

    forms = {name: functools.partial(only_used, equation.params[name]) for name in ("plain", "rewritten")}
    results, types = (list(itertools.compress(each, used)) for each in (equation.outvars, equation.params["types"]))
    return [True] * len(equation.invars), equation.replace(outvars=results, params=forms | {"types": tuple(types)})


_entrywise = Primitive("entrywise")
_entrywise.multiple_results = True
_entrywise.def_impl(lambda *inputs, plain, **_: plain(*inputs))
_entrywise.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_entrywise, mlir.lower_fun(lambda *inputs, rewritten, **_: rewritten(*inputs)))
mlir.register_lowering(_entrywise, mlir.lower_fun(lambda *inputs, plain, **_: plain(*inputs)), platform="cpu")
batching.primitive_batchers[_entrywise] = _batched
ad.primitive_jvps[_entrywise] = _differentiated
getattr(partial_eval, "dce_rules", {})[_entrywise] = _pruned  # only a saving, so a later JAX may lack it
