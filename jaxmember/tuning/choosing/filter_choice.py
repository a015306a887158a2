"""Choosing the filter for a fitted model: the mixture filter, where it predicts the logs better than the default.

It does where targets stay close and later scans tell who is who. In a large scene it runs out of hypotheses.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from jaxmember.densities.base import Density
from jaxmember.errors import InputError
from jaxmember.filters.base import Filter
from jaxmember.filters.pmbm import PMBM
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.progress import announce
from jaxmember.tracking.logs.batch import track
from jaxmember.tracking.running.capacity import filter_for_all
from jaxmember.tracking.running.memory import work_of
from jaxmember.tuning.choosing.verdicts import Verdict, penalty
from jaxmember.tuning.compilation import for_one_pass, threads
from jaxmember.tuning.fitting.selection import FILTER

_AFFORDABLE = 1e9
"""In numbers that the updates work through. It takes one core about ten seconds."""


def is_left_open(model: Model) -> bool:
    """The mixture filter is then an earlier fit's choice, and any other is the user's."""
    return FILTER in model.guessed and dict(model.filter_settings).get("kind", PMBM.name) == PMBM.name


def with_mixture(model: Model, wanted: bool = True) -> Model:
    settings = {key: value for key, value in model.filter_settings if key != "kind"}
    return model.replace(filter_settings=settings | ({"kind": PMBM.name} if wanted else {}))


def try_mixture(model: Model, logs: Sequence[Scans], filter: Filter, density: Density | str | None) -> list[Verdict]:
    """Against `filter`. There is no verdict if the trial would cost too much."""
    mixture = filter_for_all(model, logs, PMBM, density)
    if work_of(mixture, model, logs) > _AFFORDABLE:
        return []

    announce("trying the mixture filter")

    def log_likelihood(one: Filter) -> float:
        with for_one_pass(one, model, logs):
            return math.fsum(track(model, log, one, check=False).log_likelihood.sum() for log in logs)

    try:
        with threads() as pool:
            rival, usual = pool.map(log_likelihood, [mixture, filter])
    except InputError:  # it outgrew the memory, which is no reason to lose the fit
        return []
    gain, needed = rival - usual, penalty(sum(int(log.mask.sum()) for log in logs))
    return [Verdict(f"{FILTER}.{PMBM.name}", gain, needed, gain > needed)]
