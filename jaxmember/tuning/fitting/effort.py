"""A bound on the search's work. It is counted from the arrays' sizes, so a fit does not depend on the machine."""

from __future__ import annotations

import dataclasses

from jaxmember.tuning.fitting.objective import Objective

_UNIT = 6e10
"""In numbers that the updates work through. It takes two cores about a minute."""
_PASSES_A_GRADIENT = 6


@dataclasses.dataclass
class Effort:
    objective: Objective
    left: float
    """In the units of `tune`."""

    def spend(self, passes: int = 0, gradients: int = 0) -> None:
        self.left -= self._cost(passes + _PASSES_A_GRADIENT * gradients)

    def affords(self, passes: int) -> bool:
        """So many passes over all the logs."""
        return self._cost(passes) <= self.left

    def _cost(self, passes: int) -> float:
        return passes * self.objective.work_a_pass / _UNIT
