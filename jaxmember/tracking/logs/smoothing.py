"""Refining finished tracks with what was seen later: the Rauch-Tung-Striebel pass."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmember.compilation import host_program
from jaxmember.errors import InputError
from jaxmember.models.model import Model, require_model
from jaxmember.models.modes import linear_step
from jaxmember.models.motion import Motion
from jaxmember.models.parts.base import LastingError
from jaxmember.tracking.blocks import blockwise, in_blocks
from jaxmember.tracking.result import Names, Tracks
from jaxmember.tracking.small_matrices import Matrices, Vectors, plus_identity, product, times, transformed


class Steps(NamedTuple):
    """The motion over one step from each of some states, linearised there."""

    moved: Vectors
    jacobian: Matrices
    noise: Matrices


def smooth(model: Model, tracks: Tracks) -> Tracks:
    """Refine finished tracks with their later scans.

    It needs only the reported moments, so it serves every filter and density. A gap is one long step.
    Motion modes are averaged by their probabilities at the end of each step.

    Args:
        model: The one that gave the tracks.
        tracks: From `track`, or a `Tracker`'s joined by `Tracks.concatenate`.

    Returns:
        The same rows, with each mean and covariance given the track's whole life.
    """
    check_tracks_of(model, tracks, "smooth")
    if tracks.smoothed:
        raise InputError("These tracks are smoothed already. A second pass would count their detections twice.")
    order = np.lexsort((tracks.scan, tracks.track))
    track, time = tracks.track[order], tracks.times[tracks.scan[order]]
    # In float64 on the host: the gain inverts a covariance that a long step makes nearly singular.
    mean, covariance = tracks.mean[order], tracks.covariance[order].astype(np.float64)
    goes_on = np.diff(track, append=-1) == 0
    following = np.arange(len(track)) + goes_on
    steps = steps_of(model, mean, covariance, time[following] - time, mode_weights(tracks)[order][following])
    total = tracks.total_shift[tracks.scan[order]]
    steps.moved[:, : total.shape[1]] += total[following] - total
    mean, covariance, gain = smooth_rows(mean, covariance, steps, backwards(track), goes_on.astype(float))
    back, dtype = np.argsort(order), tracks.covariance.dtype
    lag = with_next_row(gain, covariance)[back].astype(dtype)
    return dataclasses.replace(
        tracks, mean=mean[back], covariance=covariance[back].astype(dtype), smoothed=True, lag_covariance=lag
    )


def check_tracks_of(model: Model, tracks: Tracks, function: str) -> None:
    require_model(model)
    if not isinstance(tracks, Tracks) or (tracks.state_names, tracks.mode_names) != Names.of(model)[:2]:
        raise InputError(f"{function} takes a model and the Tracks that it gave, such as track(model, scans).")


def mode_weights(tracks: Tracks) -> Float[np.ndarray, "rows modes"]:
    return np.ones((len(tracks), 1)) if tracks.mode_probability is None else tracks.mode_probability


def backwards(track: Int[np.ndarray, " rows"]) -> list[Int[np.ndarray, " _"]]:
    """Of rows in order of track: the last but one of every track, then those before them, and so on."""
    rows_to_end = np.searchsorted(track, track, side="right") - 1 - np.arange(len(track))
    order, edges = np.argsort(rows_to_end, kind="stable"), np.cumsum(np.bincount(rows_to_end)).tolist()
    return [order[begin:end] for begin, end in itertools.pairwise(edges)]


def smooth_rows(
    mean: Vectors,
    covariance: Matrices,
    steps: Steps,
    layers: Sequence[Int[np.ndarray, " _"]],
    goes_on: Float[np.ndarray, " rows"],
) -> tuple[Vectors, Matrices, Matrices]:
    """The means, the covariances and the gains. `goes_on` is the chance that a row's target lives to the next."""
    gain, spread = _given_next_state(covariance, steps.jacobian, steps.noise)
    # A long log turns these loops often, so all that can be is worked out beside them.
    shift = times(gain, np.roll(mean, -1, axis=0) - steps.moved)[..., None]
    onward = np.roll(goes_on, -1)[:, None, None] * gain
    for rows in layers:
        shift[rows] += onward.take(rows, axis=0) @ shift.take(rows + 1, axis=0)
    ends = np.flatnonzero(goes_on < 1 - 1e-9)
    lives, moves = goes_on[ends, None, None], shift[ends]
    spread[ends] = lives * spread[ends] + (1 - lives) * (covariance[ends] + lives * moves * moves.mT)
    onward = np.multiply(np.sqrt(goes_on)[:, None, None], gain, out=onward)
    for rows in layers:
        step = onward.take(rows, axis=0)
        spread[rows] += step @ spread.take(rows + 1, axis=0) @ step.mT
    return mean + goes_on[:, None] * shift[..., 0], _symmetrised(spread), gain


def with_next_row(gain: Matrices, smoothed: Matrices) -> Matrices:
    """The covariance of each row's state with the next row's."""
    return gain @ np.roll(smoothed, -1, axis=0)


def gain_of(cross: Matrices, spread: Matrices) -> Matrices:
    """`cross` over `spread`. Particles that collapsed, under a motion without noise, leave that singular."""
    identity = np.eye(spread.shape[-1])
    return np.linalg.solve(spread * (1 + 1e-10 * identity) + 1e-30 * identity, cross.mT).mT


@blockwise
def _symmetrised(matrices: Matrices) -> Matrices:
    return (matrices + matrices.mT) / 2


@blockwise
def _given_next_state(covariance: Matrices, jacobian: Matrices, noise: Matrices) -> tuple[Matrices, Matrices]:
    """The gain, and the covariance were the next state known. As a sum of squares it cannot turn negative."""
    cross = product(covariance, jacobian.mT)
    gain = np.empty_like(cross)
    gain[...] = gain_of(cross, product(jacobian, cross) + noise)  # in the layout that suits its size
    rest = plus_identity(-product(gain, jacobian))
    return gain, transformed(covariance, rest) + transformed(noise, gain)


def steps_of(
    model: Model,
    mean: Vectors,
    covariance: Matrices,
    dt: Float[np.ndarray, " rows"],
    modes: Float[np.ndarray, "rows modes"],
) -> Steps:
    """The states may end with the sensors' persistent errors."""
    # Each row moves from its own position, which keeps map coordinates out of float32.
    relocatable = all(motion.relocatable for motion in model.motions)
    place = mean * (relocatable & (np.arange(mean.shape[1]) < model.motion.dimensions))
    errors = model.lasting_errors if mean.shape[1] > model.motion.state_size else []
    moved, jacobian, noise = in_blocks(_linearise, (model.motion, errors), mean - place, covariance, dt, modes)
    return Steps(moved + place, jacobian, noise)


@host_program()
def _linearise(moving: tuple[Motion, Sequence[LastingError]], *rows: Array) -> tuple[Array, ...]:
    return jax.vmap(functools.partial(linear_step, *moving))(*rows)
