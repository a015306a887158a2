"""Fitting a model to logs, from the arguments to the warnings."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import optax
import pandas as pd
from jaxtyping import Bool

from jaxmember.densities.base import Density
from jaxmember.errors import InputError, TrackingWarning, counted
from jaxmember.filters.registry import FilterChoice
from jaxmember.io.tables.text import FilePath
from jaxmember.metrics.sets import check_settings
from jaxmember.models.birth import GaussianBirth
from jaxmember.models.editing import checked
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, check_log
from jaxmember.progress import announce, progress_bar
from jaxmember.settings import check_count, check_number, listed
from jaxmember.tracking.logs.batch import check_fit
from jaxmember.tracking.logs.likelihood import check_differentiable
from jaxmember.tracking.running.capacity import filter_for_all, has_chosen_capacity
from jaxmember.tuning.choosing.filter_choice import is_left_open, try_mixture, with_mixture
from jaxmember.tuning.choosing.parts import of_sensors, with_named_parts, with_other_sensors, without_parts
from jaxmember.tuning.choosing.verdicts import Verdict, select_parts
from jaxmember.tuning.compilation import for_one_pass, threads
from jaxmember.tuning.fitting.birth_sites import sites_where_tracks_begin
from jaxmember.tuning.fitting.descent import TOLERANCE, Descent
from jaxmember.tuning.fitting.neighbourhood import VAGUE, Neighbourhood, explore, jumpiness
from jaxmember.tuning.fitting.objective import Objective, Terms, periods
from jaxmember.tuning.fitting.selection import DEFAULT, choose_places
from jaxmember.tuning.fitting.unconstrained import Unconstrained, Vector
from jaxmember.tuning.guessing.guards import steadied, widened_by_margins, with_first_scores, with_quiet_start
from jaxmember.tuning.result import Fit, parameter_table
from jaxmember.tuning.targets import Targets, targets_at

TruthSource = pd.DataFrame | FilePath

_CHECKS = 4
_RESTARTS = 4
_TOO_ROUGH = 3.0
"""In nats. Such a loss hides the rise that a check of the result looks for."""
_FEWEST_SCANS = 20
_DETECTIONS_A_NUMBER = 10


def tune(
    model: Model,
    logs: Scans | Sequence[Scans],
    truth: TruthSource | Sequence[TruthSource] | None = None,
    *,
    fit: str | Sequence[str] = DEFAULT,
    freeze: str | Sequence[str] = (),
    filter: FilterChoice | None = None,
    density: Density | str | None = None,
    cutoff: float = 100.0,
    order: float = 1.0,
    likelihood_weight: float = 0.02,
    prior_std: float = 3.0,
    validation: float = 0.0,
    steps: int = 500,
    learning_rate: float = 0.3,
    optimizer: optax.GradientTransformation | None = None,
    window: int = 500,
    standard_errors: bool = True,
    progress: bool = False,
    keep_parts: bool = False,
    effort: float | None = None,
) -> Fit:
    """Fit some of a model's numbers to logs. Ctrl-C ends the search and returns its best model so far.

    Without truth it maximises `log_likelihood`. With truth, one for each log, it minimises `expected_gospa`.

    Args:
        fit: Paths such as "sensor.radar.bias". "default" stands for every clutter rate, detection
            probability, noise, birth rate and process noise, the numbers of the optional parts, and the model's
            `guessed`.
        freeze: Paths to leave out of those.
        filter: As in `track`, except that a `Filter` keeps its capacity. Without it, a model from `guess_model` is
            fitted with the default filter, and is then given `pmbm` if that predicts the logs better.
        cutoff, order: GOSPA's.
        likelihood_weight: With truth, how many missed targets a nat of log-likelihood is worth. It settles
            the numbers that the tracks hardly depend on, and leads out of a start that gives no tracks.
        prior_std: How far numbers are expected to lie from their start; for a rate, in factors of e.
        validation: The share of the scans, from the end of the last log, that is held out. The search then
            stops once their loss no longer falls.
        steps: The most gradient steps to take.
        learning_rate: Scales the longest step. At 0.3, a rate can change by a factor of e.
        optimizer: In place of the quasi-Newton search.
        window: The most scans that a gradient holds in memory at once.
        standard_errors: They exist only without truth.
        keep_parts: Keep every optional part, even one that gains too little.
        effort: Bounds the search's work, in units of about a minute on two cores. By default it is 1 for a
            model from `guess_model`, and there is no bound for others.

    Returns:
        The fitted model, each number's standard error, the verdict on each optional part, and the check of fit.
    """
    logs, fit, freeze = listed(logs), listed(fit), listed(freeze)
    _check_logs(model, logs)
    check_settings(cutoff, order)
    for name, count in [("steps", steps), ("window", window)]:
        check_count(name, count, 10**9)
    check_number("likelihood_weight", likelihood_weight, 0)
    check_number("prior_std", prior_std, 1e-6)
    check_number("validation", validation, 0, 0.9)
    check_number("learning_rate", learning_rate, 1e-9, 10)
    effort = (1.0 if model.guessed else math.inf) if effort is None else effort
    if effort != math.inf:
        check_number("effort", effort, 1e-9)
    targets = None if truth is None else _targets(model, logs, listed(truth))

    is_open = filter is None and is_left_open(model)
    model = with_mixture(model, False) if is_open else model  # the default filter's gradient is far cheaper
    whole, heard = model, _counted_sensors(model, fit, truth is not None)
    if not heard.all():
        model, logs = of_sensors(model, heard), [log.of_sensors(heard) for log in logs]
        aside = tuple(f"sensor.{name}." for name in np.array(whole.sensor_names)[~heard])
        freeze = [path for path in freeze if not f"{path}.".startswith(aside)]
    period, margins = max(periods(logs), default=1.0), int(truth is None)  # with truth, the best tracks set the widths
    model = widened_by_margins(with_named_parts(model, fit, period), -margins)
    free = Unconstrained.of(model, choose_places(model, fit, freeze), period)
    chosen = filter_for_all(model, logs, filter, density)
    check_differentiable(chosen)
    terms = Terms(float(cutoff), float(order), float(likelihood_weight))
    objective = Objective(model, chosen, logs, targets, terms, window, validation)

    with (
        progress_bar(progress, desc="tuning", unit="step", leave=False) as bar,
        threads() as pool,
    ):
        may_grow = not has_chosen_capacity(filter)
        descent = Descent(objective, free, learning_rate, optimizer, prior_std, steps, may_grow, pool, bar, effort)
        verdicts: list[Verdict] = []
        around = None
        try:
            outcome, around = _search(descent, logs, None if keep_parts else verdicts)
        except KeyboardInterrupt:
            outcome = "interrupted"

    best, dropped = descent.best.vector, [one.part for one in verdicts if not one.kept]
    if margins:
        guarded = with_first_scores(steadied(checked(free.model(best)), period), model, exempt=[*fit, *dropped])
        best = free.vector_of(with_quiet_start(guarded, period), best)
    fitted = without_parts(checked(free.rounded_model(best)), dropped)
    tuned, check = widened_by_margins(fitted, margins), None
    try:
        # A likelihood does not say which filter scores best against truth, or beside a supporting sensor.
        is_telling = truth is None and heard.all() and objective.training_scans >= _FEWEST_SCANS
        if outcome != "interrupted" and is_open and is_telling:
            choice = try_mixture(tuned, logs, objective.filter, density)
            tuned, verdicts = with_mixture(tuned, any(one.kept for one in choice)), verdicts + choice
        if outcome != "interrupted":
            announce("checking the fit")
            with for_one_pass(objective.filter, fitted, logs):
                check = check_fit(fitted, logs, objective.filter)
    except KeyboardInterrupt:
        outcome = "interrupted"
    lacking = _why_no_errors(descent, outcome)
    # No error is wider than the prior that the search began with.
    spread = np.minimum(around.spreads(), prior_std) if around and not lacking else np.full(len(free), np.nan)
    if outcome == "converged" and truth is None and _is_undetermined(descent, spread):
        outcome = "not determined"
    if not standard_errors:
        lacking, spread = "they were not asked for", np.full(len(free), np.nan)
    result = Fit(
        model=with_other_sensors(tuned, whole),
        parameters=parameter_table(free, best, spread)[descent.moving],
        history=_history(descent),
        best_step=descent.best_step,
        outcome=outcome,
        parts=pd.DataFrame(verdicts, columns=list(Verdict._fields)).set_index("part"),
        why_no_errors=lacking,
        check=check,
    )
    for message in _concerns(result, descent, logs):
        warnings.warn(message, TrackingWarning, stacklevel=2)
    return result


def _counted_sensors(model: Model, fit: Sequence[str], has_truth: bool) -> Bool[np.ndarray, " sensors"]:
    """A supporting sensor is left out of a likelihood, unless `fit` names it or no other sensor is left."""
    named = [any(f"{path}.".startswith(f"sensor.{name}.") for path in fit) for name in model.sensor_names]
    heard = np.array([has_truth or not sensor.supporting for sensor in model.sensors]) | named
    return heard | ~heard.any()


def _search(
    descent: Descent, logs: Sequence[Scans], verdicts: list[Verdict] | None
) -> tuple[str, Neighbourhood | None]:
    """Descend, try the birth sites afresh, drop the parts that add nothing, and check the result."""
    # The last nats of a long log are sought only once the parts are settled, and only if its loss is smooth.
    coarse, rough = max(TOLERANCE, descent.objective.detections / 500), descent.on_opening()
    try:
        is_settled = rough.run(max(TOLERANCE, coarse * descent.objective.opening_share))
        if is_settled and any(isinstance(p.owner, GaussianBirth) and p.field == "mean" for p in descent.free.places):
            _try_other_sites(rough, logs)
    finally:
        descent.go_on_from(rough)
    if rough is not descent:
        is_settled = descent.run(coarse)
    if verdicts is not None and (is_settled or descent.steps < descent.max_steps):
        descent.here = descent.best
        verdicts += select_parts(descent)
        is_settled = is_settled and (bool(descent.moving.all()) or descent.run(coarse))
    if not is_settled:
        return _what_ran_out(descent), None
    if descent.objective.validation_scans:
        return "stopped by validation", None
    for _ in range(_CHECKS):
        if jumpiness(descent.on_opening()) > _TOO_ROUGH:
            return "stopped by a rough loss", None
        if not descent.run():
            return _what_ran_out(descent), None
        if (around := explore(descent)) is None:
            return "out of effort", None
        if around.lowest.loss > descent.here.loss - max(TOLERANCE, 2 * around.noise):
            if not around.noise:
                descent.move(around.lowest)
            return "converged", around
        descent.move(around.lowest)
    return "still improving", None


def _what_ran_out(descent: Descent) -> str:
    return "out of steps" if descent.steps >= descent.max_steps else "out of effort"


def _try_other_sites(descent: Descent, logs: Sequence[Scans]) -> None:
    free = descent.free
    for _ in range(_RESTARTS):  # better sites give better tracks, and so another start
        first = descent.best
        if not (moved := sites_where_tracks_begin(checked(free.model(first.vector)), logs, descent.objective.filter)):
            return
        descent.restart(descent.evaluate(free.vector_of(moved, first.vector)))
        try:
            descent.run()
        finally:
            descent.restart(min(descent.best, descent.evaluate(first.vector), key=descent.score))
        if descent.score(descent.best) > descent.score(first) - TOLERANCE:
            return


def _why_no_errors(descent: Descent, outcome: str) -> str | None:
    if descent.objective.has_truth:
        return "GOSPA is no likelihood"
    if outcome == "out of effort":
        return "the search ended before its result was checked. Raise effort (--effort) to go on"
    if outcome != "converged":
        return "the search did not end at a checked minimum"
    return "the logs have too few scans" if descent.objective.training_scans < _FEWEST_SCANS else None


def _is_undetermined(descent: Descent, spread: Vector) -> bool:
    """A few vague numbers are usual, as a rate near 0 has no logarithm to speak of. Most must not be."""
    measured = spread[np.isfinite(spread)]
    is_short = descent.objective.training_scans < _FEWEST_SCANS  # and so without standard errors
    is_scant = descent.objective.detections < _DETECTIONS_A_NUMBER * descent.moving.sum()
    return bool(is_scant if is_short else 2 * np.sum(measured > VAGUE) > len(measured))


def _check_logs(model: Model, logs: Sequence[Scans]) -> None:
    for log in logs:
        check_log(model, log)
    if not logs or not all(map(len, logs)):
        raise InputError("Tuning needs one or more logs, each with at least one scan.")


def _targets(model: Model, logs: Sequence[Scans], truths: Sequence[TruthSource]) -> list[Targets]:
    if len(truths) != len(logs):
        raise InputError(f"Give one truth for each log, in the same order: not {len(truths)} for {len(logs)}.")
    targets = [targets_at(truth, log, model) for truth, log in zip(truths, logs, strict=True)]
    for number, known in enumerate((each.known for each in targets), start=1):
        if known.mean() < 0.5:
            message = f"The truth covers only {known.sum():,} of the {len(known):,} scans of log {number}."
            warnings.warn(message, TrackingWarning, stacklevel=3)
    return targets


def _history(descent: Descent) -> pd.DataFrame:
    scans = {"training": descent.objective.training_scans, "validation": descent.objective.validation_scans}
    rows = {record.step: record for record in descent.history}
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="step"))
    return pd.DataFrame({name: table[name] / count for name, count in scans.items() if count})


def _concerns(result: Fit, descent: Descent, logs: Sequence[Scans]) -> Iterator[str]:
    if result.outcome == "out of steps":
        yield f"The fit had not settled after {descent.steps} steps. Raise steps, or tune the result again."
    if result.outcome == "still improving":
        yield "Each check of the result found a lower loss nearby, so the loss is rough here. Tune the result again."
    if result.outcome == "not determined":
        yield (
            f"The logs, with {counted(descent.objective.detections, 'detection')}, are too short to determine this "
            "model, so its numbers are little more than guesses. Add logs, or set what you know and freeze it."
        )
    if descent.failed_steps:
        yield (
            f"{descent.failed_steps} of {descent.steps} steps had a gradient that was not finite, and the search "
            "went back from them. If the fit is poor, look for a function of your own that returns NaN."
        )
    if (dropped := descent.best.evaluation.dropped) and not descent.has_room:
        yield (
            f"Up to {dropped} components a scan found no room in {descent.objective.filter.capacity} slots "
            "while tuning. Give the filter a larger capacity."
        )
    looked = np.any([np.any(log.looked, axis=0) for log in logs], axis=0)
    for name in np.array(descent.free.start.sensor_names)[~looked]:
        yield f"Sensor '{name}' has no scan in the logs, so nothing was learned about it."
    # Nobody knows better than the fit what an optional part's numbers are, or what `init` guessed.
    unknown = (*result.parts.index, *result.model.guessed)
    if vague := [path for path in result.parameters.query("undetermined").index if not path.startswith(unknown)]:
        yield (
            f"The logs do not determine {', '.join(vague)}. Each is next to a limit such as 0, or has too little "
            "effect, or trades off against another number. Set it from what you know and freeze it, or add logs."
        )
