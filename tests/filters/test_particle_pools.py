import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.densities.particles import Cloud


@pytest.mark.parametrize("particles", [512, 700])
def test_a_pool_of_one_slot_among_many_keeps_its_particles(particles):
    state = jnp.broadcast_to(jnp.arange(float(particles))[:, None, None], (1, particles, 1, 32))
    cloud = Cloud(state, jnp.full(state.shape[1:], 1 / particles))
    pooled = jax.jit(jm.Particle(particles).pool)(cloud, jnp.eye(1, 32), jax.random.key(0))
    assert len(np.unique(pooled.state)) > 0.95 * particles
