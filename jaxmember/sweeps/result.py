"""A sweep's table, and what is made from it: a summary, paired differences and curves over time."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxmember.errors import InputError, suggest
from jaxmember.sweeps.intervals import student_interval
from jaxmember.sweeps.scan_values import ScanValues
from jaxmember.sweeps.scoring import NAMED_METRICS

METRICS = ("ospa", "gospa", "localisation", "missed", "false")
OVERFLOWS = ("dropped_components", "dropped_detections", "dropped_targets")


class Sweep:
    """The scores of every run of a sweep, and the tables that are made from them."""

    runs: pd.DataFrame
    """One row a run: the varied values, `filter`, `seed`, `ospa`, `gospa` and its parts, overflow counts and the
    user's metrics. Its `attrs` hold the `units` of its columns and the `order`, from which plots label their axes."""

    def __init__(self, runs: pd.DataFrame, per_scan: pd.DataFrame | ScanValues | None = None) -> None:
        self.runs, self._scans = runs, per_scan

    @functools.cached_property
    def per_scan(self) -> pd.DataFrame | None:
        """If asked for, one row for each scan of each run. It is made on first use, as it can be large."""
        return self._scans.table() if isinstance(self._scans, ScanValues) else self._scans

    @property
    def has_curves(self) -> bool:
        """Whether `over_time` has anything to tell."""
        return isinstance(self._scans, ScanValues)

    @property
    def varied(self) -> list[str]:
        """The columns that tell the cells apart. The last is `filter`."""
        return list(self.runs.columns[: list(self.runs.columns).index("seed")])

    @property
    def metrics(self) -> list[str]:
        return [name for name in self.runs.columns if name not in (*self.varied, "seed", *OVERFLOWS)]

    def summary(self, metric: str = "ospa", confidence: float = 0.95) -> pd.DataFrame:
        """One row a cell: the mean with its Student confidence interval, the quartiles, and runs that overflowed."""
        check_metric(metric, self.metrics)
        cells = self.runs.assign(overflowed=self.runs[list(OVERFLOWS)].any(axis=1)).groupby(self.varied, sort=False)
        values = cells[metric]
        low, high = student_interval(values.mean(), values.sem(), values.count(), confidence)
        columns = {
            "runs": values.count(),
            f"{metric}_mean": values.mean(),
            f"{metric}_low": low,
            f"{metric}_high": high,
            f"{metric}_q1": values.quantile(0.25),
            f"{metric}_median": values.median(),
            f"{metric}_q3": values.quantile(0.75),
            "overflowed": cells["overflowed"].sum(),
        }
        return pd.DataFrame(columns).reset_index()

    def compare(
        self, path: str = "filter", metric: str = "ospa", *, baseline: Any = None, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Each value of `path` minus the `baseline` value (the first by default), run by run on the same seeds.

        There is one row for each cell but the baseline's, with the mean difference and its Student interval.
        `runs` counts the seeds that have a score in both cells.
        """
        check_metric(metric, self.metrics)
        check_comparable(path, {name: self.runs[name].nunique() for name in self.varied})
        values = self.runs[path].unique().tolist()
        baseline = values[0] if baseline is None else baseline
        if baseline not in values:
            raise InputError(f"'{path}' never has the value {baseline!r}. Choose from: {', '.join(map(str, values))}.")
        shared = [name for name in (*self.varied, "seed") if name != path]
        is_baseline = self.runs[path] == baseline
        others = self.runs[~is_baseline]
        partners = others[shared].merge(self.runs[is_baseline], "left", shared)[metric].to_numpy()
        differences = others.assign(**{metric: others[metric] - partners}).groupby(self.varied, sort=False)[metric]
        low, high = student_interval(differences.mean(), differences.sem(), differences.count(), confidence)
        columns = {
            "baseline": baseline,
            "runs": differences.count(),
            f"{metric}_difference": differences.mean(),
            f"{metric}_low": low,
            f"{metric}_high": high,
        }
        return pd.DataFrame(columns).reset_index()

    def over_time(self, confidence: float = 0.95) -> pd.DataFrame:
        """One row for each scan of each cell: the mean over the runs of each metric and count, with its interval.

        The columns are `time`, `runs`, the counts `tracks` and `targets`, and the metrics. The ends of the interval
        of `ospa` are `ospa_low` and `ospa_high`, and so on. `gospa` is a mean of its own order: RMS for order 2.
        """
        if not isinstance(self._scans, ScanValues):
            raise InputError("The sweep kept no figures for each scan. Run it with per_scan=True (--per-scan).")
        table = self._scans.over_time(self.runs[self.runs["ospa"].isna()], confidence)
        table.attrs = {**self.runs.attrs, "confidence": confidence}
        return table

    def __repr__(self) -> str:
        return as_text(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html(index=False, float_format="{:.4g}".format)


def as_text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.4g}".format)


def check_metric(metric: str, known: list[str]) -> None:
    if metric in NAMED_METRICS and metric not in known:
        raise InputError(f"The sweep was not asked for '{metric}'. Run it with metrics=['{metric}'] (--also {metric}).")
    if metric not in known:
        raise InputError(f"'{metric}' is no metric of a sweep. {suggest(str(metric), known)}")


def check_comparable(path: str, value_counts: Mapping[str, int]) -> None:
    if path not in value_counts:
        raise InputError(f"The sweep does not vary '{path}'. {suggest(str(path), value_counts)}")
    if value_counts[path] < 2:
        raise InputError(f"'{path}' has fewer than two values in this sweep, so there is nothing to compare.")
