"""Refining finished tracks with what was seen later: the Rauch-Tung-Striebel pass."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.model import Model, require_model
from jaxmember.models.modes import mean_step
from jaxmember.models.motion import Motion
from jaxmember.tracking.result import Names, Tracks

_BLOCK = 4096
"""Rows in one call to the device, so that logs of any length share one compilation."""

Vectors = Float[np.ndarray, "rows state"]
Matrices = Float[np.ndarray, "rows state state"]


def smooth(model: Model, tracks: Tracks) -> Tracks:
    """The same rows, with each mean and covariance given the track's whole life.

    It needs only the reported moments, so it serves every filter and density. A gap is one long step.
    Motion modes are averaged by their probabilities at the end of each step.
    """
    require_model(model)
    if not isinstance(tracks, Tracks) or (tracks.state_names, tracks.mode_names) != Names.of(model)[:2]:
        raise InputError("smooth takes a model and the Tracks that it gave, as in smooth(model, track(model, scans)).")
    if tracks.smoothed:
        raise InputError("These tracks are smoothed already. A second pass would count their detections twice.")
    order = np.lexsort((tracks.scan, tracks.track))
    track, time = tracks.track[order], tracks.times[tracks.scan[order]]
    # In float64 on the host: the gain inverts a covariance that a long step makes nearly singular.
    mean, covariance = tracks.mean[order], tracks.covariance[order].astype(np.float64)
    modes = np.ones((len(order), 1)) if tracks.mode_probability is None else tracks.mode_probability[order]
    rows_to_end = np.searchsorted(track, track, side="right") - 1 - np.arange(len(track))
    linked = np.flatnonzero(rows_to_end)
    gain, predicted = np.zeros_like(covariance), np.zeros_like(mean)
    for start in range(0, len(linked), _BLOCK):
        rows = linked[start : start + _BLOCK]
        predicted[rows], jacobian, noise = _predict(model, mean[rows], time[rows + 1] - time[rows], modes[rows + 1])
        gain[rows], covariance[rows] = _given_next_state(covariance[rows], jacobian, noise)

    # All tracks step back from their ends together.
    for rows in np.split(np.argsort(rows_to_end), np.cumsum(np.bincount(rows_to_end)))[1:-1]:
        step = gain[rows]
        mean[rows] += (step @ (mean[rows + 1] - predicted[rows])[..., None])[..., 0]
        covariance[rows] += step @ covariance[rows + 1] @ step.mT
    back = np.argsort(order)
    covariance = ((covariance + covariance.mT) / 2).astype(tracks.covariance.dtype)
    return dataclasses.replace(tracks, mean=mean[back], covariance=covariance[back], smoothed=True)


def _given_next_state(covariance: Matrices, jacobian: Matrices, noise: Matrices) -> tuple[Matrices, Matrices]:
    """The gain, and the covariance were the next state known. As a sum of squares it cannot turn negative."""
    identity = np.eye(covariance.shape[-1])
    spread = jacobian @ covariance @ jacobian.mT + noise
    # Particles that collapsed, under a motion without noise, leave it singular.
    gain = np.linalg.solve(spread * (1 + 1e-10 * identity) + 1e-30 * identity, jacobian @ covariance).mT
    rest = identity - gain @ jacobian
    return gain, rest @ covariance @ rest.mT + gain @ noise @ gain.mT


def _predict(
    model: Model, mean: Vectors, dt: Float[np.ndarray, " rows"], modes: Float[np.ndarray, "rows modes"]
) -> tuple[Vectors, Matrices, Matrices]:
    # Each row moves from its own position, which keeps map coordinates out of float32.
    relocatable = all(motion.relocatable for motion in model.motions)
    place = mean * (relocatable & (np.arange(mean.shape[1]) < model.motion.dimensions))
    filled = np.arange(_BLOCK) % len(mean)
    parts = _linearise(model.motion, (mean - place)[filled], dt[filled], modes[filled])
    moved, jacobian, noise = (np.asarray(part, np.float64)[: len(mean)] for part in parts)
    return moved + place, jacobian, noise


@jax.jit
def _linearise(
    motion: Motion, mean: Float[Array, "rows state"], dt: Float[Array, " rows"], modes: Float[Array, "rows modes"]
) -> tuple[Array, ...]:
    def one(state: Array, dt: Array, weights: Array) -> tuple[Array, ...]:
        moved, noise = mean_step(motion, state, dt, weights)
        return moved, jax.jacfwd(lambda state: mean_step(motion, state, dt, weights)[0])(state), noise

    return jax.vmap(one)(mean, dt, modes)
