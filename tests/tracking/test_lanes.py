from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

from jaxmember.tracking.running import lanes


def test_a_cpu_takes_one_lane_and_an_accelerator_even_batches_that_fit(monkeypatch):
    assert lanes.lanes_for(100, 1) == 1
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1000})])
    assert [lanes.lanes_for(100, size) for size in (1, 10, 15, 10_000)] == [100, 50, 34, 1]


def test_the_plan_counts_arguments_and_results():
    assert lanes.planned_bytes(jax.jit(jnp.sin).lower(jnp.zeros(1000)).compile()) == 8000


def test_lanes_are_halved_for_lack_of_memory_and_for_nothing_else():
    def attempt(count, room=13, message="RESOURCE_EXHAUSTED: Out of memory"):
        if count > room:
            raise jax.errors.JaxRuntimeError(message)
        return "done"

    assert lanes.halving(attempt, 100) == ("done", 13)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        lanes.halving(lambda count: attempt(count, room=0), 100)
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        lanes.halving(lambda count: attempt(count, message="INTERNAL"), 100)
