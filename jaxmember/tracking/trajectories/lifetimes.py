"""When each path's target was there: a sum over every scan of birth and every scan of death."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxmember.tracking.trajectories.paths import Numbers, Paths


class Lifetimes(NamedTuple):
    log_odds: Numbers
    """That the target exists at the row's scan."""
    begins: Numbers
    """The log of the chance that it was born at this row, if it ever was."""
    ends: Numbers
    """The chance that this row is its last, if it ever was."""
    goes_on: Numbers
    """The chance that it exists at the next row, if it does at this one."""
    log_past: Numbers
    """The weight of the earlier rows with a target that reaches this one, over the whole path's."""
    log_future: Numbers
    """The weight of this row and the later ones, given a target that reaches it."""
    log_total: Numbers
    """The whole path's weight. That of no target at all is 1."""

    @property
    def existence(self) -> Numbers:
        return expit(self.log_odds)

    @classmethod
    def of(cls, paths: Paths) -> Lifetimes:
        log_survival = np.minimum(paths.log_survival, -1e-9)
        log_death = np.where(paths.last, 0.0, np.roll(np.log(-np.expm1(log_survival)), -1))
        columns = paths.log_evidence, log_survival, log_death, paths.log_birth
        found = np.zeros((len(cls._fields), len(paths.path)))
        for span in paths.spans():
            found[:, span] = _weigh(*(column[span] for column in columns))
        return cls(*found)


def _weigh(evidence: Numbers, survival: Numbers, death: Numbers, birth: Numbers) -> Lifetimes:
    """One path, all in logarithms. A life from row b to row d weighs `opening[b] + closing[d]`."""
    reaching = np.cumsum(evidence + survival) - evidence
    opening, closing = birth - reaching, reaching + evidence + death
    opened, unclosed = np.logaddexp.accumulate(opening), _from_here_on(closing)
    from_birth = _from_here_on(opening + unclosed)
    dead = np.logaddexp.accumulate(np.append(0.0, opened + closing))  # or never there, which weighs 1
    absent = np.logaddexp(dead[:-1], np.append(from_birth[1:], -np.inf))
    return Lifetimes(
        log_odds=opened + unclosed - absent,
        begins=opening + unclosed - from_birth[0],
        ends=np.exp(opened + closing - from_birth[0]),
        goes_on=np.append(np.exp(np.diff(unclosed)), 0.0),
        log_past=np.append(-np.inf, opened[:-1]) + reaching - dead[-1],
        log_future=unclosed - reaching,
        log_total=np.full(len(evidence), dead[-1]),
    )


def _from_here_on(terms: Numbers) -> Numbers:
    return np.logaddexp.accumulate(terms[::-1])[::-1]
