"""An exact solver for the assignment problem, in JAX: shortest augmenting paths (Jonker and Volgenant)."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmember.platforms.control import search_while

UNMATCHED = -1
_MOST_FIXED_TURNS = 32
"""The steps number its square."""


class _Matching(NamedTuple):
    column_of: Int[Array, " rows"]
    row_price: Float[Array, " rows"]
    column_price: Float[Array, " columns"]


class _Search(NamedTuple):
    """Dijkstra's search over columns, by reduced cost."""

    distance: Float[Array, " columns"]
    came_from: Int[Array, " columns"]
    closed: Bool[Array, " columns"]
    row: Int[Array, ""]
    """The row to go on from, or `UNMATCHED` once a free column is reached."""
    column: Int[Array, ""]
    reached: Float[Array, ""]


def best_matching(gain: Float[Array, "rows columns"], *, avoid_waits: bool = False) -> Int[Array, " rows"]:
    """Each row's column, or `UNMATCHED`, with the largest total gain. Only positive gains are matched.

    The choice carries no gradient. Gather the gains with it to get one.

    An accelerator waits for the host at each step of the search, once for all the problems of a `vmap`. With
    `avoid_waits` it takes the most steps that any problem could need instead, unless there are over 32 rows.
    """
    rows, given = gain.shape
    if not rows:
        return jnp.zeros(0, int)
    turns = rows if avoid_waits and rows <= _MOST_FIXED_TURNS else None
    cost = jnp.pad(-jnp.maximum(jax.lax.stop_gradient(gain), 0), [(0, 0), (0, max(rows - given, 0))])
    row, column = jnp.arange(rows), jnp.arange(cost.shape[1])

    # Most rows get their favourite at once. Only the ones that clash need a search.
    # Each reduction runs down the first axis, which a CPU vectorises. It would not vectorise argmin.
    lowest = cost.T.min(0)
    favourite, wants = jnp.where(lowest == cost.T, column[:, None], len(column)).min(0), lowest < 0
    taken = jnp.where((favourite[:, None] == favourite) & wants[:, None], row[:, None], rows).min(0) < row
    start = _Matching(jnp.where(wants & ~taken, favourite, UNMATCHED), lowest, jnp.zeros_like(cost[0]))

    def waiting(matching: _Matching) -> Array:
        return wants & (matching.column_of == UNMATCHED)

    def add_row(matching: _Matching) -> _Matching:
        # Under vmap this also runs for problems that are solved, whose search must then end at once.
        return _augment(cost, matching, jnp.where(waiting(matching), row, UNMATCHED).max(), turns)

    column_of = search_while(lambda matching: waiting(matching).any(), add_row, start, turns).column_of
    return jnp.where(jnp.where(column_of == column[:, None], cost.T, 0).min(0) < 0, column_of, UNMATCHED)


def _augment(
    cost: Float[Array, "rows columns"], matching: _Matching, new_row: Int[Array, ""], turns: int | None
) -> _Matching:
    column_of, row_price, column_price = matching
    rows, columns = (jnp.arange(size) for size in cost.shape)

    def expand(search: _Search) -> _Search:
        through = search.reached + cost[search.row] - row_price[search.row] - column_price
        shorter = ~search.closed & (through < search.distance)
        distance = jnp.where(shorter, through, search.distance)
        column = jnp.argmin(jnp.where(search.closed, jnp.inf, distance))
        owner = jnp.where(column_of == column, rows, UNMATCHED).max()
        came_from = jnp.where(shorter, search.row, search.came_from)
        return _Search(distance, came_from, search.closed | (columns == column), owner, column, distance[column])

    unreached = jnp.full_like(column_price, jnp.inf)
    first = _Search(unreached, jnp.zeros_like(columns), columns < 0, new_row, new_row, jnp.zeros_like(cost[0, 0]))
    search = search_while(lambda search: search.row != UNMATCHED, expand, first, turns)

    def flip(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        column_of, column = carry
        row = search.came_from[column]
        return jnp.where(rows == row, column, column_of), column_of[row]

    slack = jnp.where(search.closed, search.reached - search.distance, 0.0)
    raised = jnp.where(rows == new_row, search.reached, jnp.where(column_of == UNMATCHED, 0.0, slack[column_of]))
    flipped, _ = search_while(lambda carry: carry[1] != UNMATCHED, flip, (column_of, search.column), turns)
    return _Matching(flipped, row_price + raised, column_price - slack)
