"""The posterior Cramér-Rao bound (Tichavský, Muravchik and Nehorai, 1998) along the true paths."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxmember.errors import InputError
from jaxmember.io.tracks import TrackSource
from jaxmember.models.look import Look
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.simulation.simulate import set_stage

_VAGUE = 1e6
"""The spread of the position of a target that may appear anywhere."""


def cramer_rao_bound(model: Model, truth: TrackSource, *, times: ArrayLike | Scans | None = None) -> pd.DataFrame:
    """The least root mean square error in position that the sensors allow at each time.

    Each look adds its Fisher information, times the chance of detection. Clutter, outliers, persistent errors
    and doubt about association are left out, and can only add to the error.

    Args:
        model: Its motion may have no modes.
        truth: The targets, as anything that `read_tracks` takes.
        times: When the sensors look, as in `simulate`.

    Returns:
        A row for each time: `time`, the number of `targets`, the bound `per_target`, and the `total`, which is the
        root of the sum of squares and so compares with GOSPA of order 2.
    """
    stage = set_stage(model, truth, None, times)
    if stage.truth is None:
        raise InputError("The bound follows the true paths, so it needs the truth. simulate(model).truth draws one.")
    if model.motion.modes:
        raise InputError("The bound holds for one motion. Give it a model without modes.")
    alive, label, state = map(np.asarray, stage.truth)
    goes_on = np.pad(alive[:-1] & (label[:-1] == label[1:]), [(1, 0), (0, 0)])
    linearised = _linearised(stage.model, stage.schedule, np.roll(state, 1, axis=0), state)
    slopes, noises, informations = (np.asarray(matrices, np.float64) for matrices in linearised)
    identity, space = np.eye(state.shape[-1]), model.motion.dimensions
    covariance, squares = np.zeros_like(slopes[0]), np.zeros(len(alive))
    for scan, (slope, noise, information) in enumerate(zip(slopes, noises, informations, strict=True)):
        covariance = np.where(goes_on[scan, :, None, None], slope @ covariance @ slope.swapaxes(1, 2) + noise, 0.0)
        for slot in np.flatnonzero(alive[scan] & ~goes_on[scan]):
            covariance[slot] = _at_birth(stage.model, state[scan, slot], is_first=scan == 0)
        covariance = np.linalg.solve(identity + covariance @ information, covariance)
        squares[scan] = np.trace(covariance[alive[scan], :space, :space], axis1=1, axis2=2).sum()
    targets = alive.sum(1)
    columns = {"targets": targets, "per_target": np.sqrt(squares / np.maximum(targets, 1)), "total": np.sqrt(squares)}
    return pd.DataFrame({"time": stage.schedule.time} | columns)


@jax.jit
def _linearised(
    model: Model, schedule: Scans, before: Float[Array, "scans slots state"], now: Float[Array, "scans slots state"]
) -> tuple[Float[Array, "scans slots state state"], Float[Array, "scans state state"], Array]:
    """F, Q, and the sum over each scan's looks of p_D H' R^-1 H."""
    stacked = StackedModel.of(model)

    def information(scan: Scans, state: Float[Array, " state"]) -> Float[Array, "state state"]:
        def add(total: Array, look: Look) -> Array:
            slope, one = jax.jacfwd(look.measure)(state), state[:, None]
            chance = jnp.where(look.view.contains(look.measure(one)), look.detectability(one), 0.0)
            weighted = slope * chance / look.noise_variance(one)
            return total + (weighted[:, :, None] * slope[:, None]).sum(0)

        return stacked.fold(add, jnp.zeros((len(state), len(state))), scan)

    def one_scan(scan: Scans, before: Array, now: Array) -> tuple[Array, Array, Array]:
        slope = jax.vmap(jax.jacfwd(stacked.motion.transition), (0, None))(before, scan.dt)
        return slope, stacked.motion.noise_covariance(scan.dt), jax.vmap(information, (None, 0))(scan, now)

    return jax.vmap(one_scan)(schedule, before, now)


def _at_birth(model: Model, state: Float[np.ndarray, " state"], is_first: bool) -> Float[np.ndarray, "state state"]:
    """The covariance of the birth under which the state is likeliest."""
    priors = [(site.mean, site.covariance) for site in (model.sites if is_first else model.gaussian_births)]
    if birth := model.detection_birth:
        std = np.concatenate([np.full(model.motion.dimensions, _VAGUE), birth.motion_std(model.motion)])
        priors.append((np.zeros_like(state), np.diag(std**2)))

    def surprise(prior: tuple[np.ndarray, np.ndarray]) -> float:
        offset, covariance = state - prior[0], prior[1]
        return offset @ np.linalg.solve(covariance, offset) + np.linalg.slogdet(covariance)[1]

    return min(priors, key=surprise)[1]
