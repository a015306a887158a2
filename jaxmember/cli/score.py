from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.errors import counted

if TYPE_CHECKING:
    from pandas import DataFrame

Metric = Annotated[str | None, typer.Option(metavar="NAME", help="ospa (the default) or gospa.")]
Cutoff = Annotated[float | None, typer.Option(metavar="C", help="The largest error; 100 by default.")]
Order = Annotated[float | None, typer.Option(metavar="P", help="The power of the errors; 1 by default.")]


def score(
    tracks: Annotated[Path, typer.Argument(help="A tracks file.")],
    truth: Annotated[Path, typer.Argument(help="A truth file, or an Autoferry groundTruth.json.")],
    metric: Metric = None,
    cutoff: Cutoff = None,
    order: Order = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    model_file: Annotated[
        Path | None, typer.Option("--model", metavar="MODEL", help="Its crs places truth given in degrees.")
    ] = None,
    columns: options.Columns = None,
    time_unit: options.TimeUnit = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
) -> None:
    """Score tracks against truth, on position.

    Autoferry truth has its own defaults: GOSPA with cutoff 20 and order 2, at the lidar's scans.
    --column, --encoding and --decimal describe the truth.
    """
    crs = jm.load_model(model_file).crs if model_file else None
    found = jm.read_tracks(tracks, time_unit=time_unit, crs=crs)
    real = jm.read_tracks(truth, crs=crs, **options.reading_options(columns, time_unit, encoding, decimal))
    result = score_with_defaults(found, real, truth, metric, cutoff, order)
    if result.identity is None:
        options.report("There are no identity metrics, as a table has no track column (--column track=HEADING).")
    print(json.dumps(result.to_dict()) if as_json else describe(result))


def score_with_defaults(
    tracks: DataFrame, truth: DataFrame, truth_file: Path, metric: str | None, cutoff: float | None, order: float | None
) -> jm.Score:
    from jaxmember.io.formats import autoferry

    times = autoferry.scoring_times(truth_file) if autoferry.is_truth(truth_file) else None
    metric, cutoff, order = usual_settings(truth_file, metric, cutoff, order)
    return jm.score(tracks, truth, metric, cutoff=cutoff, order=order, times=times)


def usual_settings(
    truth_file: Path | None, metric: str | None, cutoff: float | None, order: float | None
) -> tuple[str, float, float]:
    """Those that were given, and for the others what is usual with such a truth."""
    from jaxmember.io.formats import autoferry

    usual = (
        ("gospa", *autoferry.GOSPA_SETTINGS) if truth_file and autoferry.is_truth(truth_file) else ("ospa", 100.0, 1.0)
    )
    return metric or usual[0], usual[1] if cutoff is None else cutoff, usual[2] if order is None else order


def describe(result: jm.Score) -> str:
    figures = result.to_dict()
    settings = f"cutoff {result.cutoff:g}, order {result.order:g}, {counted(figures['times'], 'time')}"
    lines = [f"{result.metric.upper()} {result.value:.3f} ({settings})"]
    if result.metric == "gospa":
        parts = ", ".join(f"{part} {figures[part]:.3f}" for part in ("localisation", "missed", "false"))
        lines.append(f"parts of GOSPA^{result.order:g}: {parts}")
    if result.identity:
        lines.append(
            ", ".join(f"{name.replace('_', ' ')} {value:.4g}" for name, value in result.identity._asdict().items())
        )
    return "\n".join(lines)
