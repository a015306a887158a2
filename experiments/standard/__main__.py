"""Every filter on the standard benchmark: its table and its figures, from public names alone.

python -m experiments.standard [--runs 30] [--quick] [--untimed] [--within-region] [--out standard]
"""

from __future__ import annotations

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import jaxmember as jm

WIDE_BEAMS = jm.MSCPHD(max_subsets=8, max_partitions=64, capacity=60)
COMPARED = ["pmbm", "glmb", "ms-member-bp", "gnn", "ic-cphd", "ic-phd", "ms-cphd"]
"""These are drawn."""
OTHERS = ["ms-member", "ms-tcphd", "ic-cbmember", "true-association"]
COLUMNS = {
    "ospa": "OSPA",
    "ospa_localisation": "Localisation",
    "ospa_cardinality": "Cardinality",
    "ospa2": "OSPA(2)",
    "idf1": "IDF1",
    "seconds_per_scan": "Seconds per scan",
}
CURVES = ["ospa", "ospa2", "ospa_localisation", "ospa_cardinality", "tracks"]


def table_of(result: jm.Sweep) -> pd.DataFrame:
    """Each mean with the half-width of its 95% interval, and the paired difference in OSPA from the first filter."""

    def cells(rows: pd.DataFrame, metric: str, centre: str) -> pd.Series:
        form = {"idf1": "{:.3f} ± {:.3f}", "seconds_per_scan": "{:.2g} ± {:.1g}"}.get(metric, "{:.2f} ± {:.2f}")
        value = rows[f"{metric}_{centre}"]
        return pd.Series(list(map(form.format, value, rows[f"{metric}_high"] - value)), rows["filter"])

    metrics = [metric for metric in COLUMNS if metric in result.metrics]
    table = pd.DataFrame({COLUMNS[metric]: cells(result.summary(metric), metric, "mean") for metric in metrics})
    table.insert(1, f"Less {table.index[0]}", cells(result.compare("filter"), "ospa", "difference"))
    return table.fillna("")


def draw(result: jm.Sweep, scenario: jm.scenarios.Scenario, runs: int, out: Path) -> None:
    curves = result.over_time()
    figure, axes = plt.subplots(3, 2, figsize=(13, 10), layout="constrained")
    for panel, metric in zip(axes.flat, CURVES, strict=False):
        jm.plot_over_time(curves[curves["filter"].isin(COMPARED)], metric, axes=panel)
    # The bound is on squared errors, and so needs a sweep of order 2.
    squared = jm.sweep(*scenario, runs=runs, filters=["ms-member-bp"], order=2, per_scan=True)
    jm.plot_over_time(squared, "gospa", bound=jm.cramer_rao_bound(*scenario), axes=axes[-1, -1])
    figure.savefig(out / "curves.png", dpi=90)


def within_region(model: jm.Model) -> tuple[jm.Model, dict[str, jm.Model]]:
    """Continuous noise and no detection beyond the clutter, and a filter's models that know of that edge or not."""
    unaware = model.replace(motion=model.motion.replace(discrete_noise=False))
    aware = unaware.replace(sensors=[model.sensors[0].replace(detects_beyond_region=False)])
    return aware, {"knows the edge": aware, "p_D everywhere": unaware}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--quick", action="store_true", help="three runs of two filters")
    parser.add_argument("--untimed", action="store_true", help="leave out the time per scan, which doubles the work")
    parser.add_argument("--within-region", action="store_true", help="only the CPHD filter, with a limited view")
    parser.add_argument("--out", type=Path, default=Path("standard"))
    given = parser.parse_args()
    jm.configure_cpu()
    scenario, runs = jm.scenarios.turning(), 3 if given.quick else given.runs
    if given.within_region:
        simulated, assumed = within_region(scenario.model)
        print(jm.sweep(simulated, scenario.truth, runs=runs, filters="ic-cphd", vary={"assumed.model": assumed}))
    else:
        filters = {name: name for name in COMPARED} | {"ms-cphd, wide": WIDE_BEAMS} | {name: name for name in OTHERS}
        filters = {name: filters[name] for name in ("ms-member-bp", "gnn")} if given.quick else filters
        metrics = [name for name in COLUMNS if name != "seconds_per_scan" or not given.untimed]
        result = jm.sweep(
            *scenario, runs=runs, filters=filters, metrics=metrics, window=10, per_scan=True, out=given.out
        )
        table = table_of(result)
        table.to_csv(given.out / "table.csv")
        print(table.to_string())
        draw(result, scenario, runs, given.out)
