"""Targets that are born, move and die as a model says."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.densities import linalg
from jaxmember.models.draws import (
    as_choice,
    as_count,
    as_normal,
    as_points,
    log_chance_of_choice,
    log_chance_of_count,
    log_chance_of_event,
    nth_true,
)
from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.modes import Embedded, mode_shares, switching_matrix
from jaxmember.models.motion import Motion
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel


class Truth(NamedTuple):
    """Targets in padded slots. A slot is used again after its target dies."""

    alive: Bool[Array, "*scans slots"]
    label: Int[Array, "*scans slots"]
    state: Float[Array, "*scans slots state"]


class _World(NamedTuple):
    targets: Truth
    next_label: Int[Array, ""]
    owed: Float[Array, " sensors"]
    """The mean number of births since each sensor's view last gained its share of them."""
    dropped: Int[Array, ""]
    mode: Int[Array, " slots"]
    """Each target's motion mode, or -1 until its first step."""
    parent: Int[Array, " slots"]
    """The label of the target that each came from, or 0."""
    log_probability: Float[Array, ""]
    """Of this scan's births, deaths and modes."""

    def weighed(self, log_chances: Float[Array, "*draws"]) -> _World:
        return self._replace(log_probability=self.log_probability + log_chances.sum())


@functools.partial(jax.jit, static_argnums=(3, 4))
def simulate_truth(
    model: Model, schedule: Scans, key: PRNGKeyArray, capacity: int, false_for: int | None = None
) -> tuple[Truth, Int[Array, ""], Float[Array, " scans"]]:
    """Targets at the times of `schedule`, how many births found no room, and `Sample.log_probability`.

    With `false_for`, that sensor's false objects instead.
    """
    return simulate_families(model, schedule, key, capacity, false_for)[:3]


@functools.partial(jax.jit, static_argnums=(3, 4))
def simulate_families(
    model: Model, schedule: Scans, key: PRNGKeyArray, capacity: int, false_for: int | None = None
) -> tuple[Truth, Int[Array, ""], Float[Array, " scans"], Int[Array, "scans slots"] | None]:
    """`simulate_truth`, and with divisions the label of each target's parent, or 0."""
    stacked = StackedModel.of(model)
    birth = stacked.detection_birth
    end_rate = None if false_for is None else stacked.traits[stacked.trait_with("source")].end_rate[1 + false_for]  # type: ignore[index]

    def step(world: _World, inputs: tuple[Scans, Array]) -> tuple[_World, tuple[Truth, Array, Array | None]]:
        scan, index = inputs
        now = stacked.at(scan)
        move_key, site_key, view_key = jax.random.split(jax.random.fold_in(key, index), 3)
        world = _move(stacked.motion, world._replace(log_probability=jnp.zeros(())), scan.dt, end_rate, move_key)
        if stacked.motion.shared and false_for is None:
            world = _shift(stacked.motion, world, scan.dt, jax.random.fold_in(move_key, 3))
        if stacked.motion.divisions and false_for is None:
            world = _divide(stacked.motion, world, scan.dt, jax.random.fold_in(move_key, 4))
        if now.sites is not None and false_for is None:
            chance_key, state_key = jax.random.split(site_key)
            chance = stacked.appearing(now.sites.existence_within(scan.dt), index == 0)
            born = jax.random.uniform(chance_key, (stacked.site_count,)) < chance
            normal = jax.random.normal(state_key, now.sites.mean.shape)
            if now.sites.correlation is not None:
                normal = linalg.matvec(linalg.cholesky(now.sites.correlation), normal)
            states = now.sites.mean + now.sites.std * normal
            world = _add(world, states.T[nth_true(born, len(born))], born.sum(dtype=jnp.int32))
            world = world.weighed(log_chance_of_event(chance, born))
        if now.detection_birth is not None:
            world = world._replace(owed=world.owed + now.detection_birth.rate * scan.dt * (false_for is None))
            world = stacked.fold(functools.partial(_appear_in_view, stacked, false_for, view_key), world, scan)
        return world, (world.targets, world.log_probability, world.parent if stacked.motion.divisions else None)

    nobody = Truth(
        jnp.zeros(capacity, bool),
        jnp.zeros(capacity, jnp.int32),
        jnp.ones((capacity, model.motion.state_size)),
    )
    owed = jnp.full(
        stacked.sensor_count, 0.0 if birth is None or birth.initial_count is None else birth.initial_count, float
    )
    if false_for is not None:
        owed = jnp.asarray(stacked.false_objects_at_start)
    start = _World(nobody, jnp.int32(1), owed, jnp.int32(0), nobody.label - 1, nobody.label, jnp.zeros(()))
    end, drawn = jax.lax.scan(step, start, (schedule, jnp.arange(len(schedule))))
    return drawn[0], end.dropped, drawn[1], drawn[2]


def _move(motion: Motion, world: _World, dt: Float[Array, ""], end_rate: Array | None, key: PRNGKeyArray) -> _World:
    survival_key, noise_key = jax.random.split(key)
    (alive, label, state), mode = world.targets, world.mode
    if motion.modes:
        chances = jnp.concatenate([switching_matrix(motion, dt), mode_shares(motion)[None]])[mode]
        mode = as_choice(chances.T, jax.random.uniform(jax.random.fold_in(key, 2), mode.shape))
        world = world.weighed(alive * log_chance_of_choice(chances.T, mode))
    white = jax.random.normal(noise_key, state.shape).T

    def step(motion: Motion) -> tuple[Array, Array]:
        noise = linalg.matvec(linalg.cholesky(motion.noise_covariance(dt))[..., None], white)
        return motion.transition(state.T, dt) + noise, motion.survival(state.T, dt)

    steps = zip(*map(step, Embedded.modes_of(motion) or (motion,)), strict=True)
    moved, survival = (jnp.choose(mode, each, mode="clip") if motion.modes else each[0] for each in steps)
    if end_rate is not None:
        survival *= jnp.exp(-end_rate * dt)
    survives = jax.random.uniform(survival_key, alive.shape) < survival
    world = world.weighed(alive * log_chance_of_event(survival, survives))
    return world._replace(targets=Truth(alive & survives, label, moved.T), mode=mode)


def _shift(motion: Motion, world: _World, dt: Float[Array, ""], key: PRNGKeyArray) -> _World:
    assert motion.shared is not None
    (case_key, shift_key), (chances, variance) = jax.random.split(key), motion.shared.mixture(dt)
    case = as_choice(chances[:, None], jax.random.uniform(case_key, (1,)))
    shift = jnp.sqrt(variance[case] + 1e-30) * jax.random.normal(shift_key, (motion.dimensions,))
    state = world.targets.state + jnp.pad(shift, (0, motion.state_size - motion.dimensions))
    return world.weighed(log_chance_of_choice(chances[:, None], case))._replace(
        targets=world.targets._replace(state=state)
    )


def _divide(motion: Motion, world: _World, dt: Float[Array, ""], key: PRNGKeyArray) -> _World:
    divisions, (alive, label, state) = motion.divisions, world.targets
    assert divisions is not None
    (chance_key, step_key), chance = jax.random.split(key), divisions.chance_within(dt)
    divides = alive & (jax.random.uniform(chance_key, alive.shape) < chance)
    world = world.weighed(alive * log_chance_of_event(chance, divides))
    mother, count = jnp.minimum(nth_true(divides, len(alive)), len(alive) - 1), divides.sum(dtype=jnp.int32)
    step = divisions.spread * jax.random.normal(step_key, (len(alive), motion.dimensions))
    step = jnp.pad(step, [(0, 0), (0, motion.state_size - motion.dimensions)])
    world = _add(world, state[mother] + step, count, label[mother])
    if divisions.parent_survives:
        return world
    world = world._replace(targets=world.targets._replace(alive=world.targets.alive & ~divides))
    return _add(world, state[mother] - step, count, label[mother])


def _appear_in_view(model: StackedModel, false_for: int | None, key: PRNGKeyArray, world: _World, look: Look) -> _World:
    birth, room, sensor = model.detection_birth, len(world.targets.alive), look.sensor
    assert birth is not None
    if false_for is not None and (objects := sensor.false_objects):
        mean, grid = look.in_this_scan(objects.rate), sensor.clutter_map
        mean = (mean + world.owed[look.index]) * (look.index == false_for)
    elif false_for is None and look.finds_targets:
        mean, grid = world.owed[look.index] * max(model.birth_shares), sensor.birth_map
    else:
        return world
    columns = len(look.detections)
    uniform = jax.random.uniform(jax.random.fold_in(key, look.index), (room, 3 + columns + look.motion.state_size)).T
    count = as_count(None, mean, room, uniform[0, 0])
    z = as_points(grid, look.view, uniform[3 : 3 + columns], uniform[1]) - sensor.bias[:, None]
    position, kept = birth.place(sensor, z, look.pose, jnp.stack([uniform[2], uniform[3 + columns]])), count
    if (possible := sensor.can_locate(z, look.pose)) is not None:  # none appears above a camera's horizon
        position = position[:, jnp.argsort(~possible)]
        kept -= (~possible & (jnp.arange(room) < count)).sum(dtype=count.dtype)
    std = birth.motion_std(look.motion)
    world = _add(world, jnp.concatenate([position, std[:, None] * as_normal(uniform[-len(std) :])]).T, kept)
    return world.weighed(log_chance_of_count(None, mean, room, count))._replace(owed=world.owed.at[look.index].set(0.0))


def _add(
    world: _World,
    states: Float[Array, "candidates state"],
    count: Int[Array, ""],
    parents: Int[Array, " candidates"] | None = None,
) -> _World:
    """Put the first `count` states into the lowest free slots."""
    alive, label, state = world.targets
    rank = jnp.cumsum(~alive, dtype=jnp.int32) - 1
    filled = ~alive & (rank < count)
    targets = Truth(
        alive | filled,
        jnp.where(filled, world.next_label + rank, label),
        jnp.where(filled[:, None], states[jnp.clip(rank, 0, len(states) - 1)], state),
    )
    dropped = world.dropped + count - filled.sum(dtype=jnp.int32)
    mode = jnp.where(filled, -1, world.mode)
    parent = 0 if parents is None else parents[jnp.clip(rank, 0, len(states) - 1)]
    world = world._replace(parent=jnp.where(filled, parent, world.parent))
    return world._replace(targets=targets, next_label=world.next_label + count, dropped=dropped, mode=mode)
