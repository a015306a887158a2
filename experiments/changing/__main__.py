"""OSPA with fixed, adapted and true numbers, where clutter and detection change and where they do not.

python -m experiments.changing [PICTURE]
"""

import sys

import pandas as pd

import jaxmember as jm
from experiments.changing.scene import ADAPT, SCORED_FROM, model, truth

RUNS = 30
CALM, ROUGH = (5, 0.95), (40, 0.6)
CASES = {"calm to rough": (CALM, ROUGH), "always calm": (CALM, CALM), "always rough": (ROUGH, ROUGH)}
FILTER, TRUTH = jm.MSMeMBerBP(capacity=192), truth()


def ospa(assumed, scans, adapt=None):
    """From `SCORED_FROM` on, and over the whole log."""
    tracks = jm.track(assumed, scans, FILTER, adapt=adapt, check=False)
    errors = jm.score(tracks, TRUTH, identity=False).per_time["ospa"]
    return pd.Series({"late": errors[SCORED_FROM:].mean(), "whole": errors.mean()})


def compare(before, after, seed):
    scans = jm.simulate(model(before, after), TRUTH, seed=seed).scans.padded_to(96)
    true = ospa(model(before, after), scans)
    fixed = true if before == after else ospa(model(before, before), scans)
    adapted = ospa(model(before), scans, ADAPT)
    return pd.DataFrame({"fixed": fixed, "adapted": adapted, "true": true, "loss": adapted - true})


jm.configure_cpu()
runs = pd.concat({(name, seed): compare(*case, seed) for name, case in CASES.items() for seed in range(RUNS)})
groups = runs.groupby(level=[0, 2], sort=False)
print(groups.mean().assign(standard_error=groups["loss"].sem()).round(2).to_string())
if sys.argv[1:]:
    changing = model(CALM, ROUGH)
    tracks = jm.track(model(CALM), jm.simulate(changing, TRUTH).scans.padded_to(96), FILTER, adapt=ADAPT)
    jm.plot_adapted(tracks, changing).savefig(sys.argv[1], dpi=100)
