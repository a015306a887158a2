"""Targets drive across a sensor's view and out of it. What do the models of `init` and `tune` report past the edge?"""

import numpy as np
import pandas as pd

import jaxmember as jm

EDGE, SCANS = 500.0, 300


def drive_through(seed):
    rng, rows = np.random.default_rng(seed), []
    for track, born in enumerate(range(0, SCANS - 20, 8)):
        speed, lane = rng.choice([-1, 1]) * rng.uniform(10, 25), rng.uniform(-400, 400)
        rows += [(t, track, -np.sign(speed) * EDGE + speed * (t - born), lane, speed) for t in range(born, SCANS)]
    truth = pd.DataFrame(rows, columns=["time", "track", "x", "y", "vx"])
    seen = truth[(truth.x.abs() <= EDGE) & (rng.random(len(truth)) < 0.9)]
    seen = seen[["time"]].assign(x=rng.normal(seen.x, 3), y=rng.normal(seen.y, 3))
    clutter = pd.DataFrame(rng.uniform(-EDGE, EDGE, (3 * SCANS, 2)), columns=["x", "y"])
    return pd.concat([seen, clutter.assign(time=rng.integers(SCANS, size=len(clutter)))])


def describe(model, scans):
    tracks = jm.track(model, scans).to_dataframe()
    rule = {key: value for key, value in model.filter_settings if not key.startswith("max_")}
    unruled = jm.track(model.replace(filter_settings=rule), scans, check=False).to_dataframe()
    ghosts = [((table.x.abs() - EDGE) > 6 * table.vx.abs()).mean() for table in (tracks, unruled)]
    lost = (unruled.x.abs() <= EDGE).sum() - (tracks.x.abs() <= EDGE).sum()
    return f"{ghosts[0]:.1%} of rows are far past the edge ({ghosts[1]:.0%} without the rule), {lost} inside are lost"


jm.configure_cpu()
for seed in range(3):
    log = drive_through(seed)
    start = jm.guess_model(log)
    scans = jm.read_detections(log, start)
    print(f"log {seed}, init: {describe(start, scans)}")
    print(f"log {seed}, tune: {describe(jm.tune(start, scans).model, scans)}", flush=True)
