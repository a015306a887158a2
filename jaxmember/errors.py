"""What jaxmember raises and warns of."""

import contextlib
import difflib
import inspect
import itertools
import traceback
import warnings
from collections.abc import Iterable, Iterator
from typing import SupportsInt


class InputError(ValueError):
    """A mistake in a model, a file or an argument. The message names the cause and what to do about it."""


class TrackingWarning(UserWarning):
    """The run finished, but something about the model or the data deserves a look."""


def warn(message: str | Warning) -> None:
    """A `TrackingWarning`, which points at the line from which the library was called."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    own = itertools.takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("jaxmember."), frames)
    warnings.warn(message, TrackingWarning, stacklevel=1 + len(list(own)))


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Begin the message of any `InputError` with the file, key or other place where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def counted(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}" + "s" * (int(number) != 1)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all if none is near."""
    known = list(known)
    spellings = {one.lower(): one for one in known}
    nearest = difflib.get_close_matches(word.lower(), spellings, n=1)
    return f"Did you mean '{spellings[nearest[0]]}'?" if nearest else f"Choose from: {', '.join(known)}."
