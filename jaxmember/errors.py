"""What jaxmember raises and warns of."""

import difflib
import warnings
from collections.abc import Iterable
from typing import SupportsInt


class InputError(ValueError):
    """A mistake in a model, a file or an argument. The message names the cause and what to do about it."""


class TrackingWarning(UserWarning):
    """The run finished, but something about the model or the data deserves a look."""


def warn(message: str) -> None:
    warnings.warn(message, TrackingWarning, stacklevel=2)


def counted(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}" + "s" * (int(number) != 1)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all if none is near."""
    known = list(known)
    spellings = {one.lower(): one for one in known}
    nearest = difflib.get_close_matches(word.lower(), spellings, n=1)
    return f"Did you mean '{spellings[nearest[0]]}'?" if nearest else f"Choose from: {', '.join(known)}."
