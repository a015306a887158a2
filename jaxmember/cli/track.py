from __future__ import annotations

import logging
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.errors import counted

_SHORT_LOG = 5e7
"""Numbers that the steps work through. Up to here, optimising the filter would take far longer than it saves."""


@options.reads_tables
def track(
    detections: options.Logs,
    model_file: options.ModelFile,
    out: Annotated[Path, typer.Option(metavar="TRACKS", help="Where to write the tracks. The suffix sets the format.")],
    filter_name: options.FilterName = None,
    density: options.DensityName = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw the tracks: .png, .pdf or .svg.")] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Refine each track with its later detections.")] = False,
    trajectories: Annotated[
        bool,
        typer.Option("--trajectories", help="Revise births, deaths, gaps, associations and states by the whole log."),
    ] = False,
    every: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Write the tracks at this interval, and not at the scans.")
    ] = None,
    assignments: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the log's rows, each with the track that made it.")
    ] = None,
    shifts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write each scan's shift, if the model has motion.shared.")
    ] = None,
    seed: options.Seed = 0,
    adapt: options.Adapt = None,
    adapted: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Also write the estimates of --adapt, as a table or a picture. Repeatable."),
    ] = None,
    **reading: Any,
) -> None:
    """Turn a log of detections into tracks.

    With --mot, they are written in the MOTChallenge format too.
    """
    from jaxmember.compilation import hurried
    from jaxmember.io.formats.maps import refuse_without_crs
    from jaxmember.io.tables.table_writer import check_table_name, is_map
    from jaxmember.progress import announce
    from jaxmember.tracking.running.capacity import choose_filter

    paths = options.log_paths(detections)
    options.check_outputs([out, plot, assignments, shifts, *(adapted or ())], [*paths, model_file])
    if adapt and trajectories:
        raise jm.InputError("--trajectories revises the log with fixed numbers. Drop --adapt, or use --smooth.")
    if adapted and not adapt:
        raise jm.InputError("--adapted writes the estimates of --adapt. Name a number, as in --adapt birth.1.rate.")
    if reading["mot"] and len(paths) > 1:
        raise jm.InputError("--mot writes tracks with the sizes of one file's boxes. Give one file, or drop --mot.")
    if reading["mot"] and is_map(out):
        raise jm.InputError(f"--mot writes boxes in pixels, and no map. End the name of {out} in .txt, or drop --mot.")
    if reading["mot"] and out.suffix.lower() in (".parquet", ".xlsx", ".json", ".jsonl", ".ndjson", ".tsv"):
        options.no_effect({f"The ending {out.suffix}": True}, "--mot writes MOTChallenge text")
    if every is not None:
        from jaxmember.tracking.logs.resampling import check_every

        check_every(every)
        if reading["mot"]:
            raise jm.InputError("--mot writes tracks frame by frame. Drop --every, or --mot.")
    if plot:
        from jaxmember.plotting.figures import check_picture_name, save_figure

        check_picture_name(plot)
    if assignments:  # they carry the user's own columns, so none goes unused
        check_table_name(assignments)
        logging.getLogger("jaxmember.notes").setLevel(logging.WARNING)
    model = jm.load_model(model_file)
    if is_map(out) and model.crs is None:
        raise refuse_without_crs(out)
    if shifts:
        check_table_name(shifts)
    if shifts and not model.motion.shared:
        raise jm.InputError(f"--shifts needs a shared motion. Add a table [motion.shared] to {model_file}.")
    announce("reading the log")
    scans = jm.read_detections(options.log_files(detections), model, **reading)
    chosen = choose_filter(model, scans, filter_name, density)
    options.no_effect({"--seed": seed != 0 and not chosen.density.needs_key}, "only particles are drawn at random")
    options.no_effect({"--smooth": smooth and trajectories}, "trajectories are smoothed already")
    with hurried(_is_short(chosen, model, scans)):
        if trajectories:
            tracks = jm.trajectories(model, scans, filter_name, density=density, seed=seed, progress=True)
        else:
            assigns = assignments is not None
            tracks = jm.track(
                model, scans, filter_name, density=density, seed=seed, progress=True, assignments=assigns, adapt=adapt
            )
    announce("writing the tracks")
    if assignments:
        jm.write_tracks(jm.assignments_table(options.log_files(detections), model, tracks, **reading), assignments)
    if shifts:
        jm.write_tracks(tracks.shifts_table(), shifts)
    if smooth and not trajectories:
        tracks = jm.smooth(model, tracks)
    table = (tracks if every is None else jm.tracks_at(model, tracks, every=every)).to_dataframe()
    if reading["mot"]:
        boxes = {name: reading[name] for name in ("frame_rate", "min_confidence", "skip_bad_rows")}
        with warnings.catch_warnings(action="ignore", category=jm.TrackingWarning):  # the boxes are read a second time
            jm.write_mot(table, out, paths[0], **boxes)
    else:
        jm.write_tracks(table, out)
    if plot:
        save_figure(jm.plot_tracks(tracks, model=model, scans=scans), plot)
    for path in adapted or ():
        _write_adapted(tracks, path)
    options.report(f"{counted(table['track'].nunique(), 'track')} over {counted(len(scans), 'scan')}, written to {out}")


def _write_adapted(tracks: jm.Tracks, path: Path) -> None:
    import pandas as pd

    from jaxmember.plotting.figures import save_figure

    if path.suffix.lower() in (".png", ".pdf", ".svg"):
        save_figure(jm.plot_adapted(tracks), path)
    else:
        jm.write_tracks(pd.DataFrame({"time": tracks.times} | (tracks.adapted or {})), path)


def _is_short(chosen: jm.Filter, model: jm.Model, scans: jm.Scans) -> bool:
    from jaxmember.tracking.running.memory import work_of

    return work_of(chosen, model, [scans]) <= _SHORT_LOG
