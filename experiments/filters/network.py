"""The OSPA of two nodes alone, fused and as one central filter.

python -m experiments.filters.network
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmember as jm

RUNS = 30
MODEL, TRUTH = jm.scenarios.linear(sensors=2, detection_probability=0.7)
LOG = jm.simulate(MODEL, TRUTH).scans.padded_to(32)
TRACKER = jm.MSMeMBerBP(capacity=60)
LOOKS = np.array([[True, False], [False, True], [True, True]])
"""Of the two nodes, and of the central filter."""


@functools.partial(jax.jit, static_argnums=0)
def errors(method: str, feeds_back: bool, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean OSPA of the first node, the fused estimates and the central filter, and all that was dropped."""
    run = jm.sample(MODEL, LOG, key, TRUTH)

    def step(states: jm.State, inputs: tuple[jm.Scans, jm.Truth]) -> tuple[jm.State, tuple[jax.Array, jax.Array]]:
        scan, truth = inputs
        states, info = jax.vmap(lambda state, looked: TRACKER.step(MODEL, state, scan.replace(looked=looked)))(
            states, LOOKS
        )
        (first, alone), (second, _), (central, best) = (
            jax.tree.map(lambda leaf, node=node: leaf[node], (states, info.estimates)) for node in range(3)
        )
        fused, mirrored = jm.fuse([first, second], method), jm.fuse([second, first], method)
        shared = jax.tree.map(lambda *leaves: jnp.stack(leaves), fused.state, mirrored.state, central)
        ospa = [
            jm.set_errors(one.mean[:, :2], one.reported, truth.state[:, :2], truth.alive).ospa
            for one in (alone, fused.estimates, best)
        ]
        states = jax.tree.map(functools.partial(jnp.where, feeds_back), shared, states)
        return states, (jnp.stack(ospa), info.dropped.sum() + fused.dropped + mirrored.dropped)

    start = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), TRACKER.init(MODEL))
    ospa, dropped = jax.lax.scan(step, start, (run.scans, run.truth))[1]
    return ospa.mean(0), dropped.sum() + run.dropped_detections


if __name__ == "__main__":
    for method in ("arithmetic", "geometric"):
        for feeds_back in (False, True):
            ospa, dropped = zip(*(errors(method, feeds_back, jax.random.key(n)) for n in range(RUNS)), strict=True)
            node, fused, central = np.mean(ospa, axis=0)
            case = f"{method}, {'with' if feeds_back else 'without'} feedback"
            print(f"{case}: node {node:.2f}, fused {fused:.2f}, central {central:.2f}, dropped {sum(dropped)}")
