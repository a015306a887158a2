"""Matching one clock's times to another's."""

import numpy as np
from jaxtyping import Float, Int


def nearest(clock: Float[np.ndarray, " ticks"], times: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """For each time, the index of the closest in `clock`, which is sorted and not empty."""
    after = np.minimum(np.searchsorted(clock, times), len(clock) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(np.abs(times - clock[before]) <= np.abs(clock[after] - times), before, after)
