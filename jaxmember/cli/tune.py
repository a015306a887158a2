from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.cli.score import usual_settings
from jaxmember.errors import counted

_INTERRUPTED = 130  # what a shell reports for Ctrl-C


class Command(TyperCommand):
    """Also takes `--truth a.csv b.csv`, as a shell's wildcard writes it, if the logs came first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = None
        for word in args:
            if word.startswith("-"):
                flag = word if word in ("--truth", "--fit", "--freeze") and args.count(word) == 1 else None
            elif flag and spread[-1] != flag and not args[0].startswith("-"):
                spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


@options.reads_tables
def tune(
    detections: Annotated[
        list[Path], typer.Argument(help="Logs of the same sensors, or one log's file for each sensor.")
    ],
    model_file: options.ModelFile,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="Where to write the fitted model.")],
    truth: Annotated[
        list[Path] | None, typer.Option("--truth", metavar="TRUTH", help="One for each log, in their order.")
    ] = None,
    truth_columns: options.TruthColumns = None,
    fit: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="Fit only this, as in 'sensor.*.bias' or default. Repeatable."),
    ] = None,
    freeze: Annotated[list[str] | None, typer.Option(metavar="PATH", help="Leave this as it is. Repeatable.")] = None,
    validation: Annotated[
        float, typer.Option(metavar="SHARE", help="Hold out this share of the scans, and stop early on it.")
    ] = 0.0,
    steps: Annotated[int, typer.Option(metavar="N", help="The most gradient steps to take.")] = 500,
    effort: Annotated[
        float | None,
        typer.Option(metavar="UNITS", help="Bounds the search: 1 is about a minute, and the default after init."),
    ] = None,
    learning_rate: Annotated[float, typer.Option(metavar="RATE", help="Scales the longest step.")] = 0.3,
    prior_std: Annotated[float, typer.Option(metavar="STD", help="Lower keeps the fit nearer to its start.")] = 3.0,
    window: Annotated[int, typer.Option(metavar="SCANS", help="Lower takes less memory.")] = 500,
    cutoff: Annotated[float | None, typer.Option(metavar="C", help="With truth: GOSPA's; 100 by default.")] = None,
    order: Annotated[float | None, typer.Option(metavar="P", help="With truth: GOSPA's; 1 by default.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw the fit: .png, .pdf or .svg.")] = None,
    keep_parts: Annotated[bool, typer.Option("--keep-parts", help="Keep even the parts that gain too little.")] = False,
    filter_name: options.FilterName = None,
    density: options.DensityName = None,
    **reading: Any,
) -> None:
    """Learn a model's numbers from logs, with or without truth.

    By default: every clutter rate, detection probability, noise, birth rate and process noise, and the optional
    parts, of which it keeps those that earn their place. Ctrl-C writes the best model so far.
    Autoferry truth has its own defaults: cutoff 20 and order 2.
    """
    from jaxmember.io.detections import read_logs

    paths = options.log_paths(detections)
    options.check_outputs([out, plot], [*paths, model_file, *(truth or ())])
    if plot:
        from jaxmember.plotting.figures import check_picture_name, save_figure

        check_picture_name(plot)
    if len(truth or ()) > len(paths):
        _refuse_counts(len(paths), len(truth or ()))
    model = jm.load_model(model_file)
    logs = read_logs(options.log_files(detections), model, separate=len(truth or ()) == len(paths), **reading)
    if truth and len(truth) != len(logs):
        _refuse_counts(len(logs), len(truth))
    if not truth:
        options.no_effect({"--cutoff": cutoff, "--order": order}, "there is no --truth to score against")
    _, cutoff, order = usual_settings(truth[0] if truth else None, None, cutoff, order)
    result = jm.tune(
        model,
        logs,
        [options.read_truth(path, truth_columns, model, reading) for path in truth] if truth else None,
        fit=fit or "default",
        freeze=freeze or (),
        filter=filter_name,
        density=density,
        cutoff=cutoff,
        order=order,
        prior_std=prior_std,
        validation=validation,
        steps=steps,
        effort=effort,
        learning_rate=learning_rate,
        window=window,
        keep_parts=keep_parts,
        progress=True,
    )
    names = ", ".join(path.name for path in paths)
    jm.save_model(
        result.model, out, {"header": f"{model_file.name}, tuned on {names} {'with' if truth else 'without'} truth."}
    )
    print(result)
    if plot:
        save_figure(jm.plot_fit(result), plot)
    options.report(f"The tuned model was written to {out}")
    if filter_name:
        options.report(f"It does not record the filter, so give --filter {filter_name} to track as well.")
    if result.outcome == "interrupted":
        raise typer.Exit(_INTERRUPTED)


def _refuse_counts(logs: int, truths: int) -> None:
    raise jm.InputError(
        f"Got {counted(logs, 'log')} and {counted(truths, 'truth file')}. "
        "Name the logs first, then --truth and a file for each."
    )
