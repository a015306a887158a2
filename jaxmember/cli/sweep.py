from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.cli.simulate import Duration, TruthFile
from jaxmember.errors import InputError, counted


@options.reads_tables
def sweep(
    model_file: options.ModelFile,
    runs: Annotated[int, typer.Option(metavar="N", help="How many runs to make of each combination.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for results. The same command resumes in it.")],
    truth_file: TruthFile = None,
    truth_columns: options.TruthColumns = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATH=V1,V2", help="The values to try, as in sensor.*.clutter_rate=5,20 or sensors=3,5. Repeatable."
        ),
    ] = None,
    filters: Annotated[str | None, typer.Option("--filter", metavar="A,B", help="The filters to compare.")] = None,
    density: options.DensityName = None,
    assumed: Annotated[
        Path | None,
        typer.Option(metavar="MODEL", help="The model that the filter assumes, if not the one that is simulated."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The first run's seed.")] = 0,
    duration: Duration = None,
    cutoff: Annotated[float, typer.Option(metavar="C", help="OSPA and GOSPA cap errors at this distance.")] = 100.0,
    order: Annotated[float, typer.Option(metavar="P", help="OSPA and GOSPA raise errors to this power.")] = 1.0,
    per_scan: Annotated[bool, typer.Option("--per-scan", help="Also write the curves over time.")] = False,
    compare: Annotated[
        str | None,
        typer.Option(
            metavar="PATH", help="Print the paired differences between the values of this path, or of filter."
        ),
    ] = None,
    metric: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="The metric to print and compare: ospa, gospa, localisation, missed, false, or one of --also.",
        ),
    ] = "ospa",
    also: Annotated[
        str | None,
        typer.Option(
            metavar="A,B", help="Further metrics: ospa2, idf1, ospa_localisation, ospa_cardinality, seconds_per_scan."
        ),
    ] = None,
    window: Annotated[
        int | None, typer.Option(metavar="N", help="Score OSPA(2) at each scan, over the last N scans.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    memory: Annotated[
        float | None,
        typer.Option(
            metavar="GIB", help="The memory budget of one machine. By default it is a share of what its devices have."
        ),
    ] = None,
    chunk_size: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many runs are computed and saved together; by default about 2 s of work."),
    ] = None,
    extend: Annotated[bool, typer.Option("--extend", help="Add runs to the sweep that the folder holds.")] = False,
    adapt: options.Adapt = None,
    **reading: Any,
) -> None:
    """Simulate, track and score many runs.

    They are repeated for every combination of the varied values. The options for reading describe the truth.
    """
    from jaxmember.io.tables.table_writer import write_table
    from jaxmember.sweeps.result import METRICS, as_text, check_comparable, check_metric
    from jaxmember.sweeps.scoring import NAMED_METRICS

    model = jm.load_model(model_file)
    pairs = options.split_pairs(vary, "--vary", "sensor.*.clutter_rate=5,20")
    varied = {path: _values(path, text) for path, text in pairs.items()}
    names = [name.strip() for name in filters.split(",")] if filters else []
    check_metric(metric, [*METRICS, *NAMED_METRICS])
    if compare is not None:
        check_comparable(compare, {path: len(values) for path, values in varied.items()} | {"filter": len(names)})
    result = jm.sweep(
        model,
        options.read_truth(truth_file, truth_columns, model, reading, alone=True) if truth_file else None,
        runs=runs,
        vary=varied,
        filters=names or None,
        density=density,
        assumed=jm.load_model(assumed) if assumed else None,
        seed=seed,
        duration=duration,
        cutoff=cutoff,
        order=order,
        metrics=[*(name.strip() for name in also.split(",")), metric] if also else metric,
        window=window,
        per_scan=per_scan,
        file_units=True,
        out=out,
        extend=extend,
        scheduler=scheduler,
        memory=memory,
        chunk_size=chunk_size,
        adapt=adapt,
    )
    print(as_text(summary := result.summary(metric)))
    if metric != "ospa":  # which summary.csv always holds
        write_table(summary, out / f"summary-{metric}.csv")
    if compare is not None:
        differences = result.compare(compare, metric)
        write_table(differences, out / "comparison.csv")
        print(f"\n{as_text(differences)}")
    options.report(f"{counted(len(result.runs), 'run')}, written to {out / 'runs.csv'}")


def _values(path: str, text: str) -> list[Any]:
    """Numbers, lists of numbers in brackets, or names."""
    try:
        return list(json.loads(f"[{text}]"))
    except ValueError:
        words = [word.strip() for word in text.split(",")]
    try:
        return words if path == "filter.density" else [float(word) for word in words]
    except ValueError:
        raise InputError(f"--vary {path} needs numbers with commas between them, not '{text}'.") from None
