"""A picture of a fit: how the loss fell, how far each number moved, and what the model still misses."""

from __future__ import annotations

import textwrap

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import LogLocator, NullFormatter

from jaxmember.models.birth import GaussianBirth
from jaxmember.plotting.figures import colour, plain
from jaxmember.tracking.checks.fit_check import FitCheck
from jaxmember.tuning.result import Fit

_MOST_ROWS = 60


def plot_fit(fit: Fit) -> Figure:
    """Draw a fit's progress, its changes and its check of fit.

    Args:
        fit: From `tune`. Arrays such as maps are left out, and numbers that can be negative are written but not drawn.

    Returns:
        The figure.
    """
    rows = min((~fit.parameters.index.str.endswith("]")).sum(), _MOST_ROWS)
    has_sites = any(path.startswith("birth.") and ".mean" in path for path in fit.parameters.index)
    left = ["losses"] + ["check"] * (fit.check is not None) + ["sites"] * has_sites
    size = 12, max(3.2 * len(left), 0.24 * rows + 1)
    figure, panels = plt.subplot_mosaic([[name, "changes"] for name in left], figsize=size, layout="constrained")
    _draw_losses(panels["losses"], fit)
    _draw_changes(panels["changes"], fit)
    if fit.check:
        _draw_check(panels["check"], fit.check)
        figure.supxlabel("\n".join(textwrap.fill(plain(text), 150) for text in fit.check.findings), fontsize="small")
    if has_sites:
        _draw_sites(panels["sites"], fit)
    return figure


def _draw_check(axes: Axes, check: FitCheck) -> None:
    table = check.innovations.head(_MOST_ROWS // 3)
    rows = np.arange(len(table))
    labels = {"size": "size minus 1", "mean": "mean", "persistence": "persistence"}
    for index, (name, label) in enumerate(labels.items()):
        axes.barh(rows + 0.27 * (index - 1), table[name] - (name == "size"), 0.27, color=colour(index), label=label)
    axes.axvline(0, color="grey")
    axes.set_yticks(rows, [plain(f"{sensor} {column}") for sensor, column in table.index])
    reach = max(0.5, *np.abs(axes.get_xlim()))
    title = f"{check.breaks.handed_over} of {check.breaks.ends} tracks end where another begins"
    axes.set(xlabel="innovations: zero for a right model", xlim=(-reach, reach), ylim=(len(table), -1), title=title)
    axes.legend(fontsize="small")


def _draw_sites(axes: Axes, fit: Fit) -> None:
    for number, birth in enumerate(fit.model.births, start=1):
        if isinstance(birth, GaussianBirth):
            paths = [f"birth.{number}.{field}.{axis}" for field in ("mean", "std") for axis in "xy"]
            after = np.array([*birth.mean[:2], *birth.std[:2]])
            before = fit.parameters["before"].reindex(paths).fillna(dict(zip(paths, after, strict=True))).to_numpy()
            for (x, y, *std), style in [(before, ":"), (after, "-")]:
                axes.add_patch(Ellipse((x, y), *4 * np.array(std), fill=False, color=colour(number), linestyle=style))
            axes.annotate(f" {number}", tuple(after[:2]))
    axes.autoscale_view()
    axes.set(xlabel="x (m)", ylabel="y (m)", title="birth sites to two standard deviations, dotted before")
    axes.set_aspect("equal", adjustable="datalim")


def _draw_losses(axes: Axes, fit: Fit) -> None:
    for index, (name, loss) in enumerate(fit.history.items()):
        axes.plot(loss - loss.min(), marker=".", color=colour(index), label=f"{name}, lowest {loss.min():.5g}")
    axes.axvline(fit.best_step, color="grey", linestyle=":", label="the model kept")
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.set(xlabel="step", ylabel="loss per scan, minus its lowest")
    axes.set_ylim(-1e-4, max(2 * np.nan_to_num((fit.history - fit.history.min()).max().max(), posinf=1.0), 1e-3))
    axes.legend()


def _draw_changes(axes: Axes, fit: Fit) -> None:
    table = fit.parameters[~fit.parameters.index.str.endswith("]")].head(_MOST_ROWS)
    before = table["before"].where((table["before"] > 0) & (table["after"] > 0))
    rows = np.arange(len(table))
    for vague, label in [(False, "fitted"), (True, "undetermined")]:
        if (chosen := table["undetermined"] == vague).any():
            ratio, error = table["after"] / before, np.exp(2 * (table["standard_error"] / table["after"]).clip(0, 2))
            bars = np.nan_to_num([ratio - ratio / error, ratio * error - ratio])[:, chosen]
            axes.errorbar(ratio[chosen], rows[chosen], xerr=bars, fmt="o", color=colour(vague), label=label)
    axes.axvline(1, color="grey")
    axes.set_yticks(rows, [f"{plain(path)} = {after:.3g}" for path, after in table["after"].items()])
    bars_mean = ", with two standard errors" if table["standard_error"].notna().any() else ""
    axes.set(xscale="log", xlabel=f"after / before{bars_mean}", ylim=(len(table), -1))
    wide = np.ptp(np.log10(axes.get_xlim())) > 3
    axes.xaxis.set_major_locator(LogLocator(subs=[1] if wide else [1, 2, 5]))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(axis="y", alpha=0.3)
    if table["undetermined"].any():
        axes.legend()
