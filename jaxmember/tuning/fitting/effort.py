"""A bound on the search's work. It is counted from the arrays' sizes, so a fit does not depend on the machine."""

from __future__ import annotations

import dataclasses

from jaxmember.tuning.fitting.objective import Objective

_UNIT = 1e10
"""In numbers that the updates work through. It takes two cores about a minute."""
_PASSES_A_GRADIENT = 6


@dataclasses.dataclass
class Effort:
    left: float
    """In the units of `tune`."""

    def spend(self, objective: Objective, passes: int = 0, gradients: int = 0) -> None:
        self.left -= (passes + _PASSES_A_GRADIENT * gradients) * objective.work_a_pass / _UNIT

    def affords(self, objective: Objective, passes: int) -> bool:
        return passes * objective.work_a_pass / _UNIT <= self.left
