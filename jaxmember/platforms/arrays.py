"""Sums and gathers. An accelerator gets few kernels, and no scatter that adds floats, whose order is chance."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxmember.gradients import recomputed, with_gradient_of
from jaxmember.platforms.control import by_platform

_MANY_ROWS = 25
_FEW_COLUMNS = 128
_FEW_TERMS = 4
_BLOCK = 8
_MOST_UNROLLED = 15
_DOMINANT = 0.75


def long_sum(terms: Float[Array, "rows *batch"]) -> Float[Array, "*batch"]:
    """Along a first axis such as the detections. A gradient gets the plain sum, which is less to compile."""
    return _along_rows(jnp.sum, terms)


def long_product(terms: Float[Array, "rows *batch"]) -> Float[Array, "*batch"]:
    return _along_rows(jnp.prod, terms)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _along_rows(combine: Callable[[Array, int], Array], terms: Array) -> Array:
    """LLVM unrolls a short reduction, and vectorises along the batch. A longer one it reads number by number."""
    if len(terms) % _BLOCK or not 1 < len(terms) // _BLOCK <= _MOST_UNROLLED:
        return combine(terms, 0)

    def in_blocks(terms: Array) -> Array:
        return combine(jax.lax.optimization_barrier(combine(terms.reshape(-1, _BLOCK, *terms.shape[1:]), 0)), 0)

    return by_platform(terms, cpu=in_blocks, accelerator=lambda terms: combine(terms, 0))


_along_rows.defjvp(lambda combine, terms, changes: jax.jvp(lambda terms: combine(terms, 0), terms, changes))


def take_last(x: Shaped[Array, "*batch n"], index: Int[Array, " chosen"]) -> Shaped[Array, "*batch chosen"]:
    """A gather. Its gradient would be a scatter, which also keeps a CPU's loop from being compiled whole."""
    if x.ndim > 3 and x.size > _MANY_ROWS * x.shape[-1] and x.shape[-1] <= 512:
        return _gather_by_product(x, index)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return _gather(x, index)
    if x.shape[-1] <= _FEW_COLUMNS:
        return _gather_without_scatter(x, index)
    return by_platform(x, index, cpu=_gather, accelerator=_gather_without_scatter)


def _gather(x: Array, index: Array) -> Array:
    return x.at[..., index].get(mode="promise_in_bounds")


def _gather_by_product(x: Array, index: Array) -> Array:
    """A gather copies number by number. For tall arrays a product with zeros and ones is several times faster."""
    chosen = (jnp.arange(x.shape[-1])[:, None] == index).astype(x.dtype)
    rows = jnp.matmul(x.reshape(-1, x.shape[-1]), chosen, precision=jax.lax.Precision.HIGHEST)
    return rows.reshape(*x.shape[:-1], len(index))


_gather_without_scatter = jax.custom_jvp(_gather)
_gather_without_scatter.defjvps(
    lambda change, _, x, index: recomputed(lambda: _gather_by_product(change, index))(), None
)


def sum_into(terms: Float[Array, " terms"], index: Int[Array, " terms"], size: int) -> Float[Array, " size"]:
    """For each place, the sum of the terms that name it. A negative index names none."""
    return by_platform(
        cpu=lambda: jnp.zeros(size, terms.dtype).at[index].add(jnp.where(index < 0, 0, terms)),
        accelerator=lambda: jnp.where(index == jnp.arange(size)[:, None], terms, 0).sum(1),
    )


def sum_of_others(terms: Float[Array, "*shape"], group_sum: Callable[[Array], Array]) -> tuple[Array, Array]:
    """For each non-negative term, the sum of the others in its group. Also the group's total.

    Taking a term from the total leaves only rounding error if that term dominates, so the others of
    a dominant term are summed afresh. At most one term of a group can dominate.
    """
    total = group_sum(terms)
    dominant = terms > _DOMINANT * total
    return jnp.where(dominant, group_sum(jnp.where(dominant, 0.0, terms)), total - terms), total


@functools.partial(jax.jit, static_argnums=1)
def sum_of_others_along(terms: Float[Array, "*shape"], axis: int) -> tuple[Array, Array]:
    """`sum_of_others`, where the groups lie along an axis, which the total keeps."""

    def in_two_sums(terms: Array) -> tuple[Array, Array]:
        return sum_of_others(terms, lambda terms: terms.sum(axis, keepdims=True) if axis else long_sum(terms)[None])

    def in_one_sum(terms: Array) -> tuple[Array, Array]:
        total, rest = (jnp.expand_dims(part, axis) for part in _total_and_rest(terms, axis))
        return _others(terms, total, rest), total

    if terms.shape[axis] <= _FEW_TERMS:
        return in_two_sums(terms)
    values = by_platform(jax.lax.stop_gradient(terms), cpu=in_two_sums, accelerator=in_one_sum)
    return jax.tree.map(with_gradient_of, values, in_two_sums(terms))


def sum_of_namesakes(
    terms: Float[Array, "few many"], index: Int[Array, "few many"], size: int
) -> tuple[Float[Array, "few many"], Float[Array, " size"]]:
    """For an accelerator: each term's sum of the others with its index, and each index's total.

    No index may be twice in a column.
    """
    # XLA would store the comparisons if it saw that another call makes the same.
    rows, names = jax.lax.optimization_barrier((list(terms), list(index)))
    place = jnp.arange(size).astype(index.dtype)[:, None]
    spread = functools.reduce(jnp.add, map(lambda row, name: jnp.where(name == place, row, 0.0), rows, names))
    sums = _total_and_rest(spread, axis=1)
    return _others(jnp.stack(rows), *(jnp.stack([_gather(one, name) for name in names]) for one in sums)), sums[0]


def _total_and_rest(terms: Array, axis: int) -> tuple[Array, Array]:
    """In one pass, the sum with and without the largest term."""

    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.maximum(a[0], b[0]), a[1] + b[1] + jnp.minimum(a[0], b[0])

    zero = np.zeros((), terms.dtype)
    largest, rest = jax.lax.reduce((terms, jnp.zeros_like(terms)), (zero, zero), join, [axis])
    return largest + rest, rest


def _others(terms: Array, total: Array, rest: Array) -> Array:
    """Not `largest - terms + rest`: a term that is computed again in another kernel may round differently."""
    return jnp.where(terms > _DOMINANT * total, rest, total - terms)


def count_law(chances: Float[Array, " events"]) -> Float[Array, " events+1"]:
    """The law of how many independent events happen. An FFT would keep a CPU's loop from being compiled whole."""

    def one_by_one() -> Array:
        def add_event(law: Array, chance: Array) -> tuple[Array, None]:
            return (1 - chance) * law + chance * jnp.roll(law, 1), None

        return jax.lax.scan(add_event, jnp.zeros(len(chances) + 1, chances.dtype).at[0].set(1.0), chances)[0]

    def in_pairs() -> Array:
        padded = jnp.pad(chances, (0, 2 ** (len(chances) - 1).bit_length() - len(chances)))
        laws = jnp.stack([1 - padded, padded], axis=1)
        while len(laws) > 1:
            (left, right), size = jnp.split(laws, 2), laws.shape[1]
            lag = jnp.arange(2 * size - 1)[:, None] - jnp.arange(size)
            shifted = right.at[:, lag].get(mode="fill", fill_value=0, wrap_negative_indices=False)
            laws = (left[:, None] * shifted).sum(-1)
        return laws[0, : len(chances) + 1]

    return by_platform(cpu=one_by_one, accelerator=in_pairs)
