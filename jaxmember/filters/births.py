"""New components, from Gaussian sites and from detections."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.association.ranking import IMPOSSIBLE
from jaxmember.densities.base import Density, Moments, safe_log, take_detections
from jaxmember.filters.components import Components
from jaxmember.filters.initiation import initiate
from jaxmember.models.grid import relative_density
from jaxmember.models.look import Look
from jaxmember.models.parameters import shares
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import Leaf

# Far beyond certainty, and low enough that messages and their gradients stay within float32.
_MAX_LOG_RATIO = 40.0


class Foresight(NamedTuple):
    """What a first look at a scan tells of a shared motion and of divisions."""

    log_factor: Float[Array, ""]
    """On the scan's likelihood."""
    shift: Float[Array, " space"] | None = None
    offspring: Float[Array, "sensors detections"] | None = None
    """The mean number of new daughters in the view, were they everywhere as dense as at each detection."""
    offspring_count: Float[Array, " sensors"] | None = None


class UndetectedTargets(NamedTuple):
    """The targets that are expected but have no component yet."""

    pending: Float[Array, " sites"]
    """The existence of each site's last birth, if it was pruned at once. Short steps would lose it all."""
    undetected: Float[Array, "*rates sensors"]
    """The mean number of new targets that each sensor has yet to detect, by their pace if they have one."""
    next_label: Int[Array, ""]
    poses: Float[Array, "sensors placing"] | None = None
    """Where each sensor last looked from, if the filter needs to know what is in view."""
    steady: Float[Array, " sensors"] | None = None
    """The mean number of false objects that were there at the start, and that the sensor has yet to detect."""
    before_first: Bool[Array, ""] | None = None
    """Whether the initial targets are yet to enter, if the model has any."""
    foreseen: Foresight | None = None
    """Set for the length of one scan's update."""

    @classmethod
    def first(cls, model: StackedModel) -> UndetectedTargets:
        count = getattr(model.detection_birth, "initial_count", None)
        undetected = _shared_out(model, 0.0 if count is None else count)
        before_first = jnp.array(True) if model.known_count else None
        return cls(
            jnp.zeros(model.site_count),
            undetected,
            jnp.zeros((), jnp.int32),
            before_first=before_first,
            steady=model.false_objects_at_start,
        )

    def wait(self, model: StackedModel, scan: Scans) -> UndetectedTargets:
        """Let a step's targets appear in the views of the sensors that start tracks."""
        if self.poses is not None and scan.pose is not None and scan.pose_given is not None:
            values, given = scan.placing(self.poses.shape[-1])
            self = self._replace(poses=jnp.where(given & scan.looked[:, None], values, self.poses))
        if model.detection_birth is None:
            return self
        decay = jnp.maximum(-safe_log(model.motion.survival_probability) * scan.dt, 1e-12)
        # Those that appear during a long step may also die during it.
        born = model.detection_birth.rate * scan.dt * -jnp.expm1(-decay) / decay
        return self._replace(undetected=self.undetected * jnp.exp(-decay) + _shared_out(model, born))

    def remember_pruned(self, existence: Float[Array, " sites"], floor: float) -> UndetectedTargets:
        """Given the updated existence of this scan's Gaussian births."""
        return self._replace(pending=jnp.where(existence > floor, 0.0, existence))


def _shared_out(model: StackedModel, count: Leaf) -> Float[Array, "*rates sensors"]:
    each = jnp.asarray(count * np.array(model.birth_shares), float)
    return each * model.traits[pace].prior if (pace := model.trait_with("pace")) else each


def births_at_sites(
    nursery: UndetectedTargets,
    model: StackedModel,
    dt: Float[Array, ""],
    density: Density,
    floor: float,
    key: PRNGKeyArray,
) -> tuple[UndetectedTargets, Components]:
    sites = model.sites
    assert sites is not None
    appeared = sites.existence_within(dt)
    newborn = Components(
        existence=model.appearing(nursery.pending + (1 - nursery.pending) * appeared, nursery.before_first),
        label=nursery.next_label + jnp.arange(model.site_count, dtype=jnp.int32),
        floor=jnp.full_like(appeared, floor),
        belief=density.from_moments(Moments(sites.mean, sites.covariance), key),
    )
    before_first = jax.tree.map(jnp.zeros_like, nursery.before_first)
    return nursery._replace(next_label=nursery.next_label + model.site_count, before_first=before_first), newborn


class Background(NamedTuple):
    """What accounts for one sensor's detections if no component does: clutter, and new targets."""

    intensity: Float[Array, " detections"]
    """lambda c(z) + b(z)."""
    mean_count: Float[Array, ""]
    new_target: Float[Array, "detections cells"] | None
    """The share of the intensity that is a new target in each range cell."""
    moments: Moments | None
    traits: dict[str, Float[Array, "values #detections"]] | None = None
    """What each detection says of a new target's traits."""
    found: Float[Array, "*rates"] | None = None
    """The share of the undetected targets that the look detects."""

    @classmethod
    def of(cls, nursery: UndetectedTargets, model: StackedModel, look: Look) -> Background:
        if model.detection_birth is None or not look.starts_tracks:
            return cls(look.clutter_intensity, look.mean_clutter, None, None)
        sensor, waiting, evidence = look.sensor, nursery.undetected[..., look.index], look.evidence
        pace, source = model.trait_with("pace"), model.trait_with("source")
        priors = {
            name: shares(waiting + 1e-15) if name == pace else look.row_of(look.traits[name].prior) for name in evidence
        }
        traits = {name: prior[:, None] * evidence[name].hit + 1e-15 for name, prior in priors.items()}
        seen = (
            evidence[name].seen if name == pace else (prior * evidence[name].seen).sum()
            for name, prior in priors.items()
        )
        found = sensor.detection_probability * math.prod(jnp.minimum(share, 1.0) for share in seen)
        # False objects are marked as targets are, but are detected whatever their other traits.
        marked = {part.trait for part in sensor.parts.values() if part.columns}
        rate = (
            waiting.sum()
            * sensor.detection_probability
            * relative_density(sensor.birth_map, look.view, look.detections)
        )
        count = (waiting * found).sum()
        if (foreseen := nursery.foreseen) and foreseen.offspring is not None and foreseen.offspring_count is not None:
            rate += foreseen.offspring[look.index] * sensor.detection_probability
            count += foreseen.offspring_count[look.index] * jnp.mean(found)
        rate *= math.prod(chances.sum(0) for name, chances in traits.items() if name not in marked)
        if objects := sensor.false_objects:
            assert nursery.steady is not None
            assert source is not None
            old = nursery.steady[look.index] * sensor.detection_probability
            false = (objects.rate + old) * relative_density(sensor.clutter_map, look.view, look.detections)
            false *= look.mark_odds(of_false_object=True)
            value = jnp.arange(len(priors[source]))[:, None]
            traits[source] = (value == 0) * rate + (value == 1 + look.index) * false + 1e-15
            rate, count = rate + false, count + old + look.in_this_scan(objects.rate)
        rate *= math.prod(chances.sum(0) for name, chances in traits.items() if name in marked)
        moments, density = initiate(model.detection_birth, look, model.error_std)
        born = (rate * look.clear_of_sources if look.clutter_sources else rate)[:, None] * density
        if model.detection_birth.caution is not None:
            born /= model.detection_birth.caution
        intensity = look.clutter_intensity + born.sum(1)
        share = born * jnp.exp(-jnp.log(intensity))[:, None]  # a quotient's gradient would overflow
        return cls(intensity, look.mean_clutter + count, share, moments, jax.tree.map(shares, traits), found)

    def log_ratio(self, log_likelihood: Float[Array, "detections *batch"], look: Look) -> Array:
        """How much better components explain each detection than the background does."""
        rank = log_likelihood.ndim - 1
        return jnp.where(
            look.real_pairs(rank), log_likelihood - look.per_pair(jnp.log(self.intensity), rank), IMPOSSIBLE
        )

    def log_intensity_at(self, detection: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
        """Zero for a miss."""
        return take_detections(jnp.log(self.intensity), detection)

    def likelihood_ratio(self, log_likelihood: Float[Array, "detections *batch"], look: Look) -> Array:
        return jnp.exp(jnp.minimum(self.log_ratio(log_likelihood, look), _MAX_LOG_RATIO))

    def log_likelihood(self, look: Look) -> Float[Array, ""]:
        """Of the sensor's scan, if the background made all of it and its count is Poisson."""
        return jnp.where(look.mask, jnp.log(self.intensity), 0.0).sum() - self.mean_count + look.log_mark_probability


def births_at_detections(
    nursery: UndetectedTargets,
    background: Background,
    look: Look,
    unclaimed: Float[Array, " detections"],
    density: Density,
    floor: float,
    key: PRNGKeyArray,
) -> tuple[UndetectedTargets, Components]:
    assert background.new_target is not None
    assert background.found is not None
    detections, cells = background.new_target.shape
    moments = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), background.moments)
    typical = jax.lax.stop_gradient(1 - look.mean_clutter / jnp.maximum(background.mean_count, 1e-9)) / cells
    belief = density.from_moments(moments, jax.random.fold_in(key, look.index))
    for name, row in (background.traits or {}).items():
        row = jnp.repeat(jnp.broadcast_to(row, (len(row), detections)), cells, axis=1)
        belief = belief._replace(traits=belief.traits | {name: look.with_row(belief.traits[name], row)})
    for name, part in look.sensor.memories.items():
        first = jnp.repeat(part.taken_in(part.blank(), look)[0], cells, axis=1)
        belief = belief._replace(memories=belief.memories | {name: first})
    newborn = Components(
        existence=(unclaimed[:, None] * background.new_target).ravel(),
        label=nursery.next_label + jnp.arange(detections * cells, dtype=jnp.int32),
        # In heavy clutter every track starts below the usual floor, and none would live to be confirmed.
        floor=jnp.full(detections * cells, jnp.clip(typical / 10, min(floor, 1e-9), floor)),
        belief=belief,
    )
    used = jnp.max(jnp.where(look.mask, jnp.arange(1, detections + 1, dtype=jnp.int32), 0))
    if nursery.steady is not None:
        nursery = nursery._replace(steady=nursery.steady.at[look.index].mul(1 - look.sensor.detection_probability))
    undetected = nursery.undetected.at[..., look.index].mul(1 - background.found)
    return nursery._replace(undetected=undetected, next_label=nursery.next_label + used * cells), newborn
