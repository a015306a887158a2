"""Checks on settings: the counts and thresholds that are no part of a model."""

import math
import numbers

import numpy as np

from jaxmember.errors import InputError


def check_count(name: str, value: object, at_most: int, at_least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not at_least <= int(value) <= at_most:
        raise InputError(f"{name} must be a whole number from {at_least} to {at_most:,}, not {value!r}.")


def check_number(name: str, value: object, at_least: float, at_most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not at_least <= float(value) <= at_most:
        bounds = f"of at least {at_least:g}" if at_most == math.inf else f"from {at_least:g} to {at_most:g}"
        raise InputError(f"{name} must be a number {bounds}, not {value!r}.")


def check_seed(seed: int) -> np.uint32:
    check_count("seed", seed, 2**32 - 1, at_least=0)
    return np.uint32(seed)


def listed(items: object) -> list:
    """For an argument that takes one thing or several."""
    return list(items) if isinstance(items, list | tuple) else [items]
