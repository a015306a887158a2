"""Where one of XLA's loops ends and the next begins.

On a CPU, XLA copies cheap arithmetic into every loop that reads its result, and then has to compile each copy.
These are primitives because a filter holds hundreds of them, and `by_platform` is slow to trace and differentiate.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float


def stored(x: Array) -> Array:
    """`x`, computed once however many loops read it. So is its gradient."""
    return _stored.bind(jnp.asarray(x))


def stored_everywhere(x: Array) -> Array:
    """`stored`, on an accelerator too."""
    return _stored_everywhere.bind(jnp.asarray(x))


def short_sum(terms: Float[Array, "few *batch"]) -> Float[Array, "*batch"]:
    """Along the first axis. A CPU gets a reduction, which ends a loop, and an accelerator terms that it can fuse."""
    return _short_sum.bind(terms, axis=0)


def _linear(name: str, cpu: Callable[..., Array], accelerator: Callable[..., Array], transpose: Any) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(accelerator)
    mlir.register_lowering(primitive, mlir.lower_fun(accelerator, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(cpu, multiple_results=False), platform="cpu")
    ad.deflinear2(primitive, lambda slope, x, **settings: [transpose(slope, x.aval.shape, **settings)])
    return primitive


def _not_copied(x: Array) -> Array:
    """XLA copies neither a reduction nor a division of floats. LLVM then drops a division by one."""
    if jnp.issubdtype(x.dtype, jnp.floating):
        return jax.lax.div(x, jax.lax.optimization_barrier(jnp.ones_like(x)))
    return jnp.where(np.array([True, False]).reshape(2, *(1,) * x.ndim), x, 0).sum(0, dtype=x.dtype)


def _storing(accelerator: Callable[[Array], Array]) -> Primitive:
    primitive = _linear("stored", _not_copied, accelerator, lambda slope, _: stored(slope))
    primitive.def_abstract_eval(lambda x: x)
    batching.primitive_batchers[primitive] = lambda xs, axes: (primitive.bind(*xs), axes[0])
    return primitive


_stored, _stored_everywhere = _storing(lambda x: x), _storing(jax.lax.optimization_barrier)


def _term_by_term(terms: Array, axis: int) -> Array:
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))


def _spread(slope: Array, shape: tuple[int, ...], axis: int) -> Array:
    return jax.lax.broadcast_in_dim(slope, shape, [other for other in range(len(shape)) if other != axis])


def _batched_sum(terms: tuple[Array], mapped: tuple[int], axis: int) -> tuple[Array, int]:
    axis += mapped[0] <= axis
    return _short_sum.bind(*terms, axis=axis), mapped[0] - (axis < mapped[0])


_short_sum = _linear("short_sum", jnp.sum, _term_by_term, _spread)
_short_sum.def_abstract_eval(lambda terms, axis: jax.make_jaxpr(jnp.sum, static_argnums=1)(terms, axis).out_avals[0])
batching.primitive_batchers[_short_sum] = _batched_sum
