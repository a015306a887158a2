"""The skeleton of every filter: predict, add births, update, prune, report."""

from __future__ import annotations

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.densities.base import Density, Moments
from jaxmember.densities.gaussian import Gaussian, Unscented
from jaxmember.densities.linalg import add_up
from jaxmember.densities.switching import judged_at_rest
from jaxmember.densities.widened import Wide, widened
from jaxmember.errors import InputError
from jaxmember.filters.births import Nursery, births_at_sites
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components, placeholder
from jaxmember.filters.echoes import expect_echoes
from jaxmember.filters.estimates import DetailedEstimates, Estimates, separate_labels
from jaxmember.filters.sensitivity import restrained
from jaxmember.gradients import recomputed
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import describe, unchecked_replace
from jaxmember.settings import check_count, check_number

MAX_CAPACITY = 65_536
_FORMER_NAMES = {
    "update": "_update",
    "correct": "_correct",
    "count_targets": "_count",
    "open_scan": "_open",
    "close_scan": "_close",
    "search_subsets": "_search_subsets",
}


class State(NamedTuple):
    """What a filter carries from scan to scan."""

    components: Components
    nursery: Nursery
    log_cardinality: Float[Array, " counts"] | None = None
    """The law of the number of targets, in the filters that carry one."""

    def __repr__(self) -> str:
        return describe(self)


class Info(NamedTuple):
    """What a step tells of itself. Nothing raises under `jit`, so look at `dropped` and `finite`."""

    estimates: Estimates
    log_likelihood: Float[Array, "*scans"]
    """Of the scan's detections, given all earlier scans."""
    unexplained: Float[Array, "*scans sensors detections"]
    """The chance that a detection came from no component that the filter held."""
    dropped: Int[Array, "*scans"]
    """Components lost for lack of room. Raise `capacity` if any are."""
    finite: Bool[Array, "*scans"]

    def __repr__(self) -> str:
        return describe(self)


class Posterior(NamedTuple):
    """An update's result: `capacity` components by falling existence."""

    state: State
    target_count: Int[Array, ""]
    """How many of them to report."""
    log_likelihood: Float[Array, ""]
    unexplained: Float[Array, "sensors detections"]
    dropped: Int[Array, ""]
    claims: Claims | None = None
    """If the filter `assigns`."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Filter(abc.ABC):
    """A filter holds static settings only. `init`, `step` and `run` are pure functions of their arguments."""

    capacity: int = 64
    """The number of slots for components. `track` starts from the data's needs and grows it."""
    density: Density = dataclasses.field(default_factory=Unscented)
    """The default is the Kalman filter wherever the model is linear, and unscented elsewhere."""
    prune_threshold: float = 1e-3
    max_position_std: float | None = None
    """Tracks whose root total position variance is larger are kept, but not reported."""
    min_speed: float | None = None
    """The same for tracks that move more slowly, such as those on buoys and piers."""
    max_speed_out_of_view: float | None = None
    """The same for faster tracks outside every sensor's region. They have left, where a still one is only unseen."""

    name: ClassVar[str]
    """In tables and messages. A class that sets none goes by its own name, and not by its parent's."""
    needs_poisson_clutter: ClassVar[bool] = True
    needs_truth: ClassVar[bool] = False
    """Whether it reads `Scans.made_by`, which a sweep then gives it."""
    shares_labels: ClassVar[bool] = True
    """Whether an update can give one component several children."""
    assigns: ClassVar[bool] = False
    """Whether the update is to work out `Posterior.claims`. It holds only within `advance_and_assign`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        supplied: dict[str, Any] = {"name": cls.__name__}
        # A hook may be overridden, and called, by its former name too.
        for names in _FORMER_NAMES.items():
            nearest = next((vars(base) for base in cls.__mro__ if vars(base).keys() & names), None)
            if nearest and len(defined := nearest.keys() & names) == 1:
                hook = nearest[defined.pop()]
                supplied |= {} if getattr(hook, "__isabstractmethod__", False) else dict.fromkeys(names, hook)
        cls.__supplied__ = supplied.keys() - vars(cls).keys()  # type: ignore[attr-defined]
        for name in cls.__supplied__:  # type: ignore[attr-defined]
            setattr(cls, name, supplied[name])

    def __post_init__(self) -> None:
        check_count("capacity", self.capacity, MAX_CAPACITY)
        check_number("prune_threshold", self.prune_threshold, 0, 0.5)
        for name in ("max_position_std", "min_speed", "max_speed_out_of_view"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0)
        if not isinstance(self.density, Density):
            raise InputError(f"density must be a density such as Gaussian(), not {self.density!r}.")

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, model: Model) -> State:
        """The state before the first scan: no targets."""
        stacked = StackedModel.of(model)
        poses = None if self.max_speed_out_of_view is None else stacked.resting_poses
        slots = self._for(stacked)._empty_slots(stacked, self.capacity)
        return self._first_state(slots, Nursery.first(stacked)._replace(poses=poses))

    @functools.partial(jax.jit, static_argnums=0)
    def step(self, model: Model, state: State, scan: Scans, key: PRNGKeyArray | None = None) -> tuple[State, Info]:
        """Take in one scan. Only particle densities need the key."""
        self._check_inputs(model, state, scan, key, rank=0)
        return self.advance(StackedModel.of(model), state, scan, key_or_unused(key))

    @functools.partial(jax.jit, static_argnums=0)
    def run(
        self, model: Model, scans: Scans, key: PRNGKeyArray | None = None, state: State | None = None
    ) -> tuple[State, Info]:
        """Take in a whole log under `lax.scan`. Scan k draws on `jax.random.fold_in(key, k)`."""
        state = self.init(model) if state is None else state
        self._check_inputs(model, state, scans, key, rank=1)
        return self.run_with_keys(model, state, scans, scan_keys(key_or_unused(key), jnp.arange(len(scans))))

    def run_with_keys(
        self, model: Model, state: State, scans: Scans, keys: PRNGKeyArray, max_sensitivity: float | None = None
    ) -> tuple[State, Info]:
        stacked = StackedModel.of(model)

        def step(state: State, inputs: tuple[Scans, PRNGKeyArray]) -> tuple[State, Info]:
            if max_sensitivity is not None:
                state = state._replace(components=restrained(state.components, max_sensitivity))
            return self.advance(stacked, state, *inputs)

        return jax.lax.scan(step, state, (scans, keys))

    def run_restrained(
        self, model: Model, scans: Scans, max_sensitivity: float | None, state: State | None = None
    ) -> tuple[State, Info]:
        """`run`, with a gradient in which no track passes back more than `max_sensitivity` from scan to scan."""
        state = self.init(model) if state is None else state
        self._check_inputs(model, state, scans, None, rank=1)
        keys = scan_keys(key_or_unused(None), jnp.arange(len(scans)))
        return self.run_with_keys(model, state, scans, keys, max_sensitivity)

    def advance(self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray) -> tuple[State, Info]:
        """`step`, for a model that is already stacked."""
        return self._for(model)._advance(model, state, scan, key)[:2]

    def advance_and_assign(
        self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray
    ) -> tuple[State, Info, Claims]:
        """`advance`, which also says which label made each detection."""
        state, info, claims = unchecked_replace(self._for(model), assigns=True)._advance(model, state, scan, key)
        if claims is None:
            raise InputError(f"{self.name} does not say which track made a detection. Use another filter for that.")
        return state, info, claims

    def may_report(
        self,
        model: StackedModel,
        mean: Float[Array, "state slots"],
        covariance: Float[Array, "state state slots"],
        poses: Float[Array, "sensors placing"] | None,
    ) -> Bool[Array, " slots"]:
        """Whether each track passes the rules on spread and speed."""
        passes, space = jnp.ones(mean.shape[1], bool), model.motion.dimensions
        if self.max_position_std is not None:
            passes &= add_up(covariance[axis, axis] for axis in range(space)) <= self.max_position_std**2
        if self.min_speed is not None:
            passes &= add_up(mean[space : 2 * space] ** 2) >= self.min_speed**2
        if self.max_speed_out_of_view is not None and poses is not None:
            still = add_up(mean[space : 2 * space] ** 2) <= self.max_speed_out_of_view**2
            passes &= still | model.in_view(mean, poses)
        return passes

    @functools.partial(jax.jit, static_argnums=0)
    def predict(self, model: Model, state: State, dt: Float[Array, ""], key: PRNGKeyArray | None = None) -> Estimates:
        """The state's components `dt` seconds on, slot for slot. No target is born, and none is `reported`."""
        stacked = StackedModel.of(model)
        self = self._for(stacked)
        state = self._predict(stacked, state, jnp.asarray(dt, float), key_or_unused(key))
        none = jnp.zeros((), jnp.int32)
        return self._report(stacked, Posterior(state, none, jnp.zeros(()), jnp.zeros((0, 0)), none))[1].estimates

    def resize(self, model: Model, state: State) -> State:
        """A state of a filter with less capacity, padded to suit this one."""
        stacked = StackedModel.of(model)
        extra = self._for(stacked)._empty_slots(stacked, self.capacity - len(state.components.existence))
        law = self._log_cardinality_of_nobody()
        if law is not None and state.log_cardinality is not None:
            law = law.at[: len(state.log_cardinality)].set(state.log_cardinality)
        return state._replace(components=state.components.join(extra), log_cardinality=law)

    def check_model(self, model: Model) -> None:
        """Raise `InputError` if this filter cannot take the model."""
        wanting = ["The motion has modes"] if model.motion.modes and not isinstance(self.density, Gaussian) else []
        if self.density.needs_key:
            wanting += [f"Sensor '{sensor.name}' has outliers" for sensor in model.sensors if sensor.outliers]
        if wanting:
            raise InputError(f"{wanting[0]}, which this density cannot hold. Use the unscented or the gaussian one.")
        for sensor in model.sensors:
            if self.needs_poisson_clutter and sensor.clutter_count is not None:
                raise InputError(
                    f"{self.name} needs Poisson clutter, but sensor '{sensor.name}' has a clutter_count. "
                    "Remove that, or use ms-member, ms-cphd or ms-tcphd."
                )

    def cap(self, targets: int) -> int:
        """The most components that the filter keeps for so many targets, or zero if it has no cap."""
        return 0

    @abc.abstractmethod
    def update(self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray) -> Posterior:
        """Correct the predicted components, which end with the Gaussian births, and prune them."""

    def _for(self, model: StackedModel) -> Self:
        """The filter with a density that holds all that the model has a track carry."""
        return unchecked_replace(self, density=widened(self.density, model))

    def _advance(
        self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray
    ) -> tuple[State, Info, Claims | None]:
        predict_key, birth_key, update_key = jax.random.split(key, 3)
        model, state, scan = self._anticipate(model, state, scan, predict_key, birth_key)
        posterior = self.update(model, state, scan, update_key)
        return *recomputed(lambda: self._report(model, posterior))(), posterior.claims

    def _anticipate(
        self, model: StackedModel, state: State, scan: Scans, predict_key: PRNGKeyArray, birth_key: PRNGKeyArray
    ) -> tuple[StackedModel, State, Scans]:
        """Everything before the update: prediction, the echoes to expect, and the Gaussian births."""
        scan = _with_default_floats(scan)
        state = recomputed(functools.partial(self._predict, model, state, scan.dt, predict_key))()
        state = state._replace(nursery=state.nursery.wait(model, scan))
        model = expect_echoes(model, self._expected(state), self.density, scan)
        if model.sites is None:
            return model, state, scan
        nursery, newborn = births_at_sites(state.nursery, model, scan.dt, self.density, self.prune_threshold, birth_key)
        return model, self._admit(state._replace(nursery=nursery), newborn), scan

    def _first_state(self, components: Components, nursery: Nursery) -> State:
        return State(components, nursery, self._log_cardinality_of_nobody())

    def _expected(self, state: State) -> Components:
        """The components, each with the expected number of targets that it stands for."""
        return state.components

    def _log_cardinality_of_nobody(self) -> Float[Array, " counts"] | None:
        return None

    def _predict(self, model: StackedModel, state: State, dt: Float[Array, ""], key: PRNGKeyArray) -> State:
        components = state.components
        belief, survival = self.density.predict(components.belief, model.motion, dt, key)
        # Once rounded to 1, an existence could never fall again.
        existence = components.existence * jnp.minimum(survival, 1 - 2 * jnp.finfo(dt.dtype).eps)
        return state._replace(components=components._replace(existence=existence, belief=belief))

    def _admit(self, state: State, newborn: Components) -> State:
        return state._replace(components=state.components.join(newborn))

    def _report(self, model: StackedModel, posterior: Posterior) -> tuple[State, Info]:
        components, nursery = posterior.state.components, posterior.state.nursery
        live = components.existence > 0
        # Left alone, the belief in an empty slot would spread until it overflowed.
        blank = self._empty_slots(model, 1).belief
        belief = jax.tree.map(lambda kept, reset: jnp.where(live, kept, reset), components.belief, blank)
        components = components._replace(belief=belief)
        mean, covariance = self.density.moments(belief)

        reported = live & (jnp.arange(self.capacity) < posterior.target_count)
        existence = jnp.minimum(components.existence, 1.0)
        if model.detection_birth is not None:  # only there can a repeated detection start a further track
            reported = self._distinct(reported, existence, Moments(mean, covariance))
        if "kind" in model.traits:
            existence *= belief.traits["kind"][0, 0]
            reported &= belief.traits["kind"][0, 0] > 0.5
        judged = Moments(mean, covariance)
        judged = judged_at_rest(belief.state, model.motion, judged) if model.motion.modes else judged
        reported &= self.may_report(model, *judged, nursery.poses)
        if self.shares_labels:
            components, next_label = separate_labels(components, reported, nursery.next_label)
            nursery = nursery._replace(next_label=next_label)

        estimates: Any = Estimates(reported, components.label, existence, mean.T, jnp.moveaxis(covariance, -1, 0))
        if model.motion.modes or "class" in model.traits:
            estimates = DetailedEstimates(*estimates, *_modes_and_classes(model, belief))
        finite = jnp.isfinite(posterior.log_likelihood) & jnp.isfinite(mean).all() & jnp.isfinite(covariance).all()
        info = Info(estimates, posterior.log_likelihood, posterior.unexplained, posterior.dropped, finite)
        return posterior.state._replace(components=components, nursery=nursery), info

    def _distinct(self, reported: Bool[Array, " slots"], existence: Array, moments: Moments) -> Bool[Array, " slots"]:
        """For a filter that judges each component by itself, and so can report one target twice."""
        return reported

    def _empty_slots(self, model: StackedModel, slots: int) -> Components:
        with jax.ensure_compile_time_eval():
            belief = self.density.from_moments(placeholder(model.motion.state_size, 1), jax.random.key(0))
        belief = jax.tree.map(lambda leaf: jnp.repeat(leaf, slots, axis=-1), belief)
        return Components(jnp.zeros(slots), jnp.full(slots, -1, jnp.int32), jnp.zeros(slots), belief)

    def _check_inputs(self, model: Model, state: State, scans: Scans, key: PRNGKeyArray | None, rank: int) -> None:
        scans.check_against(model)
        self.check_model(model)
        if jnp.ndim(scans.dt) != rank:
            raise InputError("`step` takes one scan, such as scans[0], and `run` one log. Use jax.vmap for more.")
        if len(state.components.existence) != self.capacity:
            raise InputError("The state has another capacity than the filter. Make it with `init` or `resize`.")
        if key is None and self.density.needs_key:
            raise InputError("A particle density draws random numbers. Pass a key, such as jax.random.key(0).")


def scan_keys(key: PRNGKeyArray, indices: Int[Array, " scans"]) -> PRNGKeyArray:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)


def key_or_unused(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(0) if key is None else key


def _modes_and_classes(model: StackedModel, belief: Wide) -> list[Float[Array, "slots _"]]:
    modes = belief.state.weight if model.motion.modes else None
    classes = belief.traits["class"][:, 0] if "class" in model.traits else None
    slots = jax.tree.leaves(belief)[0].shape[-1]
    return [jnp.zeros((slots, 0)) if chances is None else chances.T for chances in (modes, classes)]


def _with_default_floats(scan: Scans) -> Scans:
    floats = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(float), scan)
    return floats.replace(made_by=scan.made_by)
