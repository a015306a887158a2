"""Comparing models by their likelihood on the start of a log, without a gradient."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import expit, logit

from jaxmember.filters.base import Filter
from jaxmember.models.model import Model
from jaxmember.models.paths import find_path
from jaxmember.models.scans import Scans, padded_size
from jaxmember.tracking.capacity import choose_filter
from jaxmember.tracking.origin import choose_origin
from jaxmember.tuning.compilation import compiled
from jaxmember.tuning.floors import Rounding, rounding_errors, with_enough_noise

Move = Sequence[str]
"""Paths whose numbers are scaled together. One with a leading slash is scaled the other way."""

_WORTH = 0.5
_MOST_SCANS = 800
_MOST_DETECTIONS = 2000


class Trial(NamedTuple):
    model: Model
    loss: float


@dataclasses.dataclass(frozen=True)
class Stage:
    """One compiled filter, for models that differ only in their numbers."""

    tracker: Filter
    scans: Scans
    origin: Float[np.ndarray, " 3"]
    first: Model
    """No noise falls far below this model's."""
    period: float
    """The typical time between two chances to detect one target."""
    pool: Executor
    rounding: Rounding
    counted: Bool[np.ndarray, " scans"] | bool = True
    """The scans whose likelihood is summed."""

    @classmethod
    def of(cls, model: Model, scans: Scans, first: Model, period: float, pool: Executor) -> Stage:
        tracker, origin = choose_filter(model, scans, None), choose_origin(model, scans)
        tracker = dataclasses.replace(tracker, capacity=padded_size(tracker.capacity))
        local = jax.device_put(scans.relative_to(origin, model))
        return cls(tracker, local, origin, first, period, pool, rounding_errors(model, scans))

    def judge(self, model: Model) -> Trial:
        model = with_enough_noise(model, self.first, self.rounding)
        losses = compiled(_losses, (0,))(self.tracker, model.relative_to(self.origin), self.scans)
        loss = float(np.sum(np.asarray(losses, float), where=self.counted))
        return Trial(model, loss if math.isfinite(loss) else math.inf)

    def judge_all(self, models: Sequence[Model]) -> list[Trial]:
        return list(self.pool.map(self.judge, models))

    def best(self, models: Sequence[Model]) -> Trial:
        return lowest(self.judge_all(models))

    def polish(self, trial: Trial, moves: Sequence[Move], factor: float) -> Trial:
        """Scale each group of numbers up or down by the factor, for as long as that pays."""
        for move in moves:
            factors = [factor, 1 / factor]
            for _ in range(3):
                tries = self.judge_all([scaled(trial.model, move, one, self.period) for one in factors])
                found = lowest(tries)
                if found.loss > trial.loss - _WORTH:
                    break
                paid = factors[found is tries[1]]
                trial, factors = found, [paid, paid**2]
                if abs(math.log(paid)) > 1.5 * math.log(factor):
                    break
        return trial


def opening(scans: Scans, most_scans: int = _MOST_SCANS) -> Scans:
    """As much of the log as trials can afford."""
    enough = np.searchsorted(np.cumsum(scans.mask.sum((1, 2))), _MOST_DETECTIONS * most_scans // _MOST_SCANS)
    return scans[: np.clip(enough, 10, most_scans)].replace(source=None)


def worth_having(detections: int) -> float:
    """The nats that a part must gain to be worth the time that it adds to `tune`."""
    return max(10.0, 0.015 * detections)


lowest = functools.partial(min, key=lambda trial: trial.loss)


def scaled(model: Model, move: Move, factor: float, period: float = 1.0) -> Model:
    """A probability is scaled in its odds. An offset is shifted, by its own unit for a factor of e."""
    leaves, structure = jax.tree.flatten(model)
    for path in move:
        by = 1 / factor if path.startswith("/") else factor
        for place in find_path(model, path.lstrip("/")):
            leaf = leaves[place.leaf] = np.array(leaves[place.leaf])
            if place.field == "delay":
                leaf[place.index] += math.log(by) * period / 2
            elif place.field == "bias" and place.sensor:
                leaf[place.index] += math.log(by) * place.sensor.error_std[place.index]
            elif "probability" in place.field:
                leaf[place.index] = expit(logit(leaf[place.index]) + math.log(by))
            else:
                leaf[place.index] *= by
    return jax.tree.unflatten(structure, leaves)


def _losses(tracker: Filter, model: Model, scans: Scans) -> Float[Array, " scans"]:
    return -tracker.run(model, scans)[1].log_likelihood
