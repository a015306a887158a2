"""One Gaussian a target, with Kalman or unscented updates."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmember.densities import linalg
from jaxmember.densities.base import Density, Forecast, Moments
from jaxmember.densities.kalman import KalmanForecast, Projection
from jaxmember.densities.latent import CollapsingForecast, match_moments
from jaxmember.densities.own_noise import OwnNoiseForecast
from jaxmember.models.geometry import lift
from jaxmember.models.look import Look
from jaxmember.models.motion import Motion

Function = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Gaussian(Density):
    """The Kalman filter, extended by automatic differentiation where the model is not linear."""

    single_mode = True

    def from_moments(self, moments: Moments, key: PRNGKeyArray) -> Moments:
        return moments

    def moments(self, belief: Moments) -> Moments:
        return belief

    def predict(
        self, belief: Moments, motion: Motion, dt: Float[Array, ""], key: PRNGKeyArray
    ) -> tuple[Moments, Float[Array, "*batch"]]:
        moved = self._project(belief, lambda state: motion.transition(state, dt), lambda x: x, motion.linear)
        noise = lift(motion.noise_covariance(dt), belief.mean.ndim - 1)
        covariance = linalg.stored(linalg.symmetrise(moved.covariance) + noise)
        return Moments(moved.mean, covariance), motion.survival(belief.mean, dt)

    def forecast(self, belief: Moments, look: Look) -> Forecast:
        if look.noise_scale is not None:
            return OwnNoiseForecast(belief, look, self._forecast_for_one_noise)
        return self._forecast_for_one_noise(belief, look)

    def _forecast_for_one_noise(self, belief: Moments, look: Look) -> Forecast:
        linear = look.sensor.linear and look.motion.linear
        project = functools.partial(self._project, function=look.measure, wrap=look.view.wrap_angles, linear=linear)
        projection = project(belief)
        if (levels := look.sensor.noise_levels) is None:
            return dataclasses.replace(KalmanForecast.of(belief, projection, look), project=project if linear else None)
        weight, scale = levels
        batch = belief.mean.shape[1:]
        parts = KalmanForecast.for_each_scale(belief, projection, look, scale)
        return CollapsingForecast(jnp.broadcast_to(lift(weight, len(batch)), (len(weight), *batch)), parts)

    def merge(self, belief: Moments, weights: Float[Array, "hypotheses slots"]) -> Moments:
        return match_moments(belief, weights, axis=-2)

    def pool(self, belief: Moments, weights: Float[Array, "pools slots"], key: PRNGKeyArray) -> Moments:
        return match_moments(belief, weights, axis=-1)

    def _project(self, belief: Moments, function: Function, wrap: Function, linear: bool) -> Projection:
        return _linearised(belief, function)


@dataclasses.dataclass(frozen=True)
class Unscented(Gaussian):
    """The unscented Kalman filter (alpha = 1, beta = 2, kappa = 0, so that no weight is negative)."""

    def _project(self, belief: Moments, function: Function, wrap: Function, linear: bool) -> Projection:
        return _linearised(belief, function) if linear else _unscented(belief, function, wrap)


def _linearised(belief: Moments, function: Function) -> Projection:
    # The Jacobian H is never formed: applying it to rows lets its zeros and ones cost nothing.
    mean, jacobian_times = jax.linearize(function, belief.mean)
    times_jacobian_transposed = jax.vmap(jacobian_times)
    cross = times_jacobian_transposed(belief.covariance)

    def remainder(gain: Array) -> Array:
        left = belief.covariance - linalg.gram(gain, cross)
        return left - linalg.gram(times_jacobian_transposed(left), gain)

    return Projection(mean, times_jacobian_transposed(linalg.transpose(cross)), cross, remainder)


def _unscented(belief: Moments, function: Function, wrap: Function) -> Projection:
    """Each pair of sigma points splits into a slope and a bend, which halves the sums over them."""
    size = len(belief.mean)
    root = linalg.cholesky(belief.covariance)
    steps = size**0.5 * root
    points = belief.mean[:, None] + jnp.concatenate([jnp.zeros_like(root[:, :1]), steps, -steps], axis=1)
    centre, others = jnp.split(linalg.stored(function(linalg.stored(points))), [1], axis=1)
    # Angles are averaged as differences from the central point, so that the cut cannot flip their mean.
    ahead, behind = jnp.split(linalg.stored(wrap(others - centre)), 2, axis=1)
    slopes, bends = (ahead - behind) / (2 * size**0.5), (ahead + behind) / 2
    shift = bends.mean(1)
    bends -= shift[:, None]
    curvature = linalg.gram(bends, bends) / size + 2 * linalg.outer(shift, shift)

    def remainder(gain: Array) -> Array:
        unexplained = root - linalg.matmul(gain, slopes)
        return linalg.gram(unexplained, unexplained) + linalg.gram(linalg.matmul(gain, curvature), gain)

    covariance = linalg.gram(slopes, slopes) + curvature
    return Projection(centre[:, 0] + shift, covariance, linalg.gram(root, slopes), remainder)
