"""The search: steps that are each judged by the loss over all the logs."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import Bool

from jaxmember.errors import InputError
from jaxmember.progress import Bar
from jaxmember.tracking.running.capacity import grown, with_room_for
from jaxmember.tuning.fitting.directions import Directions, Shares
from jaxmember.tuning.fitting.effort import Effort
from jaxmember.tuning.fitting.floors import Floors
from jaxmember.tuning.fitting.objective import Evaluation, Objective
from jaxmember.tuning.fitting.unconstrained import Unconstrained, Vector

TOLERANCE = 1.0
"""A gain of less than this, in nats or missed targets, is not worth a further search."""
_PATIENCE = 3
"""Steps that must gain that much together."""
_PROMISING = 30.0
"""A step that promises this much is taken even if the loss rises, out of a lucky dip. `best` is not lost by it."""
_FEWEST_STEPS = 4
"""However long the logs are."""
_AMPLE_PASSES = 120
_SPARE_ROOM = 1.1
_WORTH_GROWING = 3.0
_OPTAX_PATIENCE = 20


class Point(NamedTuple):
    vector: Vector
    evaluation: Evaluation
    loss: float
    """The training loss with the prior's share. Infinite if the filter's numbers were not finite."""


class Record(NamedTuple):
    step: int
    training: float
    validation: float


@dataclasses.dataclass
class Descent:
    """`best` is valid at every moment, so the search may be interrupted."""

    objective: Objective
    free: Unconstrained
    learning_rate: float
    optimizer: optax.GradientTransformation | None
    prior_std: float
    max_steps: int
    may_grow: bool
    threads: Executor
    bar: Bar
    max_effort: float = math.inf
    history: list[Record] = dataclasses.field(default_factory=list)
    steps: int = 0
    failed_steps: int = 0
    has_room: bool = False
    """Whether more slots were tried, and changed nothing."""

    def __post_init__(self) -> None:
        self.moving = np.ones(len(self.free), bool)
        """False for the numbers of a part that was switched off."""
        self.floors, self.effort = Floors.of(self.free, self.objective.period), Effort(self.max_effort)
        self._shares: tuple[Point, Shares, np.ndarray] | None = None
        if self.may_grow and not self.affords(_AMPLE_PASSES):
            self._shed_slots()
        self._compiling = self.threads.submit(self.objective.compile_gradient, self.free.start)
        self.best_step = 0
        self.best = self.here = self.evaluate(np.zeros(len(self.free)))
        if not math.isfinite(self.here.loss + self.here.evaluation.validation):
            raise InputError(
                "The filter's numbers do not stay finite under the starting model. Run `track` with it to see where."
            )
        self.restart(self.here)

    def _shed_slots(self) -> None:
        """Where passes are dear, it pays to compile once more for just the room that the start needs."""
        needed = math.ceil(_SPARE_ROOM * self.objective.evaluate(self.free.start).busiest) + 1
        fitted = with_room_for(self.objective.filter, self.free.start, needed)
        self.objective.filter = min(self.objective.filter, fitted, key=lambda one: one.capacity)

    def affords(self, passes: int) -> bool:
        return self.effort.affords(self.objective, passes)

    def on_opening(self) -> Descent:
        """A search from here over the opening of long logs. It spends the same effort, and keeps no history."""
        if self.objective.opening_share == 1:
            return self
        rough = copy.copy(self)
        rough.objective, rough.history = self.objective.opening(), []
        rough.restart(rough.evaluate(self.here.vector))
        return rough

    def go_on_from(self, rough: Descent) -> None:
        """Take up what a search `on_opening` has found, if that also fits the whole logs better."""
        if rough is not self:
            self.steps, self.failed_steps, self.objective.filter = (
                rough.steps,
                rough.failed_steps,
                rough.objective.filter,
            )
            self.restart(min(self.evaluate_all([rough.best.vector, self.best.vector]), key=self.score))

    def evaluate(self, vector: Vector) -> Point:
        return next(self.evaluate_all([vector]))

    def point(self, vector: Vector, evaluation: Evaluation) -> Point:
        loss = evaluation.training + (vector * self.moving) @ vector / (2 * self.prior_std**2)
        return Point(vector, evaluation, loss if math.isfinite(loss) else math.inf)

    def evaluate_all(self, vectors: Iterable[Vector]) -> Iterator[Point]:
        vectors = [np.where(self.moving, self.floors.nearest_allowed(one), one) for one in vectors]
        models = list(map(self.free.model, vectors))
        self.effort.spend(self.objective, passes=len(models))
        return map(self.point, vectors, self.objective.evaluate_all(models, self.threads.map))

    def score(self, point: Point) -> float:
        """What decides which model is kept."""
        return point.evaluation.validation if self.objective.validation_scans else point.loss

    def move(self, point: Point) -> None:
        self.here = point
        self.history.append(Record(self.steps, point.evaluation.training, point.evaluation.validation))
        if self.score(point) <= self.score(self.best):
            self.best, self.best_step = point, self.steps
            self.bar.set_postfix(loss=f"{self.score(point):.1f}", refresh=False)

    def restart(self, point: Point) -> None:
        """Go on from this point, and forget any better one."""
        self.best = point
        self.move(point)

    def shares(self) -> tuple[Shares, Bool[np.ndarray, " free"]]:
        """Each window's share of the gradient here, without the prior's, and which numbers can follow it."""
        if self._shares is None or self._shares[0] is not self.here:
            vector, evaluation, _ = self.here
            self._compiling.result()
            self.effort.spend(self.objective, gradients=1)
            gradient = self.objective.gradient(self.free.model(vector), evaluation, self.threads.map)
            shares = self.free.pull_back(vector, gradient)
            shares, able = self.floors.along(vector, np.where(self.moving, shares, 0.0))
            self._shares = self.here, shares, able & self.moving
        return self._shares[1:]

    def run(self, tolerance: float = TOLERANCE) -> bool:
        """Descend until the gains are small. False if the steps or the effort ran out first."""
        while True:
            patience = _OPTAX_PATIENCE if self.optimizer else _PATIENCE
            scores = [self.score(self.best)]
            for _ in self._optax_steps(self.optimizer) if self.optimizer else self._newton_steps(tolerance):
                scores.append(self.score(self.best))
                if len(scores) > patience and scores[-1 - patience] - scores[-1] < tolerance:
                    break
                if self.steps >= self.max_steps or (self.steps >= _FEWEST_STEPS and not self.affords(1)):
                    return False
            self.here = self.best
            # Not sooner: a bad start needs far more room than the fit, and each size is compiled anew.
            if not self.make_room():
                return True

    def make_room(self) -> bool:
        """Whether the filter grew. It does only while that changes the loss, as the gradient is compiled anew."""
        first = self.objective.filter
        while self.may_grow and (dropped := self.here.evaluation.dropped):
            smaller = self.objective.filter
            self.objective.filter = grown(smaller, self.free.start, dropped)
            point = self.evaluate(self.here.vector)
            if abs(point.loss - self.here.loss) < max(_WORTH_GROWING, self.objective.detections / 200):
                self.objective.filter, self.may_grow, self.has_room = smaller, False, True
            else:
                self.restart(point)
        return self.objective.filter is not first

    def _gradient(self) -> Vector | None:
        if self.steps >= self.max_steps:
            return None
        self.steps += 1
        self.bar.update()
        shares, able = self.shares()
        gradient = shares.sum(0) + able * self.here.vector / self.prior_std**2
        if np.isfinite(gradient).all():
            return gradient
        self.failed_steps += 1
        self._shares = None
        return None

    def _newton_steps(self, tolerance: float) -> Iterator[None]:
        directions, before = Directions(self.prior_std**-2), None
        while True:
            start, gradient = self.here, self._gradient()
            if gradient is None:
                if before:  # half a step back, where the gradient may be finite again
                    self.move(self.evaluate((start.vector + before[0]) / 2))
                yield
                continue
            if before:
                directions.remember(start.vector - before[0], gradient - before[1])
            reach = self.learning_rate / 0.3 * self.free.reach(start.vector)
            shares, able = self.shares()
            step, before = directions.step(gradient, shares, reach, able), (start.vector, gradient)
            promised = -gradient @ step
            found = self._along(step)
            if found.loss >= start.loss and promised >= tolerance and directions.pairs:
                directions, before = Directions(self.prior_std**-2), None
                continue
            if found.loss >= start.loss and (promised < _PROMISING or not math.isfinite(found.loss)):
                return
            self.move(found)
            if promised < tolerance / _PATIENCE:
                return
            yield

    def _along(self, step: Vector) -> Point:
        """The lowest of a few points along the step."""
        start = self.here
        # Held-out scans can only choose among the points on the way, so there it takes no long strides.
        for lengths in ((1.0, 0.4) if self.objective.validation_scans else (1.0, 2.0), (0.35, 0.1)):
            found = min(self.evaluate_all(start.vector + one * step for one in lengths), key=lambda point: point.loss)
            if found.loss < start.loss:
                break
        return found

    def _optax_steps(self, optimizer: optax.GradientTransformation) -> Iterator[None]:
        state = optimizer.init(self.here.vector)
        while True:
            if (gradient := self._gradient()) is None:
                self.here = self.best
            else:
                change, state = optimizer.update(gradient, state, self.here.vector)
                self.move(self.evaluate(self.here.vector + self.moving * np.asarray(change)))
            yield
