"""Passes through windows of scans that do not depend on each other: on a CPU's threads, or an accelerator's lanes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmember.tracking.running.lanes import halving
from jaxmember.tuning.compilation import compiled

Step = Callable[..., tuple[Any, Any]]
"""`step(filter, terms, model, carry, input)` gives an output and the next carry. The first two are static."""
Each = Callable[..., Iterable[Any]]


class Chain(NamedTuple):
    model: Any
    carry: Any
    inputs: Sequence[Any]


class Link(NamedTuple):
    output: Any
    carry: Any
    """The one that the step began with."""


class Chains:
    """Runs chains of one step. `lanes` falls if the device runs out of memory."""

    def __init__(self, step: Step, lanes: int, hurry: bool = False) -> None:
        self.step, self.lanes, self.hurry = step, lanes, hurry

    def run(self, static: tuple[Any, Any], chains: Sequence[Chain], each: Each = map) -> Iterator[list[Link]]:
        while chains and self.lanes > 1:
            done, self.lanes = halving(functools.partial(self._side_by_side, static, chains), self.lanes)
            yield from done
            chains = chains[len(done) :]
        yield from each(functools.partial(_follow, compiled(self.step, (0, 1), self.hurry), static), chains)

    def _side_by_side(self, static: tuple[Any, Any], chains: Sequence[Chain], lanes: int) -> list[list[Link]]:
        """The first `lanes` chains. Repeats fill the other lanes and the shorter chains, so that one program serves."""
        chains = chains[:lanes]
        full = [*chains, *[chains[0]] * (lanes - len(chains))]
        length = max(len(chain.inputs) for chain in chains)
        inputs = [_stacked([chain.inputs[min(k, len(chain.inputs) - 1)] for chain in full]) for k in range(length)]
        together = Chain(_stacked([chain.model for chain in full]), _stacked([chain.carry for chain in full]), inputs)
        links = jax.device_get(_follow(compiled(_over_lanes(self.step), (0, 1)), static, jax.device_put(together)))
        return [
            jax.tree.map(lambda leaf, lane=lane: leaf[lane], links[: len(chain.inputs)])
            for lane, chain in enumerate(chains)
        ]


def _follow(step: Step, static: tuple[Any, Any], chain: Chain) -> list[Link]:
    links, carry = [], chain.carry
    for one in chain.inputs:
        output, after = step(*static, chain.model, carry, one)
        links.append(Link(output, carry))
        carry = after
    return links


@functools.cache
def _over_lanes(step: Step) -> Step:
    return lambda filter, terms, *lanes: jax.vmap(functools.partial(step, filter, terms))(*lanes)


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
