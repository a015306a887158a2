"""One more pass over the log, in which each path claims detections knowing its own future.

A path carries two beliefs. One has seen the earlier scans only. The other, its cavity, has seen the later ones too,
and settles the association. Both are then updated with the same weights.
"""

from __future__ import annotations

import functools
import heapq
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.association.messages import Graph, pass_messages
from jaxmember.association.overclaims import without_overclaims
from jaxmember.compilation import host_program
from jaxmember.densities import linalg
from jaxmember.densities.augmented import Augmented, augmented, chance_real, mode_and_label_chances
from jaxmember.densities.base import Belief, Density, Forecast, Moments, safe_log
from jaxmember.densities.kalman import KalmanForecast
from jaxmember.filters.births import Background
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.echoes import expect_echoes
from jaxmember.filters.gate import shortlist
from jaxmember.filters.glimpse import displaced
from jaxmember.filters.loop import over_scans
from jaxmember.filters.ms_member_bp import MSMeMBerBP
from jaxmember.filters.vague import is_vague
from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, padded_size
from jaxmember.models.stacked import StackedModel
from jaxmember.tracking.running.chunks import CHUNK, check_finite, chunks_of
from jaxmember.tracking.small_matrices import Numbers
from jaxmember.tracking.trajectories.likelihood import Likelihood
from jaxmember.tracking.trajectories.paths import Gaussians, Indices, Paths, Starts, join, take
from jaxmember.tracking.trajectories.scene import Scene

_RULED_OUT = -30.0


class Plan(NamedTuple):
    """The rows of a pass, in order of path and then of scan."""

    path: Indices
    scan: Indices
    later: Likelihood
    log_odds: Numbers
    """That the target exists, given all the other scans."""
    existence: Numbers
    log_birth: Numbers
    born: Numbers


class _Cue(NamedTuple):
    """One scan of a plan, by slot."""

    goes_on: Bool[Array, " slots"]
    start: Moments
    kind: Float[Array, "kinds slots"]
    later: Likelihood
    present: Float[Array, " slots"]
    absent: Float[Array, " slots"]
    existence: Float[Array, " slots"]
    shift: Float[Array | np.ndarray, " space"] | None = None


class _Progress(NamedTuple):
    pair: Belief
    """The cavity, and then the belief from the past, as two hypotheses."""
    present: Float[Array, " slots"]
    absent: Float[Array, " slots"]
    log_evidence: Float[Array, " slots"]
    claims: Claims


def associate(scene: Scene, plan: Plan, starts: Starts, least_slots: int) -> tuple[Paths, Claims, int]:
    """The paths, their claims by row, and the slots that it took, with which a later pass reuses the compiled code."""
    first = np.diff(plan.path, prepend=-1) != 0
    slot = _slots(plan.scan[first], plan.scan[np.roll(first, -1)])[np.cumsum(first) - 1]
    slots = max(padded_size(int(slot.max()) + 1), least_slots)
    model, order = jax.device_put(scene.model), np.argsort(plan.scan, kind="stable")
    edges = np.searchsorted(plan.scan[order], np.arange(0, len(scene.scans) + CHUNK, CHUNK))
    belief, found, claimed = None, [], []
    for (start, scans), rows in zip(chunks_of(scene.scans), np.split(order, edges[1:-1]), strict=True):
        place = plan.scan[rows] - start, slot[rows]
        cues = _cues(take(plan, rows), starts, first[rows], place, slots)
        if scene.shift is not None:
            cues = cues._replace(shift=scene.shift.take(start + np.arange(CHUNK), axis=0, mode="clip"))
        if belief is None:
            belief = _blank(scene.filter, model, take(cues.start, 0))
        belief, output = _run_chunk(scene.filter, model, belief, scans.extended_to(CHUNK), cues)
        by_slot, claims = jax.device_get(output)
        found.append(take(by_slot, place))
        row_at = np.full((CHUNK, slots), -1)
        row_at[place] = rows
        claims = claims._replace(label=row_at[np.arange(CHUNK)[:, None, None], claims.label])
        claimed.append(take(claims, slice(len(scans))))
    state, modes, classes, real, evidence, survival = jax.tree.map(
        lambda leaf: leaf.astype(np.float64), take(join(*found), np.argsort(order))
    )
    paths = Paths(plan.path, plan.scan, state, modes, classes, real, evidence, survival, plan.log_birth, plan.born)
    finite = np.isfinite(paths.log_evidence + paths.state.mean.sum(1) + paths.state.covariance.sum((1, 2)))
    check_finite(finite[order], scene.scans.time[plan.scan[order]])
    return paths._replace(state=paths.state.sound()), join(*claimed), slots


def _slots(begin: Indices, end: Indices) -> Indices:
    """A slot for each path, which is free again after its last scan."""
    slot, busy = np.zeros(len(begin), int), list[tuple[int, int]]()
    for path in np.argsort(begin):
        slot[path] = heapq.heappop(busy)[1] if busy and busy[0][0] < begin[path] else len(busy)
        heapq.heappush(busy, (end[path], slot[path]))
    return slot


def _cues(plan: Plan, starts: Starts, first: np.ndarray, place: tuple[Indices, Indices], slots: int) -> _Cue:
    def by_slot(values: np.ndarray, blank: Any = 0, place: tuple[Indices, Indices] = place) -> Any:
        padded = np.empty((CHUNK, *values.shape[1:], slots), jax.dtypes.canonicalize_dtype(values.dtype))
        padded[...] = np.asarray(blank)[..., None]
        np.moveaxis(padded, -1, 1)[place] = values
        return padded

    ((mean, covariance), kind, _), at_start = take(starts, plan.path[first]), take(place, first)
    size, odds = mean.shape[1], np.exp(np.clip(plan.log_odds, -40, 40))
    somewhere = np.linspace(0.7, 1.3, size)  # an empty slot must not lie on a sensor
    return _Cue(
        goes_on=by_slot(~first),
        start=Moments(by_slot(mean, somewhere, at_start), by_slot(covariance, np.eye(size), at_start)),
        kind=by_slot(kind, 1, at_start),
        later=Likelihood(*map(by_slot, plan.later)),
        present=by_slot(odds / (1 + odds)),
        absent=by_slot(1 / (1 + odds), 1),
        existence=by_slot(plan.existence),
    )


@host_program(0)
def _blank(filter: MSMeMBerBP, model: Model, start: Moments) -> Belief:
    return augmented(filter.density, StackedModel.of(model)).from_moments(start, jax.random.key(0))


@host_program(0)
def _run_chunk(filter: MSMeMBerBP, model: Model, belief: Belief, scans: Scans, cues: _Cue) -> tuple[Belief, Any]:
    return over_scans(functools.partial(_advance, filter), model, belief, scans, cues)


def _advance(filter: MSMeMBerBP, model: StackedModel, belief: Belief, scan: Scans, cue: _Cue) -> tuple[Belief, Any]:
    density, key, slots = augmented(filter.density, model), jax.random.key(0), len(cue.present)
    belief, survival = density.predict(belief, model.motion, scan.dt, key)
    belief = belief if cue.shift is None else displaced(belief, jnp.asarray(cue.shift)[:, None])
    fresh = density.from_moments(cue.start, key)
    if source := model.trait_with("source"):
        fresh = fresh._replace(traits=fresh.traits | {source: cue.kind[:, None]})
    belief = jax.tree.map(lambda old, new: linalg.stored(jnp.where(cue.goes_on, old, new)), belief, fresh)
    cavity = jax.tree.map(
        lambda part: _given(part, cue.later) if isinstance(part, Moments) else part,
        belief,
        is_leaf=lambda part: isinstance(part, Moments),
    )
    model = expect_echoes(model, Components(cue.existence, jnp.arange(slots), jnp.zeros(slots), cavity), density, scan)
    pair = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=-2), cavity, belief)
    lost = jnp.zeros(slots, bool)
    if model.vague_beyond is not None and not scan.has_blanks:  # even with its future known
        lost = is_vague(density.moments(cavity).covariance, model.vague_beyond, scan.dt)
    start = _Progress(
        pair, cue.present * ~lost, cue.absent + cue.present * lost, _RULED_OUT * lost, Claims.none(scan.mask.shape)
    )
    done = model.fold(functools.partial(_take_in, filter, density), start, scan)
    belief = jax.tree.map(lambda leaf: leaf[..., 1, :], done.pair)
    return belief, (
        (*_describe(model, density, belief), done.log_evidence, safe_log(survival)),
        model.by_row(done.claims),
    )


def _given(prior: Moments, later: Likelihood) -> Moments:
    """A Kalman update for each row of the likelihood, in Joseph's form."""
    if prior.mean.ndim > 2:  # the modes
        later = Likelihood(*(leaf[..., None, :] for leaf in later))

    def update(state: Moments, row: tuple[Any, Any]) -> tuple[Moments, None]:
        (mean, covariance), (slope, target) = state, row
        cross = linalg.matvec(covariance, slope)
        gain = linalg.stored(cross / (1 + jnp.maximum(linalg.add_up(slope * cross), 0.0)))
        left = covariance - linalg.outer(gain, cross)
        covariance = left + linalg.outer(linalg.stored(gain - linalg.matvec(left, slope)), gain)
        return Moments(mean + gain * (target - linalg.add_up(slope * mean)), linalg.symmetrise(covariance)), None

    offset, _ = jax.lax.scan(update, prior._replace(mean=prior.mean - later.centre), (later.root, later.target))
    return offset._replace(mean=offset.mean + later.centre)


def _take_in(filter: MSMeMBerBP, density: Density, progress: _Progress, look: Look) -> _Progress:
    # New targets are no part of the background here, since each has a path.
    background = Background(look.clutter_intensity, look.mean_clutter, None, None)
    forecast = density.forecast(progress.pair, look)
    is_large = len(look.mask) * len(progress.present) >= filter.gate_from_pairs
    update = functools.partial(_update, progress, background, filter.max_message_rounds)
    if not (is_large and isinstance(forecast, KalmanForecast)):
        return update(forecast, look)
    # A path that knows its future has few rival detections. One that does not is too weak to justify all pairs.
    narrowed, _ = shortlist(forecast, progress.present, background)
    return update(narrowed, narrowed.look)


def _update(progress: _Progress, background: Background, rounds: int, forecast: Forecast, look: Look) -> _Progress:
    _, present, absent, log_evidence, claims = progress
    log_ratio = jnp.clip(background.log_ratio(forecast.log_likelihood(), look), -80.0, 40.0)
    missed = 1 - forecast.detection_probability[0]
    detected = jnp.where(log_ratio[:, 0] > -60, jnp.exp(log_ratio[:, 0]), 0.0)
    listed = None if look.shortlist is None else look.shortlist.detection
    graph = Graph(present * detected, absent + present * missed, listed)
    availability = pass_messages(graph, len(look.mask), rounds).availability
    if look.starts_tracks:
        availability = without_overclaims(graph, availability, len(look.mask))
    total = missed + (detected * availability).sum(0)
    share, miss_share = detected * availability / total, missed / total
    # The scan's likelihood given the past, less the divergence of these weights from those that the past would give.
    log_evidence += jnp.log(total) + (share * (log_ratio[:, 1] - log_ratio[:, 0])).sum(0)
    present, absent = present * total / (absent + present * total), absent / (absent + present * total)
    claims = claims.with_look(
        look, Claims.of_look(present * share, look, jnp.arange(len(total), dtype=jnp.int32), present)
    )
    pair = forecast.blend(jnp.stack([miss_share] * 2), jnp.stack([share] * 2, axis=1))
    return _Progress(pair, present, absent, log_evidence, claims)


def _describe(model: StackedModel, density: Density, belief: Belief) -> tuple[Gaussians, Array, Array, Array]:
    """The state, the modes, the classes and the chance of being real, with the slots first."""
    mean, covariance = density.inner.moments(belief.state) if isinstance(density, Augmented) else belief
    (modes, classes), real, ones = (
        mode_and_label_chances(model, belief),
        chance_real(model, belief),
        jnp.ones_like(mean[0]),
    )
    state = Gaussians(mean.T, jnp.moveaxis(covariance, -1, 0))  # type: ignore[arg-type]
    return state, modes if model.motion.modes else ones[:, None], classes, ones if real is None else real
