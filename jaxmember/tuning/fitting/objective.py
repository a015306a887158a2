"""The loss that `tune` lowers, over logs cut into short windows of one shape.

All windows share one compilation. A gradient goes back through them one at a time, from the state that each
began with, so its memory follows a window and not a log. It also tells each window's share of the gradient,
from whose scatter the search takes its step lengths and the fit its error bars.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmember.filters.base import Filter, State
from jaxmember.filters.sensitivity import MAX_MISSED_TARGETS, MAX_NATS
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, alike
from jaxmember.tracking.running.lanes import lanes_for
from jaxmember.tracking.running.memory import step_bytes, work_of
from jaxmember.tracking.running.origin import choose_origin
from jaxmember.tuning.fitting.chains import Chain, Chains, Each
from jaxmember.tuning.set_loss import expected_errors, report_chance
from jaxmember.tuning.targets import Targets

_WINDOWS = 64
"""The logs are cut into at least so many, if they have the scans."""
_LONG = 1000
_OPENING = 2000
"""So many scans stand in for logs of over twice the length, wherever a rough answer will do."""
_FEW_SCANS, _FEW_DETECTIONS = 30, 100
"""Logs within both are fitted sooner by code that is not optimised."""
_MEMORY = 256
"""On an accelerator, a window's gradient takes in at least so many later scans."""
_TRIALS = 16
"""And so many models are evaluated at once."""
_SMALL_UPDATE = 25_000
"""In numbers. A smaller one takes no less time."""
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

    @property
    def busiest(self) -> int:
        """The most components in those states that need a slot."""
        states = itertools.chain(*self.starts)
        return max(int(np.sum(np.asarray(state.components.existence) > _NEGLIGIBLE)) for state in states)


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
        filter: Filter,
        logs: Sequence[Scans],
        truths: Sequence[Targets] | None,
        terms: Terms,
        window: int,
        validation: float,
    ) -> None:
        self.filter, self.terms, self.has_truth = filter, terms, truths is not None
        total = sum(map(len, logs))
        self.training_scans = max(round(total * (1 - validation)), 1)
        self.validation_scans = total - self.training_scans
        self.detections = sum(int(np.sum(log.mask)) for log in logs)
        self.opening_share = 1.0 if self.validation_scans else _opening_share(logs)
        length = min(window, 2 ** max(int(math.log2(self.opening_share * total / _WINDOWS)), 0))
        self._logs = list(_cut(model, logs, truths, length, self.training_scans))
        # A CPU has one lane, and works on threads instead.
        size = step_bytes(filter, model, max(log.max_detections for log in logs), length)
        hurry = total <= _FEW_SCANS and self.detections <= _FEW_DETECTIONS
        self._forward = Chains(_summary, lanes_for(_TRIALS * len(logs), size), hurry)
        lanes = lanes_for(sum(log.training_windows for log in self._logs), length * size)
        self._has_lanes, self._share = lanes > 1, 1.0
        self._backward = Chains(_pull_back, min(lanes, len(self._stretches)), hurry)
        self._model, self._whole_logs = model, logs
        self.period = min(periods(logs), default=1.0)
        """Of the quickest sensor."""

    @property
    def work_a_pass(self) -> int:
        return round(self._share * work_of(self.filter, self._model, self._whole_logs, _SMALL_UPDATE))

    @property
    def _stretches(self) -> list[tuple[int, range, int]]:
        return [(k, *one) for k, log in enumerate(self._logs) for one in _stretches(log, self._has_lanes)]

    def opening(self) -> Objective:
        """The loss over the first `opening_share` of each log, by the same compiled programs."""
        part = copy.copy(self)
        counts = [math.ceil(self.opening_share * len(log.windows)) for log in self._logs]
        part._logs = [_Log(log.origin, log.windows[:n], n) for log, n in zip(self._logs, counts, strict=True)]
        part.training_scans = sum(int(np.sum(one.trains)) for log in part._logs for one in log.windows)
        part._share, part.opening_share = part.training_scans / self.training_scans, 1.0
        part.detections = round(part._share * self.detections)
        return part

    def evaluate(self, model: Model) -> Evaluation:
        """The loss summed over all logs."""
        return next(self.evaluate_all([model]))

    def evaluate_all(self, models: Sequence[Model], each: Each = map) -> Iterator[Evaluation]:
        """`each` may map over threads."""
        placed = [(_local(model, log), log) for model in models for log in self._logs]
        chains = [Chain(local, self.filter.init(local), log.windows) for local, log in placed]
        done = self._forward.run((self.filter, self.terms), chains, each)
        for _ in models:
            logs = list(itertools.islice(done, len(self._logs)))
            results = jax.device_get([link.output for links in logs for link in links])
            training, validation, dropped = np.array(results, np.float64).T
            starts = [[link.carry for link in links] for links in logs]
            yield Evaluation(training.sum(), validation.sum(), int(dropped.max()), starts)

    def gradient(self, model: Model, evaluation: Evaluation, each: Each = map) -> Model:
        """Of the training loss at the model that was evaluated, with each window's share along a first axis."""
        local = [_local(model, log) for log in self._logs]
        chains = [
            _going_back(local[k], self._logs[k], evaluation.starts[k], windows) for k, windows, _ in self._stretches
        ]
        done = self._backward.run((self.filter, self.terms), chains, each)
        shares = [
            link.output for links, (*_, own) in zip(done, self._stretches, strict=True) for link in links[::-1][:own]
        ]
        table, (leaves, structure) = np.array(jax.device_get(shares), np.float64), jax.tree.flatten(model)
        columns = np.split(table, np.cumsum([np.size(leaf) for leaf in leaves])[:-1], axis=1)
        shaped = [column.reshape(len(table), *np.shape(leaf)) for column, leaf in zip(columns, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    def compile_gradient(self, model: Model) -> None:
        """It takes long enough to be worth starting while the loss is compiled."""
        local = _local(model, self._logs[0])
        chain = _going_back(local, self._logs[0], [self.filter.init(local)], range(1))
        list(self._backward.run((self.filter, self.terms), [chain]))


def periods(logs: Sequence[Scans]) -> list[float]:
    """The typical time between looks, for each log and each sensor that looks twice in it."""
    gaps = [np.diff(np.asarray(log.time)[looked]) for log in logs for looked in np.asarray(log.looked).T]
    return [float(np.median(gap)) for gap in gaps if len(gap)]


def _opening_share(logs: Sequence[Scans]) -> float:
    """It is 1 if the logs are short, or if their openings hold too little of some sensor."""
    share = _OPENING / sum(map(len, logs))
    early, whole = (sum(np.sum(log.looked[: math.ceil(s * len(log))], 0) for log in logs) for s in (share, 1))
    return share if share < 0.5 and np.all(early >= share * whole / 2) else 1.0


def _stretches(log: _Log, has_lanes: bool) -> Iterator[tuple[range, int]]:
    """The windows that one pass goes back through, and how many of the first it finds the shares of.

    So that passes can run at once, each starts some way beyond its own windows. Later scans hardly bear on those.
    """
    end, length = log.training_windows, len(log.windows[0].trains)
    if has_lanes:
        yield from ((range(first, min(first + 1 + -(-_MEMORY // length), end)), 1) for first in range(end))
    elif end * length > _LONG:  # halves, for two threads
        middle = end * 4 // 9
        yield from [(range(middle + middle // 4), middle), (range(middle, end), end - middle)]
    elif end:
        yield range(end), end


def _going_back(local: Model, log: _Log, starts: list[State], windows: range) -> Chain:
    later = [np.zeros_like(leaf) for leaf in _floats(starts[0])]
    return Chain(local, jax.device_put(later), [(starts[k], log.windows[k], k == 0) for k in reversed(windows)])


def _local(model: Model, log: _Log) -> Model:
    return jax.device_put(model.relative_to(log.origin) if log.origin.any() else model)


def _cut(
    model: Model, logs: Sequence[Scans], truths: Sequence[Targets] | None, length: int, training_scans: int
) -> Iterator[_Log]:
    for log, truth in itertools.zip_longest(alike(logs), truths or ()):
        origin = choose_origin(model, log)
        scans = log.relative_to(origin, model).replace(sensor_names=None)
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
    filter: Filter, terms: Terms, model: Model, state: State, window: _Window
) -> tuple[Float[Array, " scans"], State, Int[Array, ""]]:
    limit = MAX_NATS if window.targets is None else MAX_MISSED_TARGETS
    state, info = filter.run(model, window.scans, state=state, max_sensitivity=limit)
    losses = -info.log_likelihood
    if window.targets is not None:
        chance = report_chance(filter, info.estimates, model.motion.dimensions)
        errors = expected_errors(chance, info.estimates.mean, window.targets, terms.cutoff, terms.order)
        losses = errors + terms.likelihood_weight * losses
    return jnp.where(info.finite, losses, jnp.nan), state, info.dropped.max()


def _summary(
    filter: Filter, terms: Terms, model: Model, state: State, window: _Window
) -> tuple[Float[Array, " 3"], State]:
    losses, state, dropped = _losses(filter, terms, model, state, window)
    matters = state.components.existence.min() > _NEGLIGIBLE
    return jnp.array([losses.sum(where=window.trains), losses.sum(where=~window.trains), dropped * matters]), state


def _pull_back(
    filter: Filter,
    terms: Terms,
    model: Model,
    later: list[Array],
    place: tuple[State, _Window, Bool[Array, ""]],
) -> tuple[Float[Array, " numbers"], list[Array]]:
    """The window's share of the gradient, and the slopes of this and all later losses by its first state."""
    state, window, is_first = place

    def loss(model: Model, state: State) -> Float[Array, ""]:
        # The targets that are there at the start are among the model's numbers.
        state = jax.tree.map(functools.partial(jnp.where, is_first), filter.init(model), state)
        losses, end, _ = _losses(filter, terms, model, state, window)
        return losses.sum(where=window.trains) + sum((a * b).sum() for a, b in zip(_floats(end), later, strict=True))

    def as_floats(slope: Any) -> Array:
        return jnp.zeros(slope.size) if slope.dtype == jax.dtypes.float0 else slope.ravel()

    by_model, by_state = jax.grad(loss, (0, 1), allow_int=True)(model, state)
    return jnp.concatenate(list(map(as_floats, jax.tree.leaves(by_model)))), _floats(by_state)
