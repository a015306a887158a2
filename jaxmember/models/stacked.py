"""A model laid out for the device, and the loop that takes a scan's sensors in turn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmember.errors import InputError
from jaxmember.gradients import recomputed
from jaxmember.models.attitude import OrientedPose
from jaxmember.models.birth import DetectionBirth, GaussianBirth
from jaxmember.models.earth import Earth
from jaxmember.models.fields import declarations
from jaxmember.models.geometry import Pose
from jaxmember.models.look import Clumps, Echoes, Look
from jaxmember.models.model import Model
from jaxmember.models.modes import Embedded
from jaxmember.models.motion import Motion
from jaxmember.models.parts.remembered import RememberedMark
from jaxmember.models.region import Region
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.models.traits import Role, TraitLaw
from jaxmember.platforms.control import when
from jaxmember.pytree import Node, static, unchecked_replace

Carry = TypeVar("Carry")


class SensorGroup(Node):
    """Sensors of one kind, stacked along a first axis so that one compiled update serves them all."""

    sensors: Sensor
    views: Region
    poses: Float[Array, "sensors 7"]
    ahead: Float[Array, " sensors"] | None
    """In 3D, the bearing that each sensor's files write as 0."""
    error_rows: Int[Array, " sensors"] | None
    earth: Earth | None = static()
    indices: tuple[int, ...] = static()
    starts_tracks: bool = static()


class StackedModel(Node):
    """A model laid out for the device. Loops over scans build it once, outside the loop."""

    motion: Motion
    groups: tuple[SensorGroup, ...]
    sites: GaussianBirth | None
    """The Gaussian births and then the initial targets, stacked along a last axis."""
    known_count: int = static()
    """How many of the sites are initial targets."""
    detection_birth: DetectionBirth | None
    birth_shares: tuple[float, ...] = static()
    vague_beyond: Float[Array, "2 space"] | None
    """Variances of position and velocity past which a component says no more than birth from detections does."""
    embedded: tuple[Embedded, ...]
    """The motion and its modes as they act on a filter's state, if that is more than the motion's own."""
    traits: dict[str, TraitLaw]
    scheduled_sites: dict[int, GaussianBirth]
    """Those that have a schedule, by their place among the sites."""
    memories: dict[str, RememberedMark]
    echoes: Echoes | None = None
    """Set for the length of one scan's update."""
    clumps: Clumps | None = None
    """So are these."""

    @classmethod
    def of(cls, model: Model) -> StackedModel:
        model = jax.tree.map(_on_device, model)
        model = unchecked_replace(model, sensors=tuple(map(_with_grids, model.sensors)))
        members: dict[Any, list[int]] = {}
        for index, sensor in enumerate(model.sensors):
            leaves, structure = jax.tree.flatten(_anonymous(sensor))
            kind = (structure, tuple(leaf.shape for leaf in leaves), model.starts_tracks(sensor))
            members.setdefault(kind, []).append(index)
        return cls(
            motion=model.motion,
            groups=tuple(_group(model, indices) for indices in members.values()),
            sites=_stacked_sites(model.sites) if model.sites else None,
            known_count=len(model.initial),
            detection_birth=model.detection_birth,
            birth_shares=tuple(model.birth_shares.tolist()),
            vague_beyond=_vague_beyond(model),
            embedded=Embedded.modes_of(model.motion, model.lasting_errors),
            traits=_trait_laws(model),
            memories=model.memories,
            scheduled_sites={place: site for place, site in enumerate(model.sites) if site.schedule},
        )

    def at(self, scan: Scans) -> StackedModel:
        """As it is in one scan. Every schedule is applied here, and to do so twice changes nothing."""
        time, sites = (scan.time, scan.time_remainder), self.sites
        for place, site in self.scheduled_sites.items():
            assert sites is not None
            sites = unchecked_replace(
                sites, existence=sites.existence.at[place].set(site.as_scheduled(*time).existence)
            )
        return self.replace(
            groups=tuple(group.replace(sensors=group.sensors.as_scheduled(*time)) for group in self.groups),
            detection_birth=self.detection_birth and self.detection_birth.as_scheduled(*time),
            sites=sites,
            scheduled_sites={},
        )

    @property
    def modes(self) -> tuple[Motion, ...]:
        return self.embedded or (self.motion,)

    @property
    def error_std(self) -> Float[Array, " errors"]:
        return self.embedded[0].error_std if self.embedded else jnp.zeros(0)

    @property
    def sensor_count(self) -> int:
        return sum(len(group.indices) for group in self.groups)

    @property
    def site_count(self) -> int:
        return 0 if self.sites is None else len(self.sites.existence)

    def trait_with(self, role: Role) -> str | None:
        return next((name for name, law in self.traits.items() if law.role == role), None)

    def appearing(self, usual: Float[Array, " sites"], is_first: Bool[Array, ""] | None) -> Float[Array, " sites"]:
        """Each site's chance of a new target in this scan: `usual` for a birth, and none twice for a known one."""
        if self.sites is None or not self.known_count:
            return usual
        # Once rounded to 1, an existence could never fall again.
        known = self.sites.existence * (1 - 2 * jnp.finfo(usual.dtype).eps)
        is_birth = np.arange(self.site_count) < self.site_count - self.known_count
        return jnp.where(is_birth, usual, jnp.where(is_first, known, 0.0))  # type: ignore[arg-type]

    def fold(self, update: Callable[[Carry, Look], Carry], carry: Carry, scan: Scans) -> Carry:
        """Pass `carry` through `update` for each sensor that looked: kind by kind, then in the model's order."""

        @recomputed  # so that a gradient need not store the arrays of tracks by detections
        def visit(carry: Carry, member: tuple[SensorGroup, Array]) -> tuple[Carry, None]:
            # Made outside the branch, or XLA would redo its slicing and masking inside every loop over pairs.
            look = self._look(*member, scan)
            if look.sensor.listens:  # it listens all the time, so silence is evidence too
                return update(carry, look), None
            # Recomputed within the branch too, or every intermediate would cross it and compile far more slowly.
            take_in = recomputed(lambda: update(carry, look))
            return when(scan.looked[look.index], take_in, carry), None

        for group in self.at(scan).groups:
            carry, _ = jax.lax.scan(visit, carry, (group, jnp.array(group.indices)))
        return carry

    @property
    def false_objects_at_start(self) -> Float[Array, " sensors"] | None:
        def counts(group: SensorGroup) -> Array:
            objects = group.sensors.false_objects
            return objects.initial_count if objects else jnp.zeros(len(group.indices))

        return self._by_sensor(counts) if self.trait_with("source") else None

    @property
    def resting_poses(self) -> Float[Array, "sensors placing"]:
        """With pitch and roll in 3D."""
        if self.motion.dimensions == 2:
            return self._by_sensor(lambda group: group.poses)
        return self._by_sensor(lambda group: jnp.hstack([group.poses, jax.vmap(_resting_tilt)(group.sensors)]))

    def _by_sensor(self, values: Callable[[SensorGroup], Array]) -> Float[Array, "sensors ..."]:
        order = np.argsort([index for group in self.groups for index in group.indices])
        return jnp.concatenate(list(map(values, self.groups)))[order]

    def in_view(self, state: Float[Array, "state slots"], poses: Float[Array, "sensors _"]) -> Bool[Array, " slots"]:
        """Whether some sensor's region holds each state, or misses it by no more than the sensor's error."""

        def sees(member: SensorGroup, pose: Array) -> Array:
            z = member.sensors.measure(state, self._pose(member, pose))
            return (member.views.excess(z) <= member.sensors.error_std[:, None]).all(0)

        return self._by_sensor(lambda group: jax.vmap(sees)(group, poses[np.array(group.indices)])).any(0)

    def _pose(self, member: SensorGroup, values: Float[Array, " placing"]) -> Pose:
        space, sensor = self.motion.dimensions, member.sensors
        pose = Pose(position=values[:space], velocity=values[3 : 3 + space], heading=values[6])
        if len(values) == 7 and sensor.pitch is None and sensor.roll is None and member.earth is None:
            return sensor.raised(pose, values[2])
        pitch, roll = _resting_tilt(sensor) if len(values) == 7 else values[7:]
        return OrientedPose.of(pose, pitch, roll, jnp.zeros(()) if member.ahead is None else member.ahead, member.earth)

    def by_row(self, by_detection: Any) -> Any:
        """Arrays of sensors by detections, in which each return has the value of its clump."""
        if (clumps := self.clumps) is None:
            return by_detection
        return jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, clumps.leader, 1), by_detection)

    def look_of(self, index: int, scan: Scans) -> Look:
        """One sensor's, whether or not it looked."""
        group = next(group for group in self.groups if index in group.indices)
        return self._look(jax.tree.map(lambda leaf: leaf[group.indices.index(index)], group), jnp.int32(index), scan)

    def _look(self, member: SensorGroup, index: Array, scan: Scans) -> Look:
        sensor, view, pose = member.sensors, member.views, member.poses
        if scan.pose is not None and scan.pose_given is not None:
            pose = jnp.where(scan.pose_given[index] & scan.looked[index], scan.pose[index], pose)
        if scan.tilt is not None and scan.tilt_given is not None and member.ahead is not None:
            tilt = jnp.where(scan.tilt_given[index] & scan.looked[index], scan.tilt[index], _resting_tilt(sensor))
            pose = jnp.concatenate([pose, tilt])
        mask = scan.mask[index] & scan.looked[index]
        measured = scan.measurements[index, :, : len(view.columns)].T
        further = enumerate(sensor.attribute_columns, start=len(view.columns))
        whole = {name for part in sensor.memories.values() for name in part.columns}
        at = {name: at for at, name in further if name not in whole}
        at |= {name: sensor.place_of(part) for name, part in sensor.memories.items() if part.columns}  # type: ignore[misc]
        attributes = {name: jnp.where(mask, scan.measurements[index, :, at[name]].T, 0.0) for name in at}
        look = Look(
            sensor=sensor,
            view=view,
            motion=self.motion,
            pose=self._pose(member, pose),
            # Padding may hold NaN, which would reach the gradients through any later mask.
            detections=jnp.where(mask, measured, jax.lax.stop_gradient(view.centre)[:, None]),
            mask=mask,
            index=index,
            echoes=jax.tree.map(lambda leaf: leaf[index], self.echoes),
            finds_targets=member.starts_tracks,
            vague_beyond=self.vague_beyond,
            dt=scan.dt,
            attributes=attributes,
            traits=self.traits,
            error_row=member.error_rows,
            noise_scale=_noise_scale(sensor, attributes) if sensor.noise_columns else None,
            made_by=None if scan.made_by is None else jnp.where(mask, scan.made_by[index], -1),
        )
        look = (look.without_blanks() if scan.has_blanks else look).without_ignored()
        return look if self.clumps is None else look.gathered(jax.tree.map(lambda leaf: leaf[index], self.clumps))


def _on_device(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def _vague_beyond(model: Model) -> Float[Array, "2 space"] | None:
    """Those of a place anywhere in the views, and of half a new target's spread. Views must be boxes in the world."""
    birth, axes = model.detection_birth, range(model.motion.dimensions)
    if birth is None or model.sites or any(sensor.world_axes.keys() != set(axes) for sensor in model.sensors):
        return None
    bounds = jnp.array([[s.region[s.columns[s.world_axes[axis]]] for axis in axes] for s in model.sensors])
    span = bounds.max((0, 2)) - bounds.min((0, 2))
    return jnp.stack(jnp.broadcast_arrays(span**2 / 12, birth.velocity_std**2 / 4))


def _trait_laws(model: Model) -> dict[str, TraitLaw]:
    """In the order of the sensors' fields, on which the simulator's draws depend."""
    laws = {}
    for field in dict.fromkeys(name for sensor in model.sensors for name in declarations(sensor)):
        parts = [sensor.parts.get(field) for sensor in model.sensors]
        if (part := next(filter(None, parts), None)) and part.trait:
            laws[part.trait] = part.law(parts).replace(part=type(part))
    return laws


def _stacked_sites(sites: tuple[GaussianBirth, ...]) -> GaussianBirth:
    sites = tuple(unchecked_replace(site, schedule=None) for site in sites)
    if any(site.correlation is not None for site in sites):
        independent = jnp.eye(len(sites[0].std))
        sites = tuple(unchecked_replace(s, correlation=independent) if s.correlation is None else s for s in sites)
    stacked = (jnp.stack(leaves, -1) for leaves in zip(*map(jax.tree.leaves, sites), strict=True))
    return jax.tree.unflatten(jax.tree.structure(sites[0]), stacked)


def _with_grids(sensor: Sensor) -> Sensor:
    return unchecked_replace(sensor, **{name: sensor.map_as_grid(name) for name in sensor.map_functions})


def _anonymous(sensor: Sensor) -> Sensor:
    """Without what no filter uses, so that sensors that differ in nothing else share a group."""
    return unchecked_replace(
        sensor, name="", path=None, period=None, scan_window=None, file_angles=None, supporting=False
    )


def _resting_pose(sensor: Sensor) -> Float[Array, " 7"]:
    position = jnp.zeros(0) if sensor.position is None else sensor.position
    return jnp.concatenate([position, jnp.zeros(6 - len(position)), sensor.heading[None]])


def _resting_tilt(sensor: Sensor) -> Float[Array, " 2"]:
    return jnp.array([0.0 if angle is None else angle for angle in (sensor.pitch, sensor.roll)])


def _noise_scale(sensor: Sensor, attributes: dict[str, Float[Array, " detections"]]) -> Float[Array, "z detections"]:
    stated = jnp.stack(jnp.broadcast_arrays(*(attributes.get(f"{column}_std", 0.0) for column in sensor.columns)))
    return jnp.where(stated > 0, stated / sensor.noise_std[:, None], 1.0)


def _earth(model: Model, sensor: Sensor) -> Earth | None:
    if not sensor.earth_curve:
        return None
    if model.crs is None:
        raise InputError(
            f"Sensor '{sensor.name}' has earth_curve, so the model needs crs = {{ latitude = ..., longitude = ... }}, "
            "with a point near the sensors, or an EPSG code."
        )
    if isinstance(model.crs, str) and sensor.map_origin is None:
        raise InputError(
            f"Sensor '{sensor.name}' has earth_curve on an EPSG map, so the scene's place on that map must be known. "
            "Pass the model and the scans through recenter first, as track does."
        )
    return Earth.beneath(model.crs, sensor.map_origin or (0.0, 0.0, 0.0))


def _group(model: Model, indices: list[int]) -> SensorGroup:
    sensors = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(_anonymous(model.sensors[i]) for i in indices))
    sizes = [len(sensor.columns) if sensor.lasting_error else 0 for sensor in model.sensors]
    error_rows = np.cumsum([model.motion.state_size, *sizes])[indices]
    first, in_space = model.sensors[indices[0]], model.motion.dimensions == 3
    if not in_space and (first.pitch is not None or first.roll is not None):
        raise InputError(f"Sensor '{first.name}' has a pitch or a roll, so the motion needs dimensions = 3.")
    return SensorGroup(
        sensors=sensors,
        views=jax.vmap(lambda sensor: sensor.view)(sensors),
        poses=jax.vmap(_resting_pose)(sensors),
        ahead=jnp.array([model.sensors[i].file_angles.read_bearing(0.0) for i in indices]) if in_space else None,
        earth=_earth(model, first),
        error_rows=jnp.asarray(error_rows, jnp.int32) if sensors.lasting_error else None,
        indices=tuple(indices),
        starts_tracks=model.starts_tracks(first),
    )
