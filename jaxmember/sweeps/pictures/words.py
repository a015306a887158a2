"""A sweep's columns in words with units, for the axes of its pictures."""

from __future__ import annotations

import pandas as pd

from jaxmember.metrics.sets import OSPA_PARTS
from jaxmember.plotting.figures import plain

_GOSPA_PARTS = {"localisation": "localisation cost", "missed": "missed-target cost", "false": "false-track cost"}
_NAMES = {
    "ospa": "OSPA",
    "gospa": "GOSPA",
    "ospa2": "OSPA(2)",
    "ospa_localisation": "localisation part of OSPA",
    "ospa_cardinality": "cardinality part of OSPA",
    "idf1": "IDF1",
    "seconds_per_scan": "seconds per scan",
    "sensors": "number of sensors",
    "tracks": "number of tracks",
    "targets": "number of targets",
    **_GOSPA_PARTS,
}
_PHRASES = {
    "std": "standard deviation",
    "max": "maximum",
    "min": "minimum",
    "vx": "x velocity",
    "vy": "y velocity",
    "vz": "z velocity",
}
_POWERS = {1: "m", 2: "m²", 3: "m³"}


def in_words(column: str) -> str:
    """`sensor.radar.noise_std.bearing` becomes "bearing noise standard deviation of radar"."""
    head, _, rest = column.partition(".")
    if head in ("simulated", "assumed") and rest:
        return f"{head} {in_words(rest)}"
    steps, owner = column.split("."), ""
    if head in ("sensor", "birth") and rest:
        _, name, *steps = steps
        if not steps:
            return f"{head} {name}".removesuffix(" *")
        if name == "*":
            steps += ["birth"] * (head == "birth")
        else:
            owner = f" of {name}" if head == "sensor" else f" of birth {name}"
    elif head in ("motion", "filter") and rest:
        steps = steps[1:]
    words = [word for step in reversed(steps) if step not in ("*", "parameters") for word in step.split("_")]
    return _NAMES.get(column) or " ".join(_PHRASES.get(word, word) for word in words) + owner


def unit_of(table: pd.DataFrame, column: str) -> str:
    """A sweep leaves in `attrs` the units that depend on its model and its order. A table from a file lacks them."""
    if column in _GOSPA_PARTS and (order := table.attrs.get("order")):
        return _POWERS.get(order, f"m^{order:g}")
    is_distance = column in ("ospa", "gospa", "ospa2", *OSPA_PARTS)
    return "m" if is_distance else table.attrs.get("units", {}).get(column, "")


def axis_label(table: pd.DataFrame, *columns: str) -> str:
    units = {column: unit_of(table, column) for column in columns}
    return plain(", ".join(in_words(column) + (f" ({unit})" if unit else "") for column, unit in units.items()))


def value_label(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else plain(value)
