"""What a field of a model is, said once where the field is defined.

Its checks, its key in a model file, its parameter paths, its unit in a sweep's pictures and the way in which `tune`
moves it all follow from the declaration.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypedDict, Unpack

from jaxmember.errors import InputError, suggest

ANGLE, AZIMUTH = "rad", "rad anticlockwise"
"""A sensor's files may write these in degrees, and the second clockwise."""
OF_ENTRY = "that of each entry"
PER_LOOK = "per scan"
"""It is per second for a sensor whose rows are events."""
NEVER = 1e-12
"""A rate or a probability that has no effect, and still has a logarithm."""


class Form(NamedTuple):
    """The shape of a field's value."""

    in_file: Any
    words: str
    """They finish the sentence "<key> must be ..."."""


FORMS = {
    "one": Form(float, "a number"),
    "list": Form(list[float], "a list of numbers"),
    "one_or_list": Form(float | list[float], "a number, or a list of numbers"),
    "point": Form(list[float], "a list of numbers"),
    "points": Form(list[list[float]], "a list of points, such as [[0, 0], [100, 50]]"),
    "polygons": Form(list[list[list[float]]], "a list of polygons, such as [[[0, 0], [100, 0], [0, 50]]]"),
    "matrix": Form(list[list[float]], "a list of rows of numbers"),
    "list_or_matrix": Form(list[float] | list[list[float]], "a list of numbers, or of rows of numbers"),
    "by_axis": Form(float | list[float], "a number, or a list with one for each axis"),
    "by_state": Form(list[float], "a list of numbers"),
    "by_column": Form(
        float | list[float] | dict[str, float], "a list of numbers in column order, or a table of numbers by column"
    ),
    "bounds": Form(dict[str, list[float]], "a table of [low, high] by column"),
    "grid": Form(
        list[float] | list[list[float]] | list[list[list[float]]] | list[list[list[list[float]]]],
        "a list of numbers, nested once for each further column in `over`",
    ),
    "whole": Form(int, "a whole number"),
    "flag": Form(bool, "true or false"),
    "text": Form(str, "text in quotes"),
    "names": Form(str | list[str], "a list of names in quotes"),
    "table": Form(dict[str, Any], "a table, such as { key = value }"),
}

Fitting = Literal["default", "asked", "never"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Declaration:
    """All that is known of a field. `number` explains the entries."""

    role: Literal["number", "setting", "nested"] = "number"
    form: str = "one"
    unit: str = ""
    at_least: float = -math.inf
    above: float = -math.inf
    at_most: float = math.inf
    below: float = math.inf
    length: int | Callable[[Any], int] | None = None
    keeps_sign: bool = False
    fit: Fitting | Callable[[Any], Fitting] = "asked"
    step: Callable[[Any, float], Any] | None = None
    is_noise: bool = False
    is_pace: bool = False
    most_fall: float = math.inf
    most_rise: float = math.inf
    start: Any = None
    off: Any = None
    summary: str = ""
    choices: tuple[str, ...] = ()
    holds: Any = None
    functions: bool = False

    def __post_init__(self) -> None:
        if self.form not in FORMS:
            raise InputError(f"A field cannot have the form '{self.form}'. {suggest(str(self.form), FORMS)}")

    @property
    def bounds(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("at_least", "above", "at_most", "below")}

    @property
    def lowest(self) -> float:
        return max(self.at_least, self.above)

    @property
    def highest(self) -> float:
        return min(self.at_most, self.below)


class Options(TypedDict, total=False):
    form: str
    unit: str
    at_least: float
    above: float
    at_most: float
    below: float
    length: int | Callable[[Any], int]
    keeps_sign: bool
    fit: Fitting | Callable[[Any], Fitting]
    step: Callable[[Any, float], Any]
    is_noise: bool
    is_pace: bool
    most_fall: float
    most_rise: float
    start: Any
    off: Any
    summary: str


def number(*, default: Any = dataclasses.MISSING, **options: Unpack[Options]) -> Any:
    """Declares a field that holds numbers. They are leaves of the model, so a change does not recompile.

    Args:
        default: With None, the field is optional.
        form: "one" number, a "list", a "matrix", or one "by_axis", "by_column" or "by_state".
        unit: Such as "m" or "per second". A sensor's files may write "rad" in degrees.
        at_least, above, at_most, below: Its range. `tune` moves it as a logarithm if the range has a lower end,
            and as log-odds if it has both.
        length: A list's, or a function of the owner that gives it.
        keeps_sign: Whether `tune` may only scale it.
        fit: Whether `tune` fits it by "default", when "asked" or "never", or a function of the owner that says.
        step: For a number without a range, `step(owner, period)` is a large change. By default it is half its size.
        is_noise: A likelihood can grow without bound as such a number shrinks, so `tune` puts a floor under it.
        is_pace: Whether it says how often ("per second") or after how long ("s") something about one target changes.
            `tune` makes it no quicker than the scans.
        most_fall, most_rise: The factors by which `tune` may change it. The second holds after `init` has searched.
        start: Its value, or `start(sensor, period)`, when a search adds it or its part to a model.
            A target has about one chance to be detected in `period` seconds.
        off: A value, or `off(owner, sensor)`, at which it or its part has no effect.
        summary: What `init` says of a sensor that has it.

    Returns:
        A dataclass field.
    """
    return _field(Declaration(**options), default)


def positive(*, default: Any = dataclasses.MISSING, **options: Unpack[Options]) -> Any:
    """A `number` above 0. With `at_least=0` it may also be 0."""
    return number(default=default, **(options if "at_least" in options else Options(above=0) | options))


def probability(*, default: Any = dataclasses.MISSING, **options: Unpack[Options]) -> Any:
    """A `number` from 0 to 1. `above=0` and `below=1` leave out the ends."""
    return number(default=default, **(Options(at_least=0, at_most=1) | options))


def setting(form: str, *, default: Any = dataclasses.MISSING, choices: tuple[str, ...] = (), **options: Any) -> Any:
    """Declares a field that belongs to the model's structure, so that a change recompiles.

    Args:
        form: "whole" for a count, "one" for another number, "flag", "text" or "names".
        default: With None, the field is optional.
        choices: The texts that it may hold.
        options: The range of a number, as for `number`.

    Returns:
        A dataclass field.
    """
    return _field(Declaration(role="setting", form=form, choices=choices, **options), default)


def nested(holds: type, *, default: Any = None, functions: bool = False, start: Any = None, summary: str = "") -> Any:
    """Declares a field that holds another piece of a model, such as a `Part`. In a model file it is a table.

    Args:
        holds: Its class. If that has subclasses with a `kind`, the table names one.
        default: None, since such a piece is usually optional.
        functions: Whether a function of the user's may stand in its place.
        start, summary: As for `number`. A `Part` has its own.

    Returns:
        A dataclass field.
    """
    options = {"holds": holds, "functions": functions, "start": start, "summary": summary}
    return _field(Declaration(role="nested", form="table", **options), default)


def _field(declared: Declaration, default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"declared": declared, "static": declared.role == "setting"})


def declarations(owner: Any) -> Mapping[str, Declaration]:
    """Of a class or an object, by field. A subclass that only gives a field another default keeps its declaration."""
    return _declarations(owner if isinstance(owner, type) else type(owner))


@functools.cache
def _declarations(owner: Any) -> Mapping[str, Declaration]:
    found = {}
    for base in reversed(owner.__mro__):
        for name, field in vars(base).get("__dataclass_fields__", {}).items():
            if "declared" in field.metadata:
                found[name] = field.metadata["declared"]
    return found


def default_of(owner: Any, name: str) -> Any:
    return owner.__dataclass_fields__[name].default


def value_of(declared: Any, *arguments: Any) -> Any:
    """An entry of a declaration that is either a value or a function."""
    return declared(*arguments) if callable(declared) else declared
