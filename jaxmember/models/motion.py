"""How targets move and how long they last.

A state is position, then velocity, then whatever else the motion needs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.collective import Divisions, SharedMotion
from jaxmember.models.fields import NEVER, nested, number, positive, probability, setting
from jaxmember.models.geometry import lift, over_batch
from jaxmember.models.parameters import Parameters
from jaxmember.pytree import Leaf, static, unchecked_replace

USUAL = "usual"
"""The name of a motion itself, among its modes."""


class Motion(Parameters):
    """Base class of motion models. A subclass defines `transition` and `noise_covariance`."""

    survival_probability: Float[Leaf, ""] = probability(default=None, unit="per second")
    """The chance that a target lasts one more second (p_S). A mode may leave it out."""
    survival_profile: Callable[[Array], Array] | None = None
    """`survival_profile(state)` gives a factor within [0, 1] on `survival_probability`."""
    dimensions: int = setting("whole", default=2)
    modes: Sequence[Mode] = ()
    """Other motions that a target switches to from this one, and back."""
    shared: SharedMotion | None = nested(SharedMotion)
    """A shift of all targets at once, besides each one's own motion."""
    divisions: Divisions | None = nested(Divisions)

    linear: ClassVar[bool] = False

    def transition(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "state *batch"]:
        """Where the states will be after `dt` seconds without noise."""
        raise NotImplementedError

    def noise_covariance(self, dt: Leaf) -> Float[Array, "state state"]:
        """The process noise gathered over `dt` seconds (Q)."""
        raise NotImplementedError

    def rewind(self, state: Float[Array, "state *batch"], delay: Leaf) -> Float[Array, "state *batch"]:
        """Where the states were `delay` seconds ago, for a sensor that reports late."""
        return self.transition(state, -delay)

    def survival(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "*batch"]:
        """The chance of lasting `dt` more seconds."""
        factor = 1.0 if self.survival_profile is None else over_batch(self.survival_profile, state)
        return jnp.broadcast_to(jnp.maximum(self.survival_probability * factor, 1e-30) ** dt, state.shape[1:])

    @property
    def extra_names(self) -> tuple[str, ...]:
        """The state's entries after position and velocity."""
        return ()

    @property
    def state_names(self) -> tuple[str, ...]:
        """Position, velocity, and the further entries of the motion and of its modes."""
        axes = "xyz"[: self.dimensions]
        extras = [name for motion in [self, *(mode.motion for mode in self.modes)] for name in motion.extra_names]
        return (*axes, *(f"v{axis}" for axis in axes), *dict.fromkeys(extras))

    @property
    def state_units(self) -> tuple[str, ...]:
        space = self.dimensions
        known = {**dict.fromkeys(("ax", "ay", "az"), "m/s²"), "turn_rate": "rad/s"}
        return ("m",) * space + ("m/s",) * space + tuple(known.get(name, "") for name in self.state_names[2 * space :])

    @property
    def mode_names(self) -> tuple[str, ...]:
        return (USUAL, *(mode.name for mode in self.modes)) if self.modes else ()

    @property
    def alone(self) -> Motion:
        """The motion without its modes."""
        return unchecked_replace(self, modes=()) if self.modes else self

    @property
    def collective(self) -> tuple[str, ...]:
        """The fields that it has of those that tie targets to one another."""
        return tuple(name for name in ("shared", "divisions") if getattr(self, name) is not None)

    @property
    def state_size(self) -> int:
        return len(self.state_names)

    def check(self) -> None:
        if self.survival_profile is not None and not callable(self.survival_profile):
            raise InputError("survival_profile must be a function of one state.")
        if isinstance(self.dimensions, float) or self.dimensions not in (2, 3):
            raise InputError(f"dimensions must be 2 or 3, not {self.dimensions!r}.")
        super().check()
        if not isinstance(self.modes, tuple) or not all(isinstance(mode, Mode) for mode in self.modes):
            raise InputError("modes must be a list of Mode(name=..., motion=..., entry_rate=..., exit_rate=...).")
        for mode in self.modes:
            if self.mode_names.count(mode.name) > 1:
                raise InputError(f"The name '{mode.name}' is taken. Give each mode its own.")
            if mode.motion.dimensions != self.dimensions:
                raise InputError(f"Mode '{mode.name}' needs dimensions = {self.dimensions}, as the motion has.")


class Mode(Parameters):
    """A way of moving that targets take up for a while."""

    name: str = setting("text")
    motion: Motion
    entry_rate: Float[Leaf, ""] = positive(
        unit="per second", fit="default", is_pace=True, off=lambda mode, _: NEVER * mode.exit_rate
    )
    """How often a target in the usual motion switches to this one, per second."""
    exit_rate: Float[Leaf, ""] = positive(unit="per second", fit="default", is_pace=True)
    """How often it switches back, per second."""

    def check(self) -> None:
        super().check()
        if not isinstance(self.motion, Motion) or self.motion.modes:
            raise InputError(f"Mode '{self.name}' needs a motion, such as AtRest, that has no modes of its own.")
        for name in self.motion.collective:
            raise InputError(f"Mode '{self.name}' cannot have {name}. Give it to the motion, where it holds for all.")


def _process_noise(unit: str, **options: Any) -> Any:
    return positive(at_least=0, form="by_axis", unit=f"{unit} per √s", fit="default", is_noise=True, **options)


class _WhiteNoise(Motion):
    """A motion whose highest derivative is white noise."""

    discrete_noise: bool = setting("flag", default=False)
    """Whether the noise is one draw that holds for a whole step. Two short steps then add less than one long one."""


class ConstantVelocity(_WhiteNoise, kind="constant_velocity"):
    """Straight lines disturbed by white-noise acceleration: the paper's model."""

    acceleration_std: Float[Leaf, "*space"] = _process_noise("m/s")
    """The paper's sigma_v, for all axes or for each: velocity drifts by this much in one second."""
    drift_std: Float[Leaf, "*space"] | None = _process_noise(
        "m", default=None, off=lambda motion, _: NEVER**0.5 * motion.drift_std
    )
    """The position also wanders by this much in one second, as a cell's or a grazing animal's does."""

    linear = True
    relocatable = True

    def transition(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "state *batch"]:
        return state + dt * _derivative(state, self.dimensions)

    def noise_covariance(self, dt: Leaf) -> Float[Array, "state state"]:
        noise = _integrated_noise(self.acceleration_std, dt, self.dimensions, orders=2, held=self.discrete_noise)
        return noise if self.drift_std is None else noise + _random_walk(self.drift_std, dt, self.dimensions)


class ConstantAcceleration(_WhiteNoise, kind="constant_acceleration"):
    """Parabolas disturbed by white-noise jerk. The state ends with `ax, ay[, az]`."""

    jerk_std: Float[Leaf, "*space"] = _process_noise("m/s²")
    """For all axes or for each: acceleration drifts by this much in one second."""

    linear = True
    relocatable = True

    @property
    def extra_names(self) -> tuple[str, ...]:
        return ("ax", "ay", "az")[: self.dimensions]

    def transition(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "state *batch"]:
        rate = _derivative(state, self.dimensions)
        return state + dt * rate + dt**2 / 2 * _derivative(rate, self.dimensions)

    def noise_covariance(self, dt: Leaf) -> Float[Array, "state state"]:
        return _integrated_noise(self.jerk_std, dt, self.dimensions, orders=3, held=self.discrete_noise)


class CoordinatedTurn(_WhiteNoise, kind="coordinated_turn"):
    """Level circles at an unknown, drifting rate. The state ends with `turn_rate` (rad/s, anticlockwise)."""

    acceleration_std: Float[Leaf, "*space"] = _process_noise("m/s")
    turn_rate_std: Float[Leaf, ""] = positive(at_least=0, unit="rad/s per √s", fit="default")
    """The turn rate drifts by this much in one second."""

    relocatable = True

    @property
    def extra_names(self) -> tuple[str, ...]:
        return ("turn_rate",)

    def transition(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "state *batch"]:
        return jnp.concatenate([_turned(state[:-1], state[-1], dt), state[-1:]])

    def noise_covariance(self, dt: Leaf) -> Float[Array, "state state"]:
        kinematic = _integrated_noise(self.acceleration_std, dt, self.dimensions, orders=2, held=self.discrete_noise)
        return jnp.pad(kinematic, (0, 1)).at[-1, -1].set(self.turn_rate_std**2 * dt ** (1 + self.discrete_noise))


class ConstantTurn(ConstantVelocity, kind="constant_turn"):
    """Level circles at a known rate. As modes, one to the left and one to the right follow most turns."""

    turn_rate: Float[Leaf, ""] = number(unit="rad/s", fit="default", keeps_sign=True)
    """Anticlockwise."""

    def transition(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "state *batch"]:
        return _turned(state, self.turn_rate, dt)


class AtRest(Motion, kind="at_rest"):
    """No velocity, as for a post or a moored ship."""

    drift_std: Float[Leaf, "*space"] = _process_noise("m")
    """For all axes or for each: the position wanders by this much in one second."""

    linear = True
    relocatable = True

    def transition(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "state *batch"]:
        return jnp.concatenate([state[: self.dimensions], jnp.zeros_like(state[self.dimensions :])])

    def noise_covariance(self, dt: Leaf) -> Float[Array, "state state"]:
        return _random_walk(self.drift_std, dt, self.dimensions)


class CustomMotion(Motion):
    """Motion given by your own JAX functions of one state."""

    function: Callable[[Array, Array, Any], Array] = static()
    """`function(state, dt, parameters)` returns the state `dt` seconds later."""
    noise: Callable[[Array, Any], Array] = static()
    """`noise(dt, parameters)` returns the process noise's covariance."""
    parameters: Any = None
    """Any pytree of numbers. Gradients reach it."""
    extras: tuple[str, ...] = setting("names", default=())
    """Names for the state's entries after position and velocity."""

    @property
    def extra_names(self) -> tuple[str, ...]:
        return self.extras

    def transition(self, state: Float[Array, "state *batch"], dt: Leaf) -> Float[Array, "state *batch"]:
        moved = over_batch(lambda one: jnp.asarray(self.function(one, dt, self.parameters)), state)
        if moved.shape != state.shape:
            raise InputError(f"The motion's function must return a state ({', '.join(self.state_names)}).")
        return moved

    def noise_covariance(self, dt: Leaf) -> Float[Array, "state state"]:
        covariance = jnp.asarray(self.noise(dt, self.parameters), float)
        if covariance.shape != (self.state_size,) * 2:
            size = self.state_size
            raise InputError(f"The motion's noise must be a {size} by {size} matrix, not {covariance.shape}.")
        return covariance

    def rewind(self, state: Float[Array, "state *batch"], delay: Leaf) -> Float[Array, "state *batch"]:
        # The user's function may not run backwards, so go back along the velocity.
        is_position = lift(np.arange(self.state_size) < self.dimensions, state.ndim - 1)
        return state - delay * jnp.where(is_position, _derivative(state, self.dimensions), 0)


def _derivative(state: Float[Array, "state *batch"], dimensions: int) -> Float[Array, "state *batch"]:
    """Velocity in place of position, acceleration in place of velocity, and zero for the last order."""
    return jnp.concatenate([state[dimensions:], jnp.zeros_like(state[:dimensions])])


def _turned(state: Float[Array, "state *batch"], turn_rate: Leaf, dt: Leaf) -> Float[Array, "state *batch"]:
    """Position and velocity after a level turn."""
    x, y, *height = state[: len(state) // 2]
    vx, vy, *climb = state[len(state) // 2 :]
    angle = turn_rate * dt
    along = dt * _sinc(angle)
    across = dt * jnp.sin(angle / 2) * _sinc(angle / 2)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    position = [x + along * vx - across * vy, y + across * vx + along * vy]
    position += [z + dt * vz for z, vz in zip(height, climb, strict=True)]
    return jnp.stack([*position, cos * vx - sin * vy, sin * vx + cos * vy, *climb])


def _integrated_noise(
    std: Leaf, dt: Leaf, dimensions: int, orders: int, held: bool = False
) -> Float[Array, "state state"]:
    """The covariance of white noise integrated 1 to `orders` times, on each axis alone.

    Noise that is `held` stays the same for the whole step.
    """
    depth = np.repeat(np.arange(orders)[::-1], dimensions)
    factorial = np.array([math.factorial(n + held) for n in depth])
    power = depth[:, None] + depth + 1 + held
    same_axis = np.tile(np.eye(dimensions), (orders, orders))
    scale = same_axis / ((1 if held else power) * np.outer(factorial, factorial))
    variance = jnp.tile(jnp.broadcast_to(std, dimensions), orders) ** 2
    return variance * sum(dt**n * jnp.asarray(scale * (power == n)) for n in range(1 + held, 2 * orders + held))


def _random_walk(std: Leaf, dt: Leaf, dimensions: int) -> Float[Array, "state state"]:
    return jnp.pad(_integrated_noise(std, dt, dimensions, orders=1), (0, dimensions))


def _sinc(angle: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """sin(a) / a. The series keeps the derivative accurate near zero, where the quotient's cancels."""
    small = jnp.abs(angle) < 0.1
    safe = jnp.where(small, 1.0, angle)
    square = angle**2
    return jnp.where(small, 1 - square / 6 * (1 - square / 20 * (1 - square / 42)), jnp.sin(safe) / safe)
