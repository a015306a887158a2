"""Confidence intervals for the means over runs."""

from __future__ import annotations

import numbers
from typing import Any

from scipy import stats

from jaxmember.errors import InputError


def student_interval(mean: Any, standard_error: Any, count: Any, confidence: float) -> tuple[Any, Any]:
    """The low and high ends, for numbers, arrays or Series. They are NaN for fewer than two runs."""
    if not (isinstance(confidence, numbers.Real) and 0 < confidence < 1):
        raise InputError(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence!r}.")
    half_width = standard_error * stats.t.ppf((1 + confidence) / 2, count - 1)
    return mean - half_width, mean + half_width
