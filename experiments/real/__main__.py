"""From each bare recording to tracks, by the commands and with no options, and what each part adds.

python -m experiments.real DATA [NAME ...] [--out FOLDER]
"""

import argparse
import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import jaxmember as jm
from experiments.benchmarks.measuring import run_command
from jaxmember.tuning.choosing.parts import optional_parts, switched_off

GATES = {"aircraft": 2000, "ships": 100, "robots": 0.5, "pedestrians": 30, "crowd": 0.5}
TRACK = functools.partial(jm.track, check=False)
PARTS = ("drift_std", "modes", "persistent_error", "outliers", "occlusion", "steady_clutter", "scores")


def idf1(model, folder, tracker=None, track=TRACK):
    """At the truth's times, with a track holding a target while it is within the gate."""
    tracks = track(model, jm.read_detections(folder / "detections.csv", model), tracker)
    truth, found = pd.read_csv(folder / "truth.csv"), tracks.to_dataframe()
    truth, found = (table.assign(time=(1000 * table["time"]).round()) for table in (truth, found))
    found = found[found["time"].isin(truth["time"])]
    pairs = truth.merge(found, on="time")
    near = pairs[np.hypot(pairs["x_x"] - pairs["x_y"], pairs["y_x"] - pairs["y_y"]) < GATES[folder.name]]
    together = pd.crosstab(near["track_x"], near["track_y"]).to_numpy()
    return 2 * float(together[linear_sum_assignment(-together)].sum()) / (len(truth) + len(found))


def fit(folder, out):
    log, guessed, tuned = folder / "detections.csv", out / f"{folder.name}-init.toml", out / f"{folder.name}.toml"
    seconds = run_command("init", log, "--out", guessed)[0]
    seconds += run_command("tune", log, "--model", guessed, "--out", tuned)[0]
    print(f"{folder.name} took {seconds:.0f} s", flush=True)
    return seconds


def scores(folder, out):
    log, guessed, tuned = folder / "detections.csv", out / f"{folder.name}-init.toml", out / f"{folder.name}.toml"
    model = jm.load_model(tuned)
    # Parts are switched off by their numbers, so one compiled filter serves all.
    tracker = jm.fit_capacity(model, jm.read_detections(log, model))
    row = {
        "init": idf1(jm.load_model(guessed), folder),
        "tune": idf1(model, folder, tracker),
        "trajectories": idf1(model, folder, tracker, jm.trajectories),
    }
    if isinstance(tracker, jm.PMBM):
        row["without pmbm"] = idf1(model, folder, "ms-member-bp")
    for part in PARTS:
        without = model
        for path in filter(lambda path, part=part: part in path.split("."), optional_parts(model)):
            without = switched_off(without, path)
        if without is not model:
            row[f"without {part}"] = idf1(without, folder, tracker)
    if model.detection_birth.caution:
        row["without caution"] = idf1(jm.set_path(model, "birth.1.caution", 1), folder, tracker)
    return row


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path)
parser.add_argument("names", nargs="*", default=list(GATES))
parser.add_argument("--out", type=Path, help="Keep the models here.")
arguments = parser.parse_args()
jm.configure_cpu()
rows = {}
with tempfile.TemporaryDirectory() as scratch:
    out = arguments.out or Path(scratch)
    seconds = {name: fit(arguments.data / name, out) for name in arguments.names}
    for name in arguments.names:
        rows[name] = {"seconds": round(seconds[name])} | scores(arguments.data / name, out)
        print(name, {key: round(value, 3) for key, value in rows[name].items()}, flush=True)
print(pd.DataFrame(rows).round(3).to_string(na_rep=""))
