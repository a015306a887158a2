"""Gathering a scan's returns into clumps, each of which a filter then takes for one detection.

Established tracks share out the returns near them, by expectation-maximisation from their predicted positions, extents
and counts. That keeps targets apart that touch. The other returns are linked by distance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmember.densities import linalg
from jaxmember.densities.base import Density, Moments, safe_log
from jaxmember.filters.components import Components
from jaxmember.models.look import Clumps, Look
from jaxmember.models.parts.many_returns import SIGMAS, ManyReturns
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel

_ROUNDS = 4
_ESTABLISHED = 1.5
"""A track takes returns once it has seen so many clumps. Before that it may be one of two halves of a target."""
_GATE = 20.0
"""The squared Mahalanobis distance beyond which a return is not a track's."""


class _Owners(NamedTuple):
    position: Moments
    extent: Float[Array, "2 2 slots"]
    returns: Float[Array, " slots"]
    """Zero for a slot that takes none."""


def gather_clumps(model: StackedModel, components: Components, density: Density, scan: Scans) -> StackedModel:
    """The model for this scan, whose looks then hold clumps. No gradient passes through who is with whom."""
    if not any(group.sensors.many_returns for group in model.groups):
        return model

    def take_in(clumps: Clumps, look: Look) -> Clumps:
        if (part := look.sensor.many_returns) is None:
            return clumps
        owners = _owners(part, components, density)
        own = _summed(part, look, *_members(*jax.lax.stop_gradient((part, look, owners))))
        return jax.tree.map(lambda every, one: every.at[look.index, *map(slice, one.shape)].set(one), clumps, own)

    return model.replace(clumps=model.fold(take_in, Clumps.none(*scan.measurements.shape), scan))


def _owners(part: ManyReturns, components: Components, density: Density) -> _Owners:
    (mean, covariance), memory = density.moments(components.belief), components.belief.memories[part.memory]
    xx, xy, yy = part.extent(memory)
    takes = (components.existence > 0.5) & (part.clumps_seen(memory) > _ESTABLISHED)
    return _Owners(Moments(mean[:2], covariance[:2, :2]), jnp.array([[xx, xy], [xy, yy]]), takes * part.returns(memory))


def _shares(part: ManyReturns, look: Look, owners: _Owners) -> Float[Array, "returns slots"]:
    """The chance that each track made each return."""
    place, prior = look.places[:2, :, None], owners.position
    clutter = look.sensor.clutter_rate * part.clutter_count / (_area(look) * look.view.volume)

    def given(position: Moments) -> Array:
        whitener, half_log_determinant = linalg.whitener(owners.extent + position.covariance)
        distance = linalg.whitened_square(whitener[:, :, None], place - position.mean[:, None])
        weight = owners.returns * jnp.exp(-distance / 2 - half_log_determinant) / (2 * math.pi)
        weight = jnp.where(look.mask[:, None] & (distance < _GATE), weight, 0.0)
        return weight / (weight.sum(1) + clutter + 1e-30)[:, None]

    def refined(position: Moments, _: None) -> tuple[Moments, None]:
        share = given(position)
        count = share.sum(0) + 1e-6
        noise, offset = owners.extent / count, (share * (place - prior.mean[:, None])).sum(1) / count
        whitener = linalg.whitener(prior.covariance + noise)[0]
        gain = linalg.matmul(linalg.gram(prior.covariance, whitener), whitener)
        return Moments(prior.mean + linalg.matvec(gain, offset), linalg.symmetrise(linalg.matmul(gain, noise))), None

    return given(jax.lax.scan(refined, prior, length=_ROUNDS)[0])


def _members(
    part: ManyReturns, look: Look, owners: _Owners
) -> tuple[Int[Array, " returns"], Float[Array, "clumps returns"]]:
    """Each return's clump, which goes by its first return, and each clump's share of each return."""
    share, place, order = _shares(part, look, owners), look.places[:2], jnp.arange(len(look.mask))
    owner = jnp.where(share.sum(1) > 0.5, share.argmax(1), -1)
    # A wider gap parts even one track's returns, so that two targets that it took for one can move apart.
    reach = jnp.where(owner < 0, part.gap, 2 * part.gap)
    is_near = linalg.add_up((place[:, :, None] - place[:, None]) ** 2) < reach**2
    leader = _components(is_near & (owner[:, None] == owner) & look.mask[:, None] & look.mask)

    # What a track has of its neighbours' returns goes to its main clump. A hard border would push the two apart.
    is_own = owner[:, None] == jnp.arange(share.shape[1])
    main = leader[(is_own * share).argmax(0)]
    lent = jnp.where(~is_own & is_own.any(0) & (owner >= 0)[:, None], share, 0.0)
    borrowed = jnp.matmul((order[:, None] == main).astype(lent.dtype), lent.T, precision=jax.lax.Precision.HIGHEST)
    return leader, (order[:, None] == leader) * look.mask * (1 - lent.sum(1)) + borrowed


def _components(linked: Bool[Array, "returns returns"]) -> Int[Array, " returns"]:
    """The first return of each one's connected set, in a number of rounds that grows with the logarithm of its size."""
    order = jnp.arange(len(linked), dtype=jnp.int32)

    def hooked(leader: Array, _: None) -> tuple[Array, None]:
        least = jnp.where(linked, leader, leader[:, None]).min(1)
        leader = jnp.minimum(leader.at[leader].min(least), least)
        return leader[leader][leader], None

    return jax.lax.scan(hooked, order, length=len(linked).bit_length() + 1)[0]


def _summed(
    part: ManyReturns, look: Look, leader: Int[Array, " returns"], member: Float[Array, "clumps returns"]
) -> Clumps:
    """Each clump in the slot of its first return."""
    leads, count = look.mask & (leader == jnp.arange(len(leader))), jnp.maximum(member.sum(1), 1.0)

    def about_mean(offset: Float[Array, "n clumps returns"], weight: Array) -> tuple[Array, Array]:
        mean = (weight * offset).sum(-1) / jnp.maximum(weight.sum(-1), 1e-6)
        return mean, offset - mean[..., None]

    place = look.places
    _, (x, y) = about_mean(place[:2, None] - place[:2, :, None], member)
    marks = jnp.stack([count, *((member * square).sum(1) for square in (x * x, x * y, y * y))]) * leads

    given = jnp.broadcast_to(member, (len(look.detections), *member.shape))
    given = given if look.blank is None else given * ~look.blank[:, None]
    shift, deviation = about_mean(look.view.wrap(look.detections[:, None] - look.detections[:, :, None]), given)
    # The scatter of a few returns says little, so that of a typical target counts as one more.
    at_rest = jnp.pad(place, [(0, look.motion.state_size - len(place)), (0, 0)])
    scatter = (given * deviation**2).sum(-1) + look.variance_of_scatter(at_rest, part.size / SIGMAS)
    centre = jnp.where(given.sum(-1) > 0, look.detections + shift, jnp.nan)

    # In the units of the measurements. The columns that do not span the plane are taken to be even over the region.
    log_density = jnp.where(leads, part.log_density(marks), safe_log(_area(look)))
    variance = scatter / jnp.maximum(given.sum(-1), 1.0) ** 2
    return Clumps(leader, centre, variance, marks, jnp.where(look.mask, log_density, 0.0).sum())


def _area(look: Look) -> Float[Array, " returns"]:
    """In the plane, of a unit of measurement space at each return, with all but two columns spread over the region."""
    _, slope = jax.linearize(lambda z: look.replace(detections=z).places[:2], look.detections)
    first, second = (slope(jnp.zeros_like(look.detections).at[column].set(1.0)) for column in range(2))
    area = jnp.abs(first[0] * second[1] - first[1] * second[0]) + 1e-12
    return area * look.view.width[0] * look.view.width[1] / look.view.volume
