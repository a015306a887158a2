"""What `tune` returns."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
import pandas as pd

from jaxmember.models.model import Model
from jaxmember.tracking.checks.fit_check import FitCheck
from jaxmember.tuning.fitting.neighbourhood import VAGUE
from jaxmember.tuning.fitting.unconstrained import Unconstrained, Vector


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `tune` found, and how far it can be trusted."""

    model: Model
    """The best model that the search evaluated."""
    parameters: pd.DataFrame
    """By path: `before`, `after`, `standard_error` and `undetermined`, in the units of the model's file."""
    history: pd.DataFrame
    """By step: the `training` loss a scan, and the `validation` loss if scans were held out."""
    best_step: int
    outcome: str
    """It is "converged" if no lower loss was found around the result, and the logs determine most of its numbers.
    Otherwise "not determined", "out of steps", "out of effort", "still improving", "stopped by a rough loss",
    "stopped by validation" or "interrupted"."""
    parts: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    """By path, for each optional part: what it `gain`s, what it `needed` to gain, and whether it was `kept`.
    The row `filter.pmbm` is there if that filter was tried."""
    why_no_errors: str | None = None
    check: FitCheck | None = None
    """What the fitted model still fails to describe."""

    def __repr__(self) -> str:
        table = self.parameters.drop(columns="undetermined").dropna(axis="columns", how="all")
        in_array = table.index.str.endswith("]")
        lines = [] if in_array.all() else [table[~in_array].to_string(float_format="{:.5g}".format, na_rep="")]
        for path, part in table["after"][in_array].groupby(lambda path: path.rpartition("[")[0], sort=False):
            lines.append(f"{path}: its {len(part)} numbers now lie between {part.min():.3g} and {part.max():.3g}")
        for name, gain, needed, kept in self.parts.itertuples():
            verdict = "kept" if kept else "dropped"
            lines.append(f"{verdict} {name}: it lowers the loss by {gain:.1f}, and {needed:.1f} is needed")
        if self.why_no_errors:
            lines.append(f"There are no standard errors, because {self.why_no_errors}.")
        for name, loss in self.history.items():
            lines.append(f"{name} loss per scan: {loss.iloc[0]:.4f} before, {loss[self.best_step]:.4f} after")
        lines.append(f"{self.outcome} after {self.history.index[-1]} steps")
        if vague := list(self.parameters.query("undetermined").index):
            lines[-1] += f", but the logs do not determine {', '.join(vague)}"
        return "\n".join(lines + (["", repr(self.check)] if self.check else []))


def parameter_table(free: Unconstrained, vector: Vector, spreads: Vector) -> pd.DataFrame:
    leaves = jax.tree.leaves(free.start)
    paths, before, scale = [], [], []
    for place in free.places:
        values = np.asarray(leaves[place.leaf], np.float64)[place.index]
        for cell in np.ndindex(values.shape):
            paths.append(place.path + (f"[{','.join(str(i + 1) for i in cell)}]" if cell else ""))
            before.append(values[cell])
            scale.append(float(place.file_scale))
    columns = {
        "before": np.divide(before, scale) + 0.0,  # no minus zero from a compass
        "after": free.values(vector) / scale,
        "standard_error": spreads * free.slopes(vector) / np.abs(scale),
        "undetermined": spreads > VAGUE,
    }
    return pd.DataFrame(columns, index=paths)
