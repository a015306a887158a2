"""The loss that `tune` lowers, over logs cut into short windows of one shape.

All windows share one compilation. A gradient goes back through them one at a time, from the state that each
began with, so its memory follows a window and not a log. It also tells each window's share of the gradient,
from whose scatter the search takes its step lengths and the fit its error bars.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmember.filters.base import Filter, State
from jaxmember.filters.sensitivity import MAX_MISSED_TARGETS, MAX_NATS
from jaxmember.models.model import Model
from jaxmember.models.scans import POSE_COLUMNS, Scans
from jaxmember.tracking.origin import choose_origin
from jaxmember.tuning.compilation import compiled
from jaxmember.tuning.set_loss import expected_errors, report_chance
from jaxmember.tuning.targets import Targets

_WINDOWS = 64
"""The logs are cut into at least so many, if they have the scans."""
_LONG = 1000
_NEGLIGIBLE = 0.005
"""Components that are less likely than this may go without a slot. Each larger capacity is compiled anew."""


class Terms(NamedTuple):
    """With truth, a scan costs its expected GOSPA in missed targets, less a share of its log-likelihood."""

    cutoff: float
    order: float
    likelihood_weight: float


class Evaluation(NamedTuple):
    training: float
    validation: float
    dropped: int
    """The most components that found no room in one scan, where that mattered."""
    starts: list[list[State]]
    """For each log, the state before each window."""


class _Window(NamedTuple):
    scans: Scans
    targets: Targets | None
    trains: Bool[Array, " scans"]
    """False for padding and for the scans held out."""


class _Log(NamedTuple):
    origin: Float[np.ndarray, " 3"]
    windows: list[_Window]
    training_windows: int


class Objective:
    def __init__(
        self,
        model: Model,
        tracker: Filter,
        logs: Sequence[Scans],
        truths: Sequence[Targets] | None,
        terms: Terms,
        window: int,
        validation: float,
    ) -> None:
        self.tracker, self.terms, self.has_truth = tracker, terms, truths is not None
        total = sum(map(len, logs))
        self.training_scans = max(round(total * (1 - validation)), 1)
        self.validation_scans = total - self.training_scans
        self.detections = sum(int(np.sum(log.mask)) for log in logs)
        length = min(window, 2 ** max(int(math.log2(total / _WINDOWS)), 0))
        self._logs = list(_cut(model, logs, truths, length, self.training_scans))

    def evaluate(self, model: Model) -> Evaluation:
        """The loss summed over all logs."""
        results, starts = [], []
        for log in self._logs:
            local = _local(model, log)
            states = [self.tracker.init(local)]
            for window in log.windows:
                result, state = compiled(_summary, (0, 1))(self.tracker, self.terms, local, states[-1], window)
                results.append(result)
                states.append(state)
            starts.append(states[:-1])
        training, validation, dropped = np.array(jax.device_get(results), np.float64).T
        return Evaluation(training.sum(), validation.sum(), int(dropped.max()), starts)

    def gradient(self, model: Model, evaluation: Evaluation, each: Callable[..., Iterable[Any]] = map) -> Model:
        """Of the training loss at the model that was evaluated, with each window's share along a first axis.

        `each` may map over threads. So that two can work on it, a long log is gone through in halves.
        """

        def go_back(stretch: tuple[_Log, list[State], range]) -> list[Array]:
            log, starts, own = stretch
            local, later = _local(model, log), jax.tree.map(jnp.zeros_like, _floats(starts[0]))
            # The first half starts some way into the second, whose later scans hardly bear on it.
            windows, shares = range(own.start, min(own.stop + len(own) // 4, log.training_windows)), []
            for index in reversed(windows):
                arguments = local, starts[index], log.windows[index], later, index == 0
                share, later = compiled(_pull_back, (0, 1))(self.tracker, self.terms, *arguments)
                shares.append(share)
            return shares[::-1][: len(own)]

        stretches = []
        for log, starts in zip(self._logs, evaluation.starts, strict=True):
            end = log.training_windows
            middle = end * 4 // 9 if end * len(log.windows[0].trains) > _LONG else 0
            stretches += [(log, starts, own) for own in (range(middle), range(middle, end)) if own]
        shares = list(itertools.chain.from_iterable(each(go_back, stretches)))
        table, (leaves, structure) = np.array(jax.device_get(shares), np.float64), jax.tree.flatten(model)
        columns = np.split(table, np.cumsum([np.size(leaf) for leaf in leaves])[:-1], axis=1)
        shaped = [column.reshape(len(table), *np.shape(leaf)) for column, leaf in zip(columns, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    def compile_gradient(self, model: Model) -> None:
        """It takes long enough to be worth starting while the loss is compiled."""
        local, window = _local(model, self._logs[0]), self._logs[0].windows[0]
        state = self.tracker.init(local)
        compiled(_pull_back, (0, 1))(self.tracker, self.terms, local, state, window, _floats(state), True)


def _local(model: Model, log: _Log) -> Model:
    return jax.device_put(model.relative_to(log.origin) if log.origin.any() else model)


def _cut(
    model: Model, logs: Sequence[Scans], truths: Sequence[Targets] | None, length: int, training_scans: int
) -> Iterator[_Log]:
    detections = max(log.max_detections for log in logs)
    moving = any(log.pose is not None for log in logs)
    for log, truth in itertools.zip_longest(logs, truths or ()):
        origin = choose_origin(model, log)
        scans = log.relative_to(origin, model).padded_to(detections).replace(source=None, sensor_names=None)
        if moving and scans.pose is None:
            shape = (*scans.looked.shape, len(POSE_COLUMNS))
            scans = scans.replace(pose=np.zeros(shape), pose_given=np.zeros(shape, bool))
        if scans.tilt is None and any(other.tilt is not None for other in logs):
            scans = scans.replace(
                tilt=np.zeros((*scans.looked.shape, 2)), tilt_given=np.zeros((*scans.looked.shape, 2), bool)
            )
        if truths:
            truth = truth.relative_to(origin).padded_to(max(other.present.shape[1] for other in truths))
        whole = _Window(scans, truth, np.arange(len(log)) < training_scans)  # type: ignore[arg-type]
        starts = range(0, len(log), length)
        windows = [jax.tree.map(functools.partial(_stretch, start=start, length=length), whole) for start in starts]
        yield _Log(origin, jax.device_put(windows), sum(start < training_scans for start in starts))
        training_scans -= len(log)


def _stretch(leaf: np.ndarray, start: int, length: int) -> np.ndarray:
    """Padded with zeros, which make scans in which no time passes, no sensor looks and no truth is known."""
    part = np.asarray(leaf)[start : start + length]
    return np.pad(part, [(0, length - len(part))] + [(0, 0)] * (part.ndim - 1))


def _floats(state: State) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def _losses(
    tracker: Filter, terms: Terms, model: Model, state: State, window: _Window
) -> tuple[Float[Array, " scans"], State, Int[Array, ""]]:
    limit = MAX_NATS if window.targets is None else MAX_MISSED_TARGETS
    state, info = tracker.run_restrained(model, window.scans, limit, state)
    losses = -info.log_likelihood
    if window.targets is not None:
        chance = report_chance(tracker, info.estimates, model.motion.dimensions)
        errors = expected_errors(chance, info.estimates.mean, window.targets, terms.cutoff, terms.order)
        losses = errors + terms.likelihood_weight * losses
    return jnp.where(info.finite, losses, jnp.nan), state, info.dropped.max()


def _summary(
    tracker: Filter, terms: Terms, model: Model, state: State, window: _Window
) -> tuple[Float[Array, " 3"], State]:
    losses, state, dropped = _losses(tracker, terms, model, state, window)
    matters = state.components.existence.min() > _NEGLIGIBLE
    return jnp.array([losses.sum(where=window.trains), losses.sum(where=~window.trains), dropped * matters]), state


def _pull_back(
    tracker: Filter,
    terms: Terms,
    model: Model,
    state: State,
    window: _Window,
    later: list[Array],
    is_first: Bool[Array, ""],
) -> tuple[Float[Array, " numbers"], list[Array]]:
    """The window's share of the gradient, and the slopes of this and all later losses by its first state."""

    def loss(model: Model, state: State) -> Float[Array, ""]:
        # The targets that are there at the start are among the model's numbers.
        state = jax.tree.map(functools.partial(jnp.where, is_first), tracker.init(model), state)
        losses, end, _ = _losses(tracker, terms, model, state, window)
        return losses.sum(where=window.trains) + sum((a * b).sum() for a, b in zip(_floats(end), later, strict=True))

    def as_floats(slope: Any) -> Array:
        return jnp.zeros(slope.size) if slope.dtype == jax.dtypes.float0 else slope.ravel()

    by_model, by_state = jax.grad(loss, (0, 1), allow_int=True)(model, state)
    return jnp.concatenate(list(map(as_floats, jax.tree.leaves(by_model)))), _floats(by_state)
