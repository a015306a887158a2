from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.cli.score import Cutoff, Metric, Order, score_with_defaults
from jaxmember.errors import InputError, suggest

_RUN_KINDS = ("tracks", "cardinality", "error", "animation")
_SWEEP_KINDS = ("boxes", "means", "heat-map", "over-time")


@options.reads_tables
def plot(
    source: Annotated[Path, typer.Argument(metavar="TRACKS", help="A tracks file, or a sweep's folder.")],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="The picture (.png, .pdf or .svg) or animation (.gif, .html or .mp4) to write."
        ),
    ],
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="Draw tracks, cardinality, error or animation; for a sweep, boxes, means, heat-map or over-time.",
        ),
    ] = None,
    model_file: Annotated[
        Path | None, typer.Option("--model", metavar="MODEL", help="Also draw this model's sensors.")
    ] = None,
    detections: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Also draw this log's detections, which needs --model. Repeatable."),
    ] = None,
    shade: Annotated[
        str | None, typer.Option("--map", metavar="KIND[=SENSOR]", help="Shade a sensor's clutter or birth map.")
    ] = None,
    truth_file: Annotated[
        Path | None,
        typer.Option("--truth", metavar="TRUTH", help="The truth to draw, or to score against with --kind error."),
    ] = None,
    truth_columns: options.TruthColumns = None,
    metric: Metric = None,
    cutoff: Cutoff = None,
    order: Order = None,
    **reading: Any,
) -> None:
    """Draw tracks or a sweep.

    --metric, --cutoff and --order are those of `score`. --column, --encoding, --decimal and --sheet
    describe the detections.
    """
    from jaxmember.io.tracks import read_tracks_as
    from jaxmember.plotting.animation import check_film_name
    from jaxmember.plotting.figures import check_picture_name, save_figure

    subject, kinds = ("a sweep", _SWEEP_KINDS) if source.is_dir() else ("tracks", _RUN_KINDS)
    kind = kind or ("animation" if out.suffix.lower() in (".gif", ".html", ".mp4") else kinds[0])
    if kind not in kinds:
        raise InputError(f"--kind cannot be '{kind}' for {subject}. {suggest(kind, kinds)}")
    if shade and (kind != "tracks" or model_file is None):
        raise InputError("--map needs --model, and is drawn only beneath --kind tracks.")
    (check_film_name if kind == "animation" else check_picture_name)(out)
    options.check_outputs([out], [source, model_file, *options.log_paths(detections or ()), truth_file])
    if source.is_dir():
        if cutoff is not None or order is not None:
            raise InputError("A sweep's runs are scored already. Give --cutoff and --order to `sweep`.")
        others = {"--model": model_file, "--detections": detections or None, "--truth": truth_file}
        options.no_effect(others, "a sweep is drawn from its folder alone")
        save_figure(_draw_sweep(jm.load_sweep(source), kind, metric or "ospa"), out)
        return

    model = jm.load_model(model_file) if model_file else None
    crs = model.crs if model else None
    if kind != "error":
        options.no_effect({"--metric": metric, "--cutoff": cutoff, "--order": order}, "only --kind error scores")
    if kind in ("cardinality", "error"):
        others = {"--model": None if crs else model_file, "--detections": detections or None}
        options.no_effect(others, f"--kind {kind} draws no scene")
    tracks = read_tracks_as("result", source, crs, options.for_other_tables(reading))
    truth = options.read_truth(truth_file, truth_columns, model, reading, whole=kind == "error") if truth_file else None
    scene: dict[str, Any] = {"model": model, "truth": truth}
    if detections:
        if model is None:
            raise InputError("--detections needs --model, which says what the sensors measure.")
        scene["scans"] = jm.read_detections(options.log_files(detections), model, **reading)
    if kind == "animation":
        jm.animate(tracks, **scene).save(out)
    elif kind == "tracks":
        axes = jm.plot_tracks(tracks, **scene)
        if shade and model:
            which, _, sensor = shade.partition("=")
            jm.plot_map(model, which, sensor=sensor or None, scans=scene.get("scans"), axes=axes)
        save_figure(axes, out)
    elif kind == "cardinality":
        save_figure(jm.plot_cardinality(tracks, truth), out)
    elif truth is None or truth_file is None:
        raise InputError("--kind error needs --truth.")
    else:
        save_figure(jm.plot_error(score_with_defaults(tracks, truth, truth_file, metric, cutoff, order)), out)


def _draw_sweep(sweep: jm.Sweep, kind: str, metric: str) -> Any:
    *paths, _ = sweep.varied
    if kind == "over-time":
        return jm.plot_over_time(sweep, metric)
    if kind == "boxes":
        return jm.plot_boxes(sweep.runs, paths or "filter", metric=metric)
    axes = [name for name in sweep.varied if sweep.runs[name].nunique() > 1]
    if kind == "means":
        return jm.plot_means(sweep, axes[0] if axes else "filter", metric=metric)
    if len(axes) != 2:
        raise InputError(f"A heat map needs two things that vary, the filter included. This sweep has {len(axes)}.")
    return jm.plot_heat_map(sweep.runs, axes[0], axes[1], metric=metric)
