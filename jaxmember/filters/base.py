"""The skeleton of every filter: predict, add births, update, prune, report."""

from __future__ import annotations

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.densities.augmented import augmented, chance_real, mode_and_label_chances, reported_marks
from jaxmember.densities.base import Density, Moments
from jaxmember.densities.gaussian import Gaussian, Unscented
from jaxmember.densities.switching import judged_at_rest
from jaxmember.errors import InputError
from jaxmember.filters.births import UndetectedTargets, births_at_sites
from jaxmember.filters.claims import Claims
from jaxmember.filters.collective import foresee
from jaxmember.filters.components import Components, placeholder
from jaxmember.filters.echoes import expect_echoes
from jaxmember.filters.estimates import DetailedEstimates, Estimates, MarkedEstimates, separate_labels
from jaxmember.filters.former_names import hooks_by_both_names
from jaxmember.filters.loop import key_or_unused, over_scans, scan_keys, with_default_floats
from jaxmember.filters.reporting import ReportingRules
from jaxmember.filters.sensitivity import with_clipped_gradient
from jaxmember.filters.vague import without_guesses
from jaxmember.gradients import recomputed
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import describe, unchecked_replace, with_fields
from jaxmember.settings import check_count, check_number

MAX_CAPACITY = 65_536


class State(NamedTuple):
    """What a filter carries from scan to scan."""

    components: Components
    nursery: UndetectedTargets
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
    """Components lost for lack of room, or that had too many rivals for an accelerator. Raise `capacity` if any are."""
    finite: Bool[Array, "*scans"]

    def __repr__(self) -> str:
        return describe(self)


ShiftedInfo = with_fields(Info, "ShiftedInfo", "shift")
"""Of a model with a shared motion. The `shift` of all targets since the scan before is `[*scans, space]`."""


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
class Filter(ReportingRules, abc.ABC):
    """A filter holds static settings only. `init`, `step` and `run` are pure functions of their arguments."""

    capacity: int = 64
    """The number of slots for components. `track` starts from the data's needs and grows it."""
    density: Density = dataclasses.field(default_factory=Unscented)
    """The default is the Kalman filter wherever the model is linear, and unscented elsewhere."""
    prune_threshold: float = 1e-3

    name: ClassVar[str]
    """In tables and messages. A class that sets none goes by its own name, and not by its parent's."""
    needs_poisson_clutter: ClassVar[bool] = True
    needs_truth: ClassVar[bool] = False
    """Whether it reads `Scans.made_by`, which a sweep then gives it."""
    shares_labels: ClassVar[bool] = True
    """Whether an update can give one component several children."""
    takes_collective_motion: ClassVar[bool] = False
    """Whether it supports a motion with `shared` or `divisions`."""
    assigns: ClassVar[bool] = False
    """Whether the update is to work out `Posterior.claims`. It holds only within `advance`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        supplied = {"name": cls.__name__} | hooks_by_both_names(cls)
        cls.__supplied__ = supplied.keys() - vars(cls).keys()  # type: ignore[attr-defined]
        for name in cls.__supplied__:  # type: ignore[attr-defined]
            setattr(cls, name, supplied[name])

    def __post_init__(self) -> None:
        check_count("capacity", self.capacity, MAX_CAPACITY)
        check_number("prune_threshold", self.prune_threshold, 0, 0.5)
        super().__post_init__()
        if not isinstance(self.density, Density):
            raise InputError(f"density must be a density such as Gaussian(), not {self.density!r}.")

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, model: Model) -> State:
        """The `State` before the first scan, which holds no targets."""
        stacked = StackedModel.of(model)
        poses = None if self.max_speed_out_of_view is None else stacked.resting_poses
        slots = self._for(stacked)._empty_slots(stacked, self.capacity)
        return self._first_state(slots, UndetectedTargets.first(stacked)._replace(poses=poses))

    @functools.partial(jax.jit, static_argnums=0)
    def step(self, model: Model, state: State, scan: Scans, key: PRNGKeyArray | None = None) -> tuple[State, Info]:
        """Take in one scan.

        Args:
            scan: Such as `scans[0]`.
            key: Only particle densities need it.

        Returns:
            The next state, and what the step tells of itself.
        """
        self._check_inputs(model, state, scan, key, rank=0)
        return self.advance(StackedModel.of(model), state, scan, key_or_unused(key))[:2]

    @functools.partial(jax.jit, static_argnums=0, static_argnames="max_sensitivity")
    def run(
        self,
        model: Model,
        scans: Scans,
        key: PRNGKeyArray | None = None,
        state: State | None = None,
        *,
        max_sensitivity: float | None = None,
    ) -> tuple[State, Info]:
        """Take in a whole log under `lax.scan`.

        Args:
            key: Only particle densities need it. Scan k draws on `jax.random.fold_in(key, k)`.
            state: Where to go on from. By default there are no targets.
            max_sensitivity: Clips the gradient: no track passes back more than this from scan to scan.

        Returns:
            The last state, and each scan's `Info` along a first axis.
        """
        state = self.init(model) if state is None else state
        self._check_inputs(model, state, scans, key, rank=1)

        def step(model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray) -> tuple[State, Info]:
            if max_sensitivity is not None:
                state = state._replace(components=with_clipped_gradient(state.components, max_sensitivity))
            return self.advance(model, state, scan, key)[:2]

        return over_scans(step, model, state, scans, scan_keys(key, len(scans)))

    def advance(
        self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray, assign: bool = False
    ) -> tuple[State, Info, Claims | None]:
        """`step`, for a model that is already stacked. With `assign` it also says which label made each detection."""
        self = unchecked_replace(self._for(model), assigns=True) if assign else self._for(model)
        predict_key, birth_key, update_key = jax.random.split(key, 3)
        model, state, scan = self._anticipate(model, state, scan, predict_key, birth_key)
        posterior = self.update(model, state, scan, update_key)
        if assign and posterior.claims is None:
            raise InputError(f"{self.name} does not say which track made a detection. Use another filter for that.")
        unexplained, claims = model.by_row((posterior.unexplained, posterior.claims))
        posterior = posterior._replace(unexplained=unexplained, claims=claims)
        after, info = recomputed(lambda: self._report(model, posterior))()
        if model.vague_beyond is not None and not scan.has_blanks:
            dt = scan.dt * (state.nursery.next_label > 0)  # the first scan's says nothing of the next
            info = info._replace(estimates=without_guesses(info.estimates, model.vague_beyond, dt))
        if (foreseen := state.nursery.foreseen) is not None:
            after = after._replace(nursery=after.nursery._replace(foreseen=None))
            info = info._replace(log_likelihood=info.log_likelihood + foreseen.log_factor)
            info = info if foreseen.shift is None else ShiftedInfo(*info, foreseen.shift)
        return after, info, posterior.claims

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
            fields = [(s.name, field) for s in model.sensors for field, part in s.parts.items() if part.gaussians > 1]
            wanting += [f"Sensor '{name}' has {field}" for name, field in fields]
            wanting += [f"The model has motion.{name}" for name in model.motion.collective]
        if wanting:
            raise InputError(f"{wanting[0]}, which this density cannot hold. Use the unscented or the gaussian one.")
        for name in () if self.takes_collective_motion else model.motion.collective:
            raise InputError(f"{self.name} cannot take motion.{name}. Remove that, or use ms-member-bp or pmbm.")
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
        return unchecked_replace(self, density=augmented(self.density, model))

    def _anticipate(
        self, model: StackedModel, state: State, scan: Scans, predict_key: PRNGKeyArray, birth_key: PRNGKeyArray
    ) -> tuple[StackedModel, State, Scans]:
        """Everything before the update: prediction, what targets do together, echoes, and the Gaussian births."""
        scan = with_default_floats(scan)
        model = model.at(scan)
        state = recomputed(functools.partial(self._predict, model, state, scan.dt, predict_key))()
        state = state._replace(nursery=state.nursery.wait(model, scan))
        if model.motion.collective:
            expected = self._expected(state)
            belief, foreseen = recomputed(lambda: foresee(model, expected, state.nursery, self.density, scan))()
            components, nursery = state.components._replace(belief=belief), state.nursery._replace(foreseen=foreseen)
            state = state._replace(components=components, nursery=nursery)
        model = expect_echoes(model, self._expected(state), self.density, scan)
        if model.sites is None:
            return model, state, scan
        nursery, newborn = births_at_sites(state.nursery, model, scan.dt, self.density, self.prune_threshold, birth_key)
        return model, self._admit(state._replace(nursery=nursery), newborn), scan

    def _first_state(self, components: Components, nursery: UndetectedTargets) -> State:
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
        if (real := chance_real(model, belief)) is not None:
            existence, reported = existence * real, reported & (real > 0.5)
        judged = Moments(mean, covariance)
        judged = judged_at_rest(belief.state, model.motion, judged) if model.motion.modes else judged
        reported &= self.may_report(model, *judged, nursery.poses)
        if self.shares_labels:
            components, next_label = separate_labels(components, reported, nursery.next_label)
            nursery = nursery._replace(next_label=next_label)

        estimates: Any = Estimates(reported, components.label, existence, mean.T, jnp.moveaxis(covariance, -1, 0))
        if model.memories:
            chances = mode_and_label_chances(model, belief)
            estimates = MarkedEstimates(*estimates, *chances, reported_marks(model, belief))
        elif model.motion.modes or model.trait_with("label"):
            estimates = DetailedEstimates(*estimates, *mode_and_label_chances(model, belief))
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
