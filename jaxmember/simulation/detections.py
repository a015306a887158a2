"""What a model's sensors would report of given targets."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.densities.base import safe_log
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
from jaxmember.models.parts.base import Causes
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.models.stacked import StackedModel
from jaxmember.simulation.hidden import Hidden, draw_hidden
from jaxmember.simulation.returns import scatter_returns
from jaxmember.simulation.truth import Truth, simulate_truth
from jaxmember.simulation.uniforms import uniforms


class _Detected(NamedTuple):
    measurements: Float[Array, "*looks room z"]
    total: Int[Array, "*looks"]
    """With those that found no room."""
    cause: Int[Array, "*looks room"]
    """The slot that each is a detection of, or -1 for clutter and echoes."""
    log_probability: Float[Array, "*looks"]


@functools.partial(jax.jit, static_argnums=(4, 5))
def simulate_detections(
    model: Model, truth: Truth, schedule: Scans, key: PRNGKeyArray, max_detections: int, assignments: bool = False
) -> tuple[Scans, Int[Array, ""], Float[Array, " scans"]]:
    """`schedule` filled with new detections, how many found no room, and `Sample.log_probability`."""
    stacked = StackedModel.of(model)
    sensors, columns = stacked.sensor_count, schedule.measurements.shape[-1]
    steady_key, hidden_key, further_key = jax.random.split(jax.random.fold_in(key, sensors), 3)
    truth, kinds, lost, log_probability = _with_false_objects(model, truth, schedule, steady_key, max_detections)
    rows = max(max_detections, truth.alive.shape[-1])

    def draw(index: Array, sensor: Array) -> Array:
        # One call for all of a look's numbers: each call to the generator is slow to compile.
        return uniforms(jax.random.fold_in(jax.random.fold_in(key, sensor), index), 2 * columns + 4, rows)

    def one_scan(scan: Scans, targets: Truth, draws: Array, hidden: Hidden, index: Array) -> _Detected:
        def take_look(filled: _Detected, look: Look) -> _Detected:
            look_key = jax.random.fold_in(jax.random.fold_in(further_key, look.index), index)
            own = _detect(look, targets, hidden, max_detections, draws[look.index], look_key)
            return jax.tree.map(lambda every, one: every.at[look.index, *map(slice, one.shape)].set(one), filled, own)

        shape = (sensors, max_detections)
        nothing = jnp.zeros((*shape, columns)), jnp.zeros(sensors, jnp.int32), jnp.full(shape, -1, jnp.int32)
        return stacked.fold(take_look, _Detected(*nothing, jnp.zeros(sensors)), scan)

    draws = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(len(schedule)), jnp.arange(sensors))
    hidden = draw_hidden(model, truth, schedule, as_normal(draws[:, :, 4 : 4 + columns, : len(kinds)]), hidden_key)
    if source := stacked.trait_with("source"):
        hidden.traits[source] = jnp.broadcast_to(kinds, hidden.traits[source].shape)
    detected = jax.vmap(one_scan)(schedule, truth, draws, hidden, jnp.arange(len(schedule)))
    measurements, counts, cause, log_chances = detected
    mask = jnp.arange(max_detections) < counts[..., None]
    scans = schedule.replace(measurements=jnp.where(mask[..., None], measurements, 0.0), mask=mask, made_by=None)
    if assignments:
        label = jnp.take_along_axis(jnp.where(kinds == 0, truth.label, -1)[:, None], cause, axis=2, mode="clip")
        scans = scans.replace(made_by=jnp.where(cause < 0, -1, label))
    log_probability += hidden.log_probability + log_chances.sum(1)
    return scans, jnp.maximum(counts - max_detections, 0).sum() + lost, log_probability


def _with_false_objects(
    model: Model, truth: Truth, schedule: Scans, key: PRNGKeyArray, room: int
) -> tuple[Truth, Int[np.ndarray, " slots"], Int[Array, ""], Float[Array, " scans"]]:
    """As `simulate_truth`, the targets followed by the sensors' false objects, with each slot's source."""
    log_probability = jnp.zeros(len(schedule))
    kinds, dropped = np.zeros(truth.alive.shape[-1], np.int32), jnp.zeros((), jnp.int32)
    for index, sensor in enumerate(model.sensors):
        if sensor.false_objects:
            objects, lost, log_chances = simulate_truth(model, schedule, jax.random.fold_in(key, index), room, index)
            truth = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), truth, objects)
            kinds, dropped = np.pad(kinds, (0, room), constant_values=1 + index), dropped + lost
            log_probability += log_chances
    return truth, kinds, dropped, log_probability


def _detect(
    look: Look,
    targets: Truth,
    hidden: Hidden,
    room: int,
    uniform: Float[Array, "uses rows"],
    key: PRNGKeyArray,
) -> _Detected:
    """The targets' detections, then clutter, then echoes."""
    state, alive = targets.state.T, targets.alive
    sensor, size, slots, place = look.sensor, len(look.detections), len(alive), jnp.arange(room)
    traits = {name: look.row_of(values[None])[0] for name, values in hidden.traits.items()}
    further = jax.random.uniform(key, (uniform.shape[1], 4)).T
    chance, choice, clutter_count, echo_count = uniform[:4]
    spread = uniform[4 + size : 4 + 2 * size, :room]

    exact = look.measure(state)
    detectability = jnp.where(alive & look.view.contains(exact), look.detectability(state), 0.0)
    for name, evidence in look.evidence.items():
        detectability *= evidence.seen[traits[name]]
    seen = chance[:slots] < detectability
    log_probability = log_chance_of_event(detectability, seen).sum()
    scale = _noise_scales(sensor, slots + room, key) if sensor.noise_columns else None
    true_memories = {name: part.true_memory(hidden.latent[name]) for name, part in sensor.memories.items()}
    look = look.replace(error_scale=sensor.error_scale(true_memories))
    std = jnp.sqrt(look.replace(chosen_scale=None if scale is None else scale[:, :slots]).noise_variance(state))
    noise = std * hidden.noise[look.index, :size]
    if levels := sensor.noise_levels:
        chances, scales = levels
        level = as_choice(chances[:, None], further[0, :slots])
        noise *= scales[level]
        log_probability += (seen * log_chance_of_choice(chances[:, None], level)).sum()
    if sensor.lasting_error:
        exact = look.measure(jnp.concatenate([state, hidden.errors]))
    hits = seen.sum(dtype=jnp.int32)

    others = as_points(sensor.clutter_map, look.view, spread, choice[:room])
    clutter = sensor.clutter_count, look.in_this_scan(sensor.clutter_rate), room
    count = as_count(*clutter, clutter_count[0])
    log_probability += log_chance_of_count(*clutter, count)
    for number, sources in enumerate(look.clutter_sources):
        rates = look.in_this_scan(sources.rate)
        patch = as_choice(rates[:, None], choice[:room])
        points = sources.mean[:, patch] + sources.std[:, patch] * as_normal(spread)
        extra = as_count(None, rates.sum(), room, jax.random.uniform(jax.random.fold_in(key, 1000 + number)))
        log_probability += jnp.sum(safe_log(rates[patch]), where=(place >= count) & (place < count + extra))
        others, count = jnp.where(place < count, others, points), count + extra
        log_probability -= rates.sum()
    cause = jnp.full(room, slots)
    if sensor.echo_rate is not None:
        cumulative = jnp.cumsum(detectability)
        source = jnp.searchsorted(cumulative, choice[:room] * cumulative[-1], "right")
        centre, scatter = (values.take(source, axis=1, mode="clip") for values in (exact, std))
        echoes = centre + sensor.echo_spread * scatter * as_normal(spread)
        others, cause = jnp.where(place < count, others, echoes), jnp.where(place < count, cause, source)
        extra = as_count(None, sensor.echo_rate * cumulative[-1], room, echo_count[0])
        log_rates = safe_log(sensor.echo_rate * detectability.take(source, mode="clip"))
        log_probability += jnp.sum(log_rates, where=(place >= count) & (place < count + extra))
        log_probability -= sensor.echo_rate * cumulative[-1]
        count += extra

    first = nth_true(seen, room)
    own = (exact + noise).take(first, axis=1, mode="clip")
    z = look.view.as_reported(jnp.where(place < hits, own, others.take(place - hits, axis=1, mode="clip")))
    cause = jnp.where(place < hits, first, cause.take(place - hits, mode="clip"))
    rows = [z, *_marks(look, traits, hidden.latent, cause, slots, key, further[1:, :room])]
    if scale is not None:
        stated = sensor.noise_std[:, None] * scale[:, jnp.where(cause < slots, cause, slots + place)]
        rows.append(stated[_states_noise(sensor)])
    values, total, made_by = jnp.concatenate(rows), hits + count, jnp.where(place < hits, first, -1)
    if part := sensor.many_returns:
        latent, own_key = hidden.latent[part.memory].take(cause, axis=1, mode="clip"), jax.random.fold_in(key, 999)
        z, parent, total, log_chance = scatter_returns(part, look, z, total, latent, cause >= slots, own_key)
        values, made_by = values[:, parent].at[:size].set(z), made_by[parent]
        log_probability += log_chance
    return _Detected(values.T, total, made_by, log_probability)


def _states_noise(sensor: Sensor) -> Bool[np.ndarray, " z"]:
    return np.array([f"{column}_std" in (sensor.noise_columns or ()) for column in sensor.columns])


def _noise_scales(sensor: Sensor, count: int, key: PRNGKeyArray) -> Float[Array, "z count"]:
    """The model has no law for the noise that detections state. It is drawn from half to twice `noise_std`."""
    exponent = jax.random.uniform(jax.random.fold_in(key, 1), (count,), minval=-1, maxval=1)
    return jnp.where(_states_noise(sensor)[:, None], 2**exponent, 1.0)


def _marks(
    look: Look,
    traits: dict[str, Int[Array, " slots"]],
    latent: dict[str, Float[Array, "values slots"]],
    cause: Int[Array, " room"],
    slots: int,
    key: PRNGKeyArray,
    uniform: Float[Array, "3 room"],
) -> Iterator[Float[Array, "columns room"]]:
    """Each detection's `cause` is a slot, or `slots` for clutter."""
    traits = {name: values.take(cause, mode="clip") for name, values in traits.items()}
    is_false = sum(values > 0 for name, values in traits.items() if look.traits[name].role == "source")
    latent = {name: values.take(cause, axis=1, mode="clip") for name, values in latent.items()}
    causes = Causes((cause < slots) & (is_false == 0), cause >= slots, traits, key, uniform, latent)
    for number, part in enumerate((part for part in look.sensor.parts.values() if part.columns), start=2):
        yield part.draw(causes._replace(key=jax.random.fold_in(key, number)))
