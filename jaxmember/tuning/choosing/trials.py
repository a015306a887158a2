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

from jaxmember.filters.base import Filter
from jaxmember.models.model import Model
from jaxmember.models.paths import find_path
from jaxmember.models.scans import Scans, padded_size
from jaxmember.tracking.running.capacity import choose_filter
from jaxmember.tracking.running.origin import choose_origin
from jaxmember.tuning.compilation import compiled
from jaxmember.tuning.fitting.floors import Rounding, rounding_errors, with_enough_noise
from jaxmember.tuning.fitting.unconstrained import shifted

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

    filter: Filter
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
        filter, origin = choose_filter(model, scans, None), choose_origin(model, scans)
        filter = dataclasses.replace(filter, capacity=padded_size(filter.capacity))
        local = jax.device_put(scans.relative_to(origin, model))
        return cls(filter, local, origin, first, period, pool, rounding_errors(model, scans))

    @property
    def worth(self) -> float:
        rows = [math.prod(part.rows_a_detection for part in sensor.parts.values()) for sensor in self.first.sensors]
        return worth_having(int(np.sum(np.asarray(self.scans.mask).sum((0, 2)) / rows)))

    def evaluate(self, model: Model) -> Trial:
        model = with_enough_noise(model, self.first, self.rounding)
        losses = compiled(_losses, (0,))(self.filter, model.relative_to(self.origin), self.scans)
        loss = float(np.sum(np.asarray(losses, float), where=self.counted))
        return Trial(model, loss if math.isfinite(loss) else math.inf)

    def evaluate_all(self, models: Sequence[Model]) -> list[Trial]:
        return list(self.pool.map(self.evaluate, models))

    def best(self, models: Sequence[Model]) -> Trial:
        return lowest(self.evaluate_all(models))

    def polish(self, trial: Trial, moves: Sequence[Move], factor: float) -> Trial:
        """Scale each group of numbers up or down by the factor, for as long as that pays."""
        for move in moves:
            factors = [factor, 1 / factor]
            for _ in range(3):
                tries = self.evaluate_all([scaled(trial.model, move, one, self.period) for one in factors])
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
    return scans[: np.clip(enough, 6, most_scans)].replace(source=None)


def worth_having(detections: int) -> float:
    """The nats that a part must gain to be worth the time that it adds to `tune`."""
    return max(10.0, 0.015 * detections)


lowest = functools.partial(min, key=lambda trial: trial.loss)


def scaled(model: Model, move: Move, factor: float, period: float = 1.0) -> Model:
    """A probability is scaled in its odds. An offset is shifted, by its own unit for a factor of e."""
    for path in move:
        steps = -math.log(factor) if path.startswith("/") else math.log(factor)
        model = shifted(model, find_path(model, path.lstrip("/")), steps, period)
    return model


def _losses(filter: Filter, model: Model, scans: Scans) -> Float[Array, " scans"]:
    return -filter.run(model, scans)[1].log_likelihood
