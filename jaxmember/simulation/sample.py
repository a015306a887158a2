"""One simulated log in padded arrays, as a pure function of the model and a key."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.errors import InputError, warn
from jaxmember.filters.base import MAX_CAPACITY
from jaxmember.io.tracks import TrackSource, read_tracks
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import Scans
from jaxmember.pytree import describe, is_traced
from jaxmember.settings import check_count
from jaxmember.simulation.detections import simulate_detections
from jaxmember.simulation.given_truth import lay_out_truth
from jaxmember.simulation.schedule import schedule_like
from jaxmember.simulation.truth import Truth, simulate_truth


class Sample(NamedTuple):
    """One run, or from `vmap` a batch of them. Nothing can warn under `jit`, so look at what was dropped."""

    scans: Scans
    """Within a sensor's scan the targets' detections come first."""
    truth: Truth
    log_probability: Float[Array, "*runs scans"]
    """Of each scan's discrete draws, such as who is born and who is detected, but for a constant."""
    dropped_detections: Int[Array, "*runs"]
    dropped_targets: Int[Array, "*runs"]

    def mean_of(self, losses: Float[Array, "*runs"] | Float[Array, "*runs scans"]) -> Float[Array, ""]:
        """The mean of one loss for each run, with a gradient that also counts the discrete draws.

        It adds the score-function term, with the other runs' mean as the baseline. Losses for each scan
        give a less noisy gradient, and must then depend on no later scan.
        """
        losses, log_probability = jnp.asarray(losses, float), self.log_probability
        if losses.shape == log_probability.shape[:-1]:
            losses, log_probability = losses[..., None], log_probability.sum(-1, keepdims=True)
        elif losses.shape != log_probability.shape:
            raise InputError(
                f"Give a loss for each run, of shape {log_probability.shape[:-1]}, or for each of its scans, "
                f"{log_probability.shape}, and not {losses.shape}."
            )
        scans = losses.shape[-1]
        to_come = jax.lax.cumsum(jax.lax.stop_gradient(losses).reshape(-1, scans), axis=1, reverse=True)
        others = (to_come.sum(0) - to_come) / max(len(to_come) - 1, 1)
        score = (log_probability - jax.lax.stop_gradient(log_probability)).reshape(-1, scans)
        return losses.mean() + ((to_come - others) * score).mean()

    def __repr__(self) -> str:
        return describe(self)


def sample(
    model: Model,
    like: Scans,
    key: PRNGKeyArray,
    truth: Truth | TrackSource | None = None,
    *,
    max_targets: int = 64,
    assignments: bool = False,
) -> Sample:
    """Draw targets and detections on the times, looks, poses and sizes of `like`, under `jit`, `vmap` and `grad`.

    `jax.random.key(seed)` draws what `simulate` does for that seed. The gradient follows every state and
    measurement, but leaves out whether a detection happens, and every other discrete draw. `Sample.mean_of`
    corrects for that.

    Args:
        truth: Targets to observe: a `Truth`, or anything that `read_tracks` takes unless `like` is traced.
        max_targets: The slots for targets that are drawn.
        assignments: Also say, in `scans.made_by`, which target made each detection.

    Returns:
        The scans and the truth in padded arrays, with the log-probability of the discrete draws.
    """
    require_model(model)
    check_count("max_targets", max_targets, MAX_CAPACITY)
    if not hasattr(key, "dtype") or np.shape(key) != (() if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else (2,)):
        raise InputError("sample needs one key, such as jax.random.key(0). Use jax.vmap for several.")
    schedule = schedule_like(model, like)
    given = None if truth is None else _padded(truth, model, like)
    drawn = draw(model, schedule, key, given, max_targets, like.max_detections, assignments)
    for lost, what, mend in [
        (drawn.dropped_detections, "detections", "Give like.padded_to(n) for more."),
        (drawn.dropped_targets, "targets", "Raise max_targets."),
    ]:
        if not is_traced(lost) and lost:
            warn(f"{lost} {what} found no room. {mend}")
    # Not those that came through `jit`, which has rounded them.
    return drawn._replace(scans=drawn.scans.replace(time=schedule.time, dt=schedule.dt, pose=schedule.pose))


def draw(
    model: Model,
    schedule: Scans,
    key: PRNGKeyArray,
    truth: Truth | None,
    max_targets: int,
    max_detections: int,
    assignments: bool,
) -> Sample:
    """`sample`, for arguments that are checked and laid out."""
    truth_key, detection_key = split_key(key)
    lost_targets, log_chances = jnp.zeros((), jnp.int32), 0.0
    if truth is None:
        truth, lost_targets, log_chances = simulate_truth(model, schedule, truth_key, max_targets)
    scans, lost, log_probability = simulate_detections(
        model, truth, schedule, detection_key, max_detections, assignments
    )
    return Sample(scans, truth, log_probability + log_chances, lost, lost_targets)


def split_key(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """Keys for the truth and for the detections. They are apart from the filter's, which folds scans in."""
    truth_key, detection_key = jax.random.split(jax.random.fold_in(key, np.uint32(2**32 - 1)))
    return truth_key, detection_key


def _padded(truth: Truth | TrackSource, model: Model, like: Scans) -> Truth:
    if not isinstance(truth, Truth):
        if is_traced(like.time):
            raise InputError("A table of truth cannot be laid out on traced times. Give the `truth` of a sample.")
        truth, _ = lay_out_truth(read_tracks(truth, crs=model.crs), model, np.asarray(like.time, np.float64))
    alive, label, state = map(jnp.asarray, truth)
    slots = (len(like), alive.shape[-1])
    if (alive.shape, label.shape, state.shape) != (slots, slots, (*slots, model.motion.state_size)):
        raise InputError(
            f"The truth needs alive and label of shape [{len(like)} scans, slots], and a state with "
            f"{', '.join(model.motion.state_names)} on a last axis. "
            f"They are {alive.shape}, {label.shape} and {state.shape}."
        )
    # Padding may hold NaN, which would reach the gradients.
    return Truth(alive.astype(bool), label.astype(jnp.int32), jnp.where(alive[..., None], state.astype(float), 1.0))
