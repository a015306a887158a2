"""Which marks a log holds, with numbers that only let it be read."""

from __future__ import annotations

import dataclasses
import re
from collections import ChainMap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmember.errors import InputError, warn
from jaxmember.io.formats.mot import BOX_SIZES
from jaxmember.io.logs.attribute_columns import NO_CLASS, class_indices, plain_class, texts_of
from jaxmember.io.tables.table import Table, listed
from jaxmember.models.parts.appearance import MAX_LENGTH, Appearance
from jaxmember.models.parts.classes import Classes
from jaxmember.models.parts.identity import Identity
from jaxmember.models.parts.scores import Scores
from jaxmember.models.parts.sizes import Sizes

Detected = Sequence[tuple[Table, Bool[np.ndarray, " rows"]]]
"""One sensor's detections in each table."""

_MAX_CLASSES = 32


class Wanted(NamedTuple):
    """The marks that the user asked for."""

    sizes: tuple[str, ...] = ()
    appearance: str | None = None

    def known_to(self, table: Table) -> Table:
        """With the columns of the appearance among those that are read."""
        own = [one for one in table.other_columns if self.appearance and one.heading.startswith(self.appearance)]
        return dataclasses.replace(table, columns={**table.columns, **{one.heading: one for one in own}})

    def found_in(self, sensors: Sequence[Detected], tables: Sequence[Table]) -> list[dict[str, Any]]:
        """For each sensor, the parts whose columns it fills, by field."""
        for name in self.sizes:
            if not any(name in table for table in tables):
                tables[0].refuse_missing(name, " to use as a mark")
        boxes = BOX_SIZES if any(table.derived for table in tables) else ()
        sizes = None
        if names := tuple(dict.fromkeys((*boxes, *self.sizes))):
            sizes = Sizes(names=names, typical=1.0, error_growth=0.5 if boxes else None)
        offered: dict[str, Any] = {"sizes": sizes, "appearance": self._appearance(tables)}
        found = [{k: part for k, part in offered.items() if part and _fills(own, part.columns)} for own in sensors]
        for field in (field for field, part in offered.items() if part and not any(field in own for own in found)):
            warn(f"No sensor has numbers in all the columns of its {field}, so the model leaves that out.")
        longest = list(map(_longest_name, sensors))
        identity = Identity(max_length=min(max(Identity.max_length, *longest), 255))
        for parts, own, classes, length in zip(found, sensors, _classes(sensors), longest, strict=True):
            parts |= {"scores": _scores(own), "classes": classes} | ({"identity": identity} if length else {})
        return found

    def _appearance(self, tables: Sequence[Table]) -> Appearance | None:
        if (prefix := self.appearance) is None:
            return None
        read = {name for table in tables for name, one in table.columns.items() if name == one.heading}
        suffixes = sorted((name.removeprefix(prefix) for name in read if name.startswith(prefix)), key=_naturally)
        if not (prefix and 2 <= len(suffixes) <= MAX_LENGTH):
            raise InputError(
                f"An appearance needs 2 to {MAX_LENGTH} columns with a common prefix, and {tables[0].name} has "
                f"{len(suffixes)} that start with '{prefix}'. Its headings are {listed(tables[0].headings)}."
            )
        is_plain = suffixes == list(map(str, range(len(suffixes))))
        return Appearance(prefix=prefix, length=len(suffixes), suffixes=None if is_plain else tuple(suffixes))


def _scores(own: Detected) -> Scores | None:
    """With the scores' range and histograms that say nothing, if every detection has a score and they vary."""
    if not own or not all("score" in table for table, _ in own):
        return None
    scores = np.concatenate([table.parse(table.raw("score"))[rows] for table, rows in own])
    if not np.isfinite(scores).all() or not np.ptp(scores):
        return None
    return Scores(range=(scores.min(), scores.max()), target=(0.5, 0.5), clutter=(0.5, 0.5))


def _classes(sensors: Sequence[Detected]) -> list[Classes | None]:
    """One list of names, for the sensors whose every detection has a class and whose classes vary."""
    seen = []
    for own in sensors:
        complete = all("class" in table for table, _ in own)
        labels = {label for table, rows in own if complete for label in pd.unique(table.labels("class")[rows])}
        spellings = {plain_class(label): label.removesuffix(".0") for label in sorted(labels)}
        blank = NO_CLASS in class_indices(np.array(list(labels), object), ())
        seen.append(spellings if len(spellings) > 1 and not blank else {})
    names = tuple(sorted(dict(ChainMap(*seen)).values()))
    return [Classes(names=names, confusion=0.1) if one and len(names) <= _MAX_CLASSES else None for one in seen]


def _fills(own: Detected, columns: Sequence[str]) -> bool:
    if not all(name in table for table, _ in own for name in columns):
        return False
    return any(not np.isnan(table.numbers(name)[rows]).all() for table, rows in own for name in columns)


def _longest_name(own: Detected) -> int:
    if not all("identity" in table for table, _ in own):
        return 0
    names = {name for table, rows in own for name in texts_of(table.labels("identity")[rows])}
    return max((len(name.encode(errors="replace")) for name in names), default=0)


def _naturally(text: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", text))]
