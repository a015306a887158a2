"""Naming the columns of a log that were not read."""

from __future__ import annotations

import difflib
import logging
import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxmember.errors import warn
from jaxmember.io.tables.headers import TableColumn, bare_name, fold
from jaxmember.io.tables.table import Table, listed

NOTES = logging.getLogger("jaxmember.notes")
"""For what is worth one line but no warning. The command line shows it."""

_CARRIER = r"(?:sensor|platform|ego|own_?ship|own|vehicle|robot|radar|lidar|camera)_"
_SPREAD = r"(?:sigma|std|stdev|stddev|sd|var|variance|cov|err|error|accuracy|uncertainty)"
_MEASURED = r"(x|y|z|range|bearing|elevation|doppler)"
# Headings that would change the tracks, and our name for each.
_TELLING = {
    rf"(?:{_CARRIER})?(?:true_)?(?:heading|yaw|hdg)": "sensor_heading",
    rf"(?:{_CARRIER})?(pitch|roll)": r"sensor_\1",
    rf"{_CARRIER}(?:pos_|position_)?([xyz])": r"sensor_\1",
    rf"{_CARRIER}(?:v|vel_|velocity_)([xyz])": r"sensor_v\1",
    rf"{_CARRIER}lat(?:itude)?": "sensor_latitude",
    rf"{_CARRIER}(?:lon|lng|long|longitude)": "sensor_longitude",
    rf"{_CARRIER}(?:alt|altitude|height)": "sensor_z",
    r"(?:v|vel_|velocity_)([xyz])": r"v\1",
    rf"{_SPREAD}_?{_MEASURED}": r"\1_std",
    rf"{_MEASURED}_?{_SPREAD}": r"\1_std",
    r"range_?rate|radial_(?:velocity|speed)|v_?r": "doppler",
    r"azimuth|azi?": "bearing",
    r"elev|el": "elevation",
    r"altitude|alt": "z",
}


def name_unread(tables: Sequence[Table], known: Collection[str], numbers_matter: bool = False) -> None:
    """One warning for the columns that look as if they matter, and one note for the others.

    `numbers_matter` is for a log without a model, where any column of numbers might be a measurement.
    """
    loud: dict[str, str] = {}
    quiet: dict[str, None] = {}
    for table in tables:
        for column in _filled_columns(table):
            heading, meant = column.heading, _meant(column.heading, known)
            if heading in table.derived or _is_silenced(table, heading, meant):
                continue
            if meant and meant in known and meant not in table:
                loud[heading] = f"If it is {meant}, use --column {meant}={_quoted(heading)}{_also(meant)}."
            elif f"sensor_{meant}" in known and meant not in known:
                loud[heading] = f"If '{heading}' is the sensor's own, use --column sensor_{meant}={_quoted(heading)}."
            elif numbers_matter and _has_numbers(table, column):
                loud[heading] = "If one is a measurement, name it, as in --column bearing=HEADING."
            else:
                quiet[heading] = None
    name = ", ".join(table.name for table in tables)
    if loud:
        advice = " ".join(list(dict.fromkeys(loud.values()))[:6])
        silence = f"--column {_quoted(next(iter(loud)))}= leaves one unread without this warning."
        warn(f"{name}: columns not read: {listed(list(loud))}. {advice} {silence}")
    if quiet:
        NOTES.info("%s: columns not read: %s. --column NAME=HEADING maps one.", name, listed(list(quiet)))


def unread_as(table: Table, name: str) -> str | None:
    """The heading of a column that seems to hold this, and that the user has not set aside."""
    headings = (heading for heading in unread_numbers(table) if _meant(heading, ()) == name)
    return next((heading for heading in headings if not _is_silenced(table, heading, name)), None)


def _is_silenced(table: Table, heading: str, meant: str | None) -> bool:
    silenced = {fold(str(name)) for name, given in (table.reading.get("columns") or {}).items() if not given}
    return bool(silenced & {fold(heading), bare_name(heading), meant})


def unread_numbers(table: Table) -> list[str]:
    return [column.heading for column in table.other_columns if _has_numbers(table, column)]


def _filled_columns(table: Table) -> list[TableColumn]:
    def is_blank(column: TableColumn) -> bool:
        cells = table.data[column.place]
        return bool(np.isnan(table.parse(cells[:100])).all() and np.isnan(table.parse(cells)).all())

    return [column for column in table.other_columns if column.heading and not is_blank(column)]


def _has_numbers(table: Table, column: TableColumn) -> bool:
    return bool(np.isfinite(table.parse(table.data[column.place][:1000])).any())


def _meant(heading: str, known: Collection[str]) -> str | None:
    """Our name for what a column seems to hold, if that matters to the tracks."""
    name = bare_name(heading)
    for pattern, ours in _TELLING.items():
        if match := re.fullmatch(pattern, name):
            return match.expand(ours)
    poses = [column for column in known if column.startswith("sensor_")]
    near = [column for column in poses if name.startswith(f"{column}_")]
    return next(iter(near or difflib.get_close_matches(name, poses, n=1, cutoff=0.9)), None)


def _also(meant: str) -> str:
    return ", and list that in the sensor's noise_columns" if meant.endswith("_std") else ""


def _quoted(heading: str) -> str:
    return heading if re.fullmatch(r"[\w.]+", heading) else repr(heading[:50])
