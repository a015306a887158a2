from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.errors import InputError, counted

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxmember.io.tables.reading import Reading

Metric = Annotated[str | None, typer.Option(metavar="NAME", help="The metric: ospa (the default) or gospa.")]
Cutoff = Annotated[float | None, typer.Option(metavar="C", help="Errors are capped at this distance; 100 by default.")]
Order = Annotated[float | None, typer.Option(metavar="P", help="Errors are raised to this power; 1 by default.")]


@options.reads_tables
def score(
    tracks: Annotated[Path, typer.Argument(help="A tracks file.")],
    truth: Annotated[Path, typer.Argument(help="A truth file, or an Autoferry groundTruth.json.")],
    metric: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="ospa (the default), gospa, ospa2, tgospa, hota, idf1 or mota."),
    ] = None,
    cutoff: Cutoff = None,
    order: Order = None,
    switch_cost: Annotated[
        float | None, typer.Option(metavar="GAMMA", help="The cost of a track switch in tgospa; the cutoff by default.")
    ] = None,
    window: Annotated[
        int | None, typer.Option(metavar="N", help="Score OSPA(2) at each time, over the last N times.")
    ] = None,
    times: Annotated[
        str | None, typer.Option(metavar="truth", help="Score only at the truth's times. Use it for sparse truth.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    model_file: Annotated[
        Path | None,
        typer.Option("--model", metavar="MODEL", help="The model whose crs converts latitude and longitude to metres."),
    ] = None,
    **reading: Any,
) -> None:
    """Score tracks against truth, on position.

    Autoferry truth has its own defaults: GOSPA with cutoff 20 and order 2, at the lidar's scans.
    --column, --encoding, --decimal and --sheet describe the truth.
    """
    from jaxmember.io.tracks import read_tracks_as

    if times not in (None, "truth"):
        raise InputError(f"--times can only be 'truth', not '{times}'. Without it, every time of either table counts.")
    crs = jm.load_model(model_file).crs if model_file else None
    options.no_effect({"--model": model_file if crs is None else None}, "the model has no crs")
    found = read_tracks_as("result", tracks, crs, options.for_other_tables(reading))
    real = read_tracks_as("whole truth", truth, crs, cast("Reading", reading))
    result = score_with_defaults(
        found, real, truth, metric, cutoff, order, switch_cost=switch_cost, window=window, times=times
    )
    if result.identity is None:
        options.report("There are no identity metrics, as a table has no track column (--column track=HEADING).")
    print(json.dumps(result.to_dict()) if as_json else describe(result))


def score_with_defaults(
    tracks: DataFrame,
    truth: DataFrame,
    truth_file: Path,
    metric: str | None,
    cutoff: float | None,
    order: float | None,
    **more: Any,
) -> jm.Score:
    from jaxmember.io.formats import autoferry

    if more.get("times") is None and autoferry.is_truth(truth_file):
        more["times"] = autoferry.scoring_times(truth_file)
    metric, cutoff, order = usual_settings(truth_file, metric, cutoff, order)
    return jm.score(tracks, truth, metric, cutoff=cutoff, order=order, **more)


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
    settings = f"cutoff {result.cutoff:g}, order {result.order:g}"
    if result.trajectory:
        settings += f", switch cost {result.trajectory.switch_cost:g}"
    if result.metric in ("hota", "idf1", "mota"):
        by_overlap = "overlap" in (figures.get("similarity"), figures.get("matched_by"))
        settings = "by the overlap of boxes" if by_overlap else f"cutoff {result.cutoff:g}"
    lines = [f"{result.metric.upper()} {result.value:.3f} ({settings}, {counted(figures['times'], 'time')})"]
    if result.metric in ("gospa", "tgospa"):
        prefix, more = ("tgospa_", ["switches"]) if result.trajectory else ("", [])
        parts = ", ".join(f"{part} {figures[prefix + part]:.3f}" for part in ["localisation", "missed", "false", *more])
        lines.append(f"parts of {result.metric.upper()}^{result.order:g}: {parts}")
    if result.window:
        lines.append(f"mean ospa2 over windows of {counted(result.window, 'time')} {result.ospa2:.4g}")
    if result.hota:
        kinds = "detection", "association", "localisation"
        lines.append(", ".join(f"{kind} accuracy {figures[f'{kind}_accuracy']:.3f}" for kind in kinds))
    if result.identity and result.accuracy:
        switches, fragmentations, ospa2 = result.identity
        idf1, mota, misses, false_positives, matched_by = result.accuracy
        lines.append(f"id switches {switches}, fragmentations {fragmentations}, ospa2 {ospa2:.4g}")
        lines.append(
            f"IDF1 {idf1:.3f}, MOTA {mota:.3f}, misses {misses}, false positives {false_positives} (by {matched_by})"
        )
    return "\n".join(lines)
