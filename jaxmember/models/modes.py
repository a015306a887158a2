"""Targets that switch between motions, and the errors that travel with them in a filter's state."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmember.models.geometry import lift
from jaxmember.models.motion import Motion
from jaxmember.models.parts.base import LastingError
from jaxmember.pytree import Leaf, static, unchecked_replace

_HALVINGS = 14


def mode_shares(motion: Motion) -> Float[Array, " modes"]:
    """The share of its time that a target spends in the motion itself, and then in each of its modes."""
    odds = jnp.stack([jnp.ones(()), *(mode.entry_rate / mode.exit_rate for mode in motion.modes)])
    return odds / odds.sum()


def switching_matrix(motion: Motion, dt: Leaf) -> Float[Array, "before after"]:
    """The chance of each mode after `dt` seconds, given the mode before: the exponential of the rates."""
    entry, leave = (jnp.stack([getattr(mode, key) for mode in motion.modes]) for key in ("entry_rate", "exit_rate"))
    first_row = jnp.concatenate([-entry.sum()[None], entry])
    rates = jnp.concatenate([first_row[None], jnp.concatenate([leave[:, None], -jnp.diag(leave)], axis=1)])
    step = rates * jnp.minimum(dt / 2**_HALVINGS, 0.25 / (entry.sum() + leave.sum()))

    def square(a: Array) -> Array:
        return (a[:, :, None] * a).sum(1)

    # Doubling the difference from the identity keeps rates that float32 would round away beside a one.
    change, _ = jax.lax.scan(lambda a, _: (2 * a + square(a), None), step + square(step) / 2, length=_HALVINGS)
    return jnp.maximum(np.eye(len(rates), dtype=change.dtype) + change, 0.0)


def linear_step(
    motion: Motion,
    errors: Sequence[LastingError],
    state: Float[Array, " state"],
    covariance: Float[Array, "state state"],
    dt: Float[Array, ""],
    weights: Float[Array, " modes"],
) -> tuple[Float[Array, " state"], Float[Array, "state state"], Float[Array, "state state"]]:
    """A mixture of the modes as one linear step for a Gaussian: where its mean goes, the Jacobian and the noise."""
    modes = Embedded.modes_of(motion, errors) or (motion,)
    steps = [(m.transition(state, dt), jax.jacfwd(m.transition)(state, dt), m.noise_covariance(dt)) for m in modes]
    if len(steps) == 1:
        return steps[0]
    moved, slopes, noise = (jnp.stack(parts, axis=-1) for parts in zip(*steps, strict=True))
    mean, slope = (weights * moved).sum(-1), (weights * slopes).sum(-1)
    offset, tilt = moved - mean[:, None], slopes - slope[..., None]
    # Without the spread of the slopes, a smoother would amplify the velocity of a target that is probably at rest.
    noise += ((tilt[:, :, None] * covariance[..., None]).sum(1)[:, None] * tilt).sum(2) + offset[:, None] * offset
    return mean, slope, (weights * noise).sum(-1)


class Embedded(Motion):
    """One motion acting on a longer state: that which all modes share, and then the sensors' persistent errors."""

    motion: Motion
    rows: tuple[int, ...] = static()
    """Where in the shared state the motion's own entries lie."""
    idle_variance: Float[Array, " shared"]
    """An entry that the motion lacks is zero with this variance, ready for the mode that has it."""
    error_std: Float[Array, " errors"]
    error_duration: Float[Array, " errors"]

    @classmethod
    def modes_of(cls, motion: Motion, errors: Sequence[LastingError] = ()) -> tuple[Embedded, ...]:
        """The motion itself, and then each of its modes. None if the motion's own state is all there is."""
        if not motion.modes and not errors:
            return ()
        members, names = [motion.alone, *(mode.motion for mode in motion.modes)], motion.state_names
        stays = [1 / sum(mode.entry_rate for mode in motion.modes)] if motion.modes else []
        stays += [1 / mode.exit_rate for mode in motion.modes]
        idle = jnp.zeros(len(names))
        for member, stay in zip(members, stays, strict=False):
            if member.extra_names:  # as uncertain as after a mean stay in that mode
                own = np.array([names.index(name) for name in member.extra_names])
                idle = idle.at[own].max(jnp.diag(member.noise_covariance(stay))[-len(own) :])
        std = jnp.concatenate([jnp.zeros(0), *(error.std for error in errors)])
        duration = jnp.concatenate([jnp.zeros(0), *(error.duration * jnp.ones_like(error.std) for error in errors)])
        return tuple(
            cls(
                motion=_with_survival(member, motion),
                rows=tuple(map(names.index, member.state_names)),
                idle_variance=idle,
                error_std=std,
                error_duration=duration,
            )
            for member in members
        )

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.motion.linear

    def transition(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "state *batch"]:
        shared = len(self.idle_variance)
        moved = self.motion.transition(self._own(state), dt)
        if self._is_partial:
            entries = dict(zip(self.rows, moved, strict=True))
            moved = jnp.stack([entries.get(row, jnp.zeros_like(moved[0])) for row in range(shared)])
        kept = lift(jnp.exp(-dt / self.error_duration), state.ndim - 1)
        return jnp.concatenate([moved, kept * state[shared:]])

    def noise_covariance(self, dt: Leaf) -> Float[Array, "state state"]:
        noise = self.motion.noise_covariance(dt)
        if self._is_partial:
            noise = jnp.diag(self.idle_variance).at[np.ix_(self.rows, self.rows)].set(noise)
        if not len(self.error_std):
            return noise
        return block_diag(noise, jnp.diag(self.error_std**2 * -jnp.expm1(-2 * dt / self.error_duration)))

    def survival(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "*batch"]:
        return self.motion.survival(self._own(state), dt)

    def check(self) -> None:
        """Its parts were checked where they were made."""

    @property
    def _is_partial(self) -> bool:
        return self.rows != tuple(range(len(self.idle_variance)))

    def _own(self, state: Float[Array, "state *batch"]) -> Float[Array, "own *batch"]:
        return jnp.stack([state[row] for row in self.rows]) if self._is_partial else state[: len(self.rows)]


def _with_survival(member: Motion, motion: Motion) -> Motion:
    """A mode that does not say how long its targets last leaves that to the motion."""
    if member.survival_probability is not None:
        return member
    keys = ("survival_probability", "survival_profile")
    return unchecked_replace(member, **{key: getattr(motion, key) for key in keys})
