"""What a model's sensors would report of given targets."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.models.stacked import StackedModel
from jaxmember.simulation.hidden import Hidden, draw_hidden
from jaxmember.simulation.sampling import as_choice, as_count, as_normal, as_points, nth_true
from jaxmember.simulation.truth import Truth, simulate_truth


@functools.partial(jax.jit, static_argnums=4)
def simulate_detections(
    model: Model, truth: Truth, schedule: Scans, key: PRNGKeyArray, max_detections: int
) -> tuple[Scans, Int[Array, ""]]:
    """`schedule` filled with new detections, and how many found no room. Targets' detections come first."""
    stacked = StackedModel.of(model)
    sensors, columns = stacked.sensor_count, schedule.measurements.shape[-1]
    steady_key, hidden_key, further_key = jax.random.split(jax.random.fold_in(key, sensors), 3)
    truth, kinds, lost = _with_steady_clutter(model, truth, schedule, steady_key, max_detections)
    rows = max(max_detections, truth.alive.shape[-1])

    def draw(index: Array, sensor: Array) -> Array:
        # One call for all of a look's numbers: each call to the generator is slow to compile.
        return jax.random.uniform(jax.random.fold_in(jax.random.fold_in(key, sensor), index), (rows, 2 * columns + 4)).T

    def one_scan(scan: Scans, targets: Truth, draws: Array, hidden: Hidden, index: Array) -> tuple[Array, Array]:
        def take_look(filled: tuple[Array, Array], look: Look) -> tuple[Array, Array]:
            look_key = jax.random.fold_in(jax.random.fold_in(further_key, look.index), index)
            z, count = _detect(look, targets, hidden, max_detections, draws[look.index], look_key)
            return filled[0].at[look.index, :, : len(z)].set(z.T), filled[1].at[look.index].set(count)

        return stacked.fold(
            take_look, (jnp.zeros((sensors, max_detections, columns)), jnp.zeros(sensors, jnp.int32)), scan
        )

    draws = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(len(schedule)), jnp.arange(sensors))
    hidden = draw_hidden(model, truth, schedule, as_normal(draws[:, :, 4 : 4 + columns, : len(kinds)]), hidden_key)
    if "kind" in hidden.traits:
        hidden.traits["kind"] = jnp.broadcast_to(kinds, hidden.traits["kind"].shape)
    measurements, counts = jax.vmap(one_scan)(schedule, truth, draws, hidden, jnp.arange(len(schedule)))
    mask = jnp.arange(max_detections) < counts[..., None]
    scans = schedule.replace(measurements=jnp.where(mask[..., None], measurements, 0.0), mask=mask)
    return scans, jnp.maximum(counts - max_detections, 0).sum() + lost


def _with_steady_clutter(
    model: Model, truth: Truth, schedule: Scans, key: PRNGKeyArray, room: int
) -> tuple[Truth, Int[np.ndarray, " slots"], Int[Array, ""]]:
    """The targets followed by the objects behind steady clutter, each slot's kind, and how many found no room."""
    kinds, dropped = np.zeros(truth.alive.shape[-1], np.int32), jnp.zeros((), jnp.int32)
    for index, sensor in enumerate(model.sensors):
        if sensor.steady_clutter:
            objects, lost = simulate_truth(model, schedule, jax.random.fold_in(key, index), room, index)
            truth = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), truth, objects)
            kinds, dropped = np.pad(kinds, (0, room), constant_values=1 + index), dropped + lost
    return truth, kinds, dropped


def _detect(
    look: Look,
    targets: Truth,
    hidden: Hidden,
    room: int,
    uniform: Float[Array, "uses rows"],
    key: PRNGKeyArray,
) -> tuple[Float[Array, "z room"], Int[Array, ""]]:
    """The targets' detections, then clutter, then echoes, and how many there are in all."""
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
    scale = _noise_scales(sensor, slots + room, key) if sensor.noise_columns else None
    std = jnp.sqrt(look.replace(chosen_scale=None if scale is None else scale[:, :slots]).noise_variance(state))
    noise = std * hidden.noise[look.index, :size]
    if sensor.outliers:
        chances, scales = sensor.outliers.levels
        noise *= scales[as_choice(chances[:, None], further[0, :slots])]
    if sensor.persistent_error:
        exact = look.measure(jnp.concatenate([state, hidden.errors]))
    hits = seen.sum(dtype=jnp.int32)

    others = as_points(sensor.clutter_map, look.view, spread, choice[:room])
    count = as_count(sensor.clutter_count, look.in_this_scan(sensor.clutter_rate), room, clutter_count[0])
    cause = jnp.full(room, slots)
    if sensor.echo_rate is not None:
        cumulative = jnp.cumsum(detectability)
        source = jnp.searchsorted(cumulative, choice[:room] * cumulative[-1], "right")
        centre, scatter = (values.take(source, axis=1, mode="clip") for values in (exact, std))
        echoes = centre + sensor.echo_spread * scatter * as_normal(spread)
        others, cause = jnp.where(place < count, others, echoes), jnp.where(place < count, cause, source)
        count += as_count(None, sensor.echo_rate * cumulative[-1], room, echo_count[0])

    first = nth_true(seen, room)
    own = (exact + noise).take(first, axis=1, mode="clip")
    z = look.view.as_reported(jnp.where(place < hits, own, others.take(place - hits, axis=1, mode="clip")))
    cause = jnp.where(place < hits, first, cause.take(place - hits, mode="clip"))
    rows = [z, *_attributes(look.sensor, traits, cause, slots, further[1:, :room])]
    if scale is not None:
        stated = sensor.noise_std[:, None] * scale[:, jnp.where(cause < slots, cause, slots + place)]
        rows.append(stated[_states_noise(sensor)])
    return jnp.concatenate(rows), hits + count


def _states_noise(sensor: Sensor) -> Bool[np.ndarray, " z"]:
    return np.array([f"{column}_std" in (sensor.noise_columns or ()) for column in sensor.columns])


def _noise_scales(sensor: Sensor, count: int, key: PRNGKeyArray) -> Float[Array, "z count"]:
    """The model has no law for the noise that detections state. It is drawn from half to twice `noise_std`."""
    exponent = jax.random.uniform(jax.random.fold_in(key, 1), (count,), minval=-1, maxval=1)
    return jnp.where(_states_noise(sensor)[:, None], 2**exponent, 1.0)


def _attributes(
    sensor: Sensor,
    traits: dict[str, Int[Array, " slots"]],
    cause: Int[Array, " room"],
    slots: int,
    uniform: Float[Array, "3 room"],
) -> Iterator[Float[Array, "1 room"]]:
    """Each detection's score and class. Its `cause` is a slot, or `slots` for clutter."""
    if scores := sensor.scores:
        real = (cause < slots) & (traits.get("kind", jnp.zeros(slots)).take(cause, mode="clip") == 0)
        chosen = as_choice(jnp.where(real, scores.target[:, None], scores.clutter[:, None]), uniform[0])
        yield (scores.range[0] + (chosen + uniform[1]) / len(scores.target) * jnp.diff(scores.range))[None]
    if classes := sensor.classes:
        named = classes.probabilities(jnp.arange(len(classes.names))).T[:, traits["class"].take(cause, mode="clip")]
        yield as_choice(jnp.where(cause < slots, named, classes.clutter[:, None]), uniform[2]).astype(float)[None]
