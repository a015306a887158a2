"""Column headings as people write them: `X (m)`, `Bearing [deg]`, `sensor x`, `time_ms`."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from jaxmember.errors import InputError, suggest


def _spellings(*units: tuple[str, float]) -> dict[str, float]:
    return {spelling: scale for spellings, scale in units for spelling in spellings.split()}


SECONDS = _spellings(
    ("s sec secs second seconds", 1),
    ("ms msec millis milliseconds", 1e-3),
    ("us μs usec microseconds", 1e-6),
    ("ns nsec nanoseconds", 1e-9),
    ("min minutes", 60),
    ("h hr hours", 3600),
    ("day days", 86400),
)
UNCONVERTED = dict.fromkeys(("px", "pixel", "pixels"), "px") | dict.fromkeys(("μm", "um", "micron", "microns"), "μm")
"""Lengths that keep their unit, with its symbol."""
METRES = _spellings(
    (f"m metre metres meter meters {' '.join(UNCONVERTED)}", 1),
    ("km", 1e3),
    ("cm", 1e-2),
    ("mm", 1e-3),
    ("ft feet", 0.3048),
    ("nmi", 1852),
)
METRES_A_SECOND = _spellings(
    ("m/s mps ms-1", 1), ("km/h kph kmh", 1 / 3.6), ("kn kt kts knots", 1852 / 3600), ("ft/s", 0.3048)
)
RADIANS = _spellings(("rad radian radians", 1), ("deg degree degrees °", math.pi / 180), ("mrad", 1e-3))
DEGREES = _spellings(("deg degree degrees ° °n °e wgs84", 1))
HERTZ = _spellings(("hz", 1), ("khz", 1e3))
DATE_NOTES = ("utc", "iso", "iso8601")
_UNITS = {*SECONDS, *METRES, *METRES_A_SECOND, *RADIANS, *DEGREES, *HERTZ, *DATE_NOTES}

FRAMES = ("frame", "frames", "frame_number", "frame_no", "frame_index", "frame_idx")

# Used only where no column has the proper name.
_ALIASES = {
    "time": ("timestamp", "time_stamp", "datetime", "date_time", "t", "time_of_day", *FRAMES),
    "score": ("confidence",),
    "sensor": ("sensor_name", "sensor_id"),
    "track": ("track_id", "target_id", "target", "id", "particle"),
    "x": ("easting",),
    "y": ("northing",),
    "latitude": ("lat",),
    "longitude": ("lon", "lng", "long"),
    "sensor_latitude": ("sensor_lat",),
    "sensor_longitude": ("sensor_lon",),
}
_BRACKETS = re.compile(r"([^(\[]+)[(\[]([^)\]]*)[)\]]")
_SUFFIX = re.compile(r"(.*[^ _/])[ _/]+(.+)")

Renames = Mapping[str, str | None]
"""Our name for a column, to the table's heading for it. None leaves that column unread."""
FindKnown = Callable[[Sequence[str]], Collection[str]]
"""The known columns that some headings name."""


class TableColumn(NamedTuple):
    place: int
    heading: str
    unit: str | None


def fold(text: str) -> str:
    """Without the differences that people do not see: case, spacing and invisible characters."""
    visible = "".join(c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join(visible.casefold().split())


def find_columns(headings: Sequence[str], known: Collection[str], renames: Renames) -> dict[str, list[TableColumn]]:
    """For each known name, the columns that could be it. More than one is the caller's to refuse."""
    found: dict[str, list[TableColumn]] = {}
    for name, wanted in renames.items():
        for place in _places_of(str(wanted), headings) if wanted is not None else ():
            unit = _readings(headings[place])[-1][1]
            found.setdefault(name, []).append(TableColumn(place, headings[place], unit if unit in _UNITS else None))
    taken = {column.place for columns in found.values() for column in columns}
    by_name: dict[str, list[TableColumn]] = {}
    for place, heading in enumerate(headings):
        for name, unit in _readings(heading) if place not in taken else ():
            by_name.setdefault(name, []).append(TableColumn(place, heading, unit))
    for name in known:
        for spelling in (name, *_ALIASES.get(name, ())) if name not in renames else ():
            if _plain(fold(spelling)) in by_name:
                rivals = by_name[_plain(fold(spelling))]
                # Beside x, the column x_min is not x in minutes.
                found[name] = [one for one in rivals if name == "time" or one.unit not in SECONDS] or rivals
                break
    if "date" in found and "time" in found and "time" not in renames and counts_frames(found["time"][0].heading):
        del found["time"]  # the date column holds the times
    return found


def counts_frames(heading: str) -> bool:
    name, unit = _readings(heading)[-1]
    return (unit or name) in FRAMES


def is_unit(text: str) -> bool:
    return text in _UNITS or text in FRAMES


def check_renames(renames: Renames, known: Collection[str]) -> None:
    for name, heading in renames.items():
        if name not in known and heading is not None:
            advice = f"Write it as {heading}={name}." if heading in known else suggest(str(name), known)
            raise InputError(f"columns (--column) names '{name}', which jaxmember does not read. {advice}")


def bare_name(heading: str) -> str:
    """Without its unit, in lower case and with underscores."""
    return _readings(heading)[-1][0]


def has_unknown_unit(heading: str) -> bool:
    return _readings(heading)[-1][1] not in (None, *_UNITS)


def _places_of(wanted: str, headings: Sequence[str]) -> list[int]:
    """The headings that are the wanted one or, failing that, are it with a unit."""
    exact = [place for place, heading in enumerate(headings) if fold(heading) == fold(wanted)]
    return exact or [
        place for place, heading in enumerate(headings) if _readings(heading)[-1][0] == _plain(fold(wanted))
    ]


def _readings(heading: str) -> list[tuple[str, str | None]]:
    """The heading as a name alone and, if it may end in a unit, as a name and that unit."""
    text = fold(heading)[:200]
    readings: list[tuple[str, str | None]] = [(_plain(text), None)]
    if match := _BRACKETS.fullmatch(text):
        readings.append((_plain(match[1]), match[2].replace(" ", "") or None))
    elif (match := _SUFFIX.fullmatch(text)) and match[2] in _UNITS:
        readings.append((_plain(match[1]), match[2]))
    return readings


def _plain(text: str) -> str:
    return re.sub(r"[\s_.-]+", "_", text.strip(" :*'\""))
