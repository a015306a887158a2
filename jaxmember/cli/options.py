"""The arguments that several commands share: their flags, and the files and settings that they name."""

from __future__ import annotations

import contextlib
import functools
import inspect
import logging
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import jaxmember as jm
from jaxmember.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxmember.io.tables.reading import Reading

ModelFile = Annotated[Path, typer.Option("--model", metavar="MODEL", help="The model file (TOML).")]
FilterName = Annotated[
    str | None,
    typer.Option(
        "--filter",
        metavar="KIND",
        help="The filter: ms-member-bp (the default), pmbm, ms-member, ms-cphd, ms-tcphd, ic-cbmember, ic-phd, "
        "ic-cphd, glmb or gnn.",
    ),
]
DensityName = Annotated[
    str | None,
    typer.Option(
        "--density",
        metavar="KIND",
        help="The density of each track: unscented (the default), gaussian, mixture or particle.",
    ),
]
Adapt = Annotated[
    list[str] | None,
    typer.Option(metavar="PATH", help="Estimate this number scan by scan, as in sensor.*.clutter_rate. Repeatable."),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same random numbers.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="OURS=THEIRS", help="Map a column to your heading, as in time=Stamp. Repeatable."),
]
TruthColumns = Annotated[
    list[str] | None,
    typer.Option("--truth-column", metavar="OURS=THEIRS", help="The truth's heading for a column. Repeatable."),
]
TimeUnit = Annotated[
    str | None, typer.Option(metavar="UNIT", help="The unit of numeric times: s, ms, us, ns, min, h or days.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The text's encoding if it is not Unicode, such as cp1252.")
]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark, '.' or ',', if it is ambiguous.")]


Logs = Annotated[
    list[Path], typer.Argument(help="A log, or its files: one for each sensor, as radar.csv or radar=FILE.")
]

_APPLIES_TO = {
    "columns": "a log with headings. For a truth, see --truth-column",
    "time_unit": "times that are plain numbers",
    "encoding": "a log that is a text file",
    "decimal": "a log whose numbers are text",
    "time_zone": "dates and times of day",
    "day_first": "dates",
    "sheet": "a log that is a workbook or a MATLAB file",
    "skip_bad_rows": "tables",
    "mot": "a log that is a text file",
    "frame_rate": "MOTChallenge files, and to times from a column named frame (--column time=frame)",
    "min_confidence": "MOTChallenge detections",
}


def reading_options(
    columns: Columns = None,
    time_unit: TimeUnit = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    time_zone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of local times, such as Europe/Oslo or +02:00.")
    ] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How to read dates such as 01/02/2025.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The Excel sheet or MATLAB variable to read.")
    ] = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Leave out faulty rows, and list them.")
    ] = False,
    mot: Annotated[bool, typer.Option("--mot", help="The files are in the MOTChallenge format.")] = False,
    frame_rate: Annotated[
        float | None, typer.Option(metavar="FPS", help="For a frame column or MOTChallenge files; 1 by default.")
    ] = None,
    min_confidence: Annotated[
        float | None, typer.Option(metavar="SCORE", help="Leave out MOTChallenge boxes with a lower score.")
    ] = None,
) -> dict[str, Any]:
    """The options of `read_detections`, from their flags."""
    given = dict(locals())
    renames = {ours: theirs or None for ours, theirs in split_pairs(columns, "--column", "time=Stamp").items()}
    return given | {"columns": renames or None}


def as_flags(reading: Mapping[str, Any]) -> str:
    """The way back, for a command that is suggested as the next: each flag with a space before it."""
    words = [
        word for ours, theirs in (reading["columns"] or {}).items() for word in ("--column", f"{ours}={theirs or ''}")
    ]
    for name, value in reading.items():
        if name == "day_first" and value is False:
            words.append("--month-first")
        elif name != "columns" and value is not None and value is not False:
            words += [f"--{name.replace('_', '-')}", *(() if value is True else [str(value)])]
    return "".join(f" {shlex.quote(word)}" for word in words)


def reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all the flags of `reading_options`, whose result it takes as `**reading`."""
    *own, _ = inspect.signature(command, eval_str=True).parameters.values()
    shared = inspect.signature(reading_options, eval_str=True).parameters

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        from jaxmember.io.tables.reading import recording_use, settings

        reading = reading_options(**{name: arguments.pop(name) for name in shared})
        if not (arguments.get("truth") or arguments.get("truth_file")):
            no_effect({"--truth-column": arguments.get("truth_columns") or None}, "there is no --truth")
        with _showing_notes(), recording_use() as used:
            command(**arguments, **reading)
        for name, value in settings(reading, *reading):
            if (name, value) not in used and (value is not False or name == "day_first"):
                flag = as_flags({"columns": None} | {name: dict([value]) if name == "columns" else value})
                no_effect({flag.strip(): True}, f"it applies only to {_APPLIES_TO[name]}")

    set_parameters(with_flags, [*own, *shared.values()])
    return with_flags


def set_parameters(command: Callable[..., None], parameters: list[inspect.Parameter]) -> None:
    """Typer reads a command's flags from these."""
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}


@contextlib.contextmanager
def _showing_notes() -> Iterator[None]:
    notes, handler = logging.getLogger("jaxmember.notes"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    notes.setLevel(logging.INFO)
    notes.addHandler(handler)
    try:
        yield
    finally:
        notes.removeHandler(handler)


def log_files(arguments: Iterable[Path]) -> list[Path | tuple[str, Path]]:
    """As `read_detections` takes them. `radar=FILE` names a file's sensor, unless a file has that very name."""
    split = [(path, *str(path).partition("=")[::2]) for path in arguments]
    return [(sensor, Path(file)) if file and not path.exists() else path for path, sensor, file in split]


def log_paths(arguments: Iterable[Path]) -> list[Path]:
    return [file[1] if isinstance(file, tuple) else file for file in log_files(arguments)]


def for_other_tables(reading: Mapping[str, Any]) -> Reading:
    """The options that also hold for the tracks and the truth beside a log, which share its clock."""
    shared = "time_unit", "time_zone", "day_first", "frame_rate", "skip_bad_rows"
    return cast("Reading", {name: reading.get(name) for name in shared})


def read_truth(
    path: Path,
    columns: list[str] | None,
    model: jm.Model | None,
    reading: Mapping[str, Any],
    alone: bool = False,
    whole: bool = False,
) -> DataFrame:
    """The `reading` options describe the detections, unless the truth is read `alone`.

    A `whole` gt.txt keeps the boxes that are no targets, which scoring needs.
    """
    from jaxmember.io.tracks import read_tracks_as

    try:
        own = cast("Reading", dict(reading)) if alone else for_other_tables(reading)
        own["columns"] = dict(own.get("columns") or {}) | (reading_options(columns)["columns"] or {}) or None
        return read_tracks_as("whole truth" if whole else "truth", path, model.crs if model else None, own)
    except InputError as error:
        raise InputError(str(error).replace("--column", "--truth-column")) from None


def split_pairs(pairs: list[str] | None, flag: str, example: str) -> dict[str, str]:
    result: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"{flag} {pair} lacks an equals sign. Write it like {flag} {example}.")
        if key.strip() in result:
            raise InputError(f"{flag} names {key} twice.")
        result[key.strip()] = value.strip()
    return result


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Fail before the work starts, and never write over what is being read."""
    from jaxmember.io.atomic import check_writable

    taken = {path.resolve(): "an input" for path in inputs if path and path.is_file()}
    for path in filter(None, outputs):
        if use := taken.get(path.resolve()):
            raise InputError(f"{path} is also {use}, and would be lost. Name another file.")
        check_writable(path)
        taken[path.resolve()] = "another output"


def no_effect(flags: Mapping[str, Any], reason: str) -> None:
    """Warn of those of the flags that were given."""
    for flag, value in flags.items():
        if value is not None and value is not False:
            report(f"warning: {flag} has no effect, since {reason}.")


def report(message: str) -> None:
    print(message, file=sys.stderr)
