"""A user's program, written against the first release (commit 5544918). Do not bring it up to date.

That commit wrote `stored/` by running this file, and `public_interface.py` after it:

    git worktree add ../first 5544918
    cd tests/first_release/stored
    PYTHONPATH=../../../../first python ../program.py
    PYTHONPATH=../../../../first python ../../public_interface.py ../../../../first
"""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxmember as jm

SAVED_AFTER = 8


def make_model():
    radar = jm.RangeBearingSensor(
        name="radar",
        position=(570_000, 7_034_000),
        heading=0.3,
        noise_std=(4, 0.01),
        bias=(2, -0.02),
        delay=0.1,
        noise_correlation=0.2,
        detection_probability=0.9,
        detection_profile=jm.RangeFalloff(half_range=900, width=100),
        clutter_rate=1,
        clutter_map=jm.Grid(over=("range",), weights=[3, 1]),
        region={"range": (10, 1000), "bearing": (-1, 1)},
        file_angles=jm.Angles("degrees", "compass"),
    )
    site = jm.GaussianBirth(existence=0.05, mean=(570_300, 7_034_100, 0, 0), std=(20, 20, 5, 5))
    motion = jm.ConstantVelocity(acceleration_std=0.5, survival_probability=0.98)
    return jm.Model(motion=motion, sensors=[radar], births=[site, jm.DetectionBirth(rate=0.05, velocity_std=5)])


def make_truth():
    legs = {1: (570_300, 7_034_100, 5, 1), 2: (570_500, 7_034_300, -3, 4)}
    rows = [(t, name, x + vx * t, y + vy * t, vx, vy) for t in range(16) for name, (x, y, vx, vy) in legs.items()]
    return pd.DataFrame(rows, columns=["time", "track", "x", "y", "vx", "vy"])


def feed(tracker, scans, indices):
    return [tracker.update(scans.time[k], {"radar": scans.measurements[k, 0][scans.mask[k, 0]]}) for k in indices]


def study(runs, **options):
    model, truth = jm.scenarios.linear(sensors=1)
    vary = {"sensor.*.clutter_rate": [2, 4]}
    return jm.sweep(model, truth[truth["time"] < 10], runs=runs, vary=vary, **options)


def analyse(model):
    """Numbers from the usual calls, in a folder that holds `detections.csv`."""
    scans, truth = jm.read_detections("detections.csv", model), make_truth()
    tracks = jm.track(model, scans)
    table, score = tracks.to_dataframe(), jm.score(tracks, truth, metric="gospa", cutoff=20, order=2)
    total, localisation, missed, false = jm.gospa([[3, 4], [90, 0]], [[0, 0]], cutoff=50, order=1)

    local_model, local_scans, origin = jm.recenter(model, scans)
    tracker = jm.MSMeMBerBP(capacity=16)
    _, (estimates, log_likelihood, unexplained, dropped, finite) = tracker.run(local_model, local_scans)
    reported, _label, existence, mean, _covariance = jax.device_get(estimates)
    return {
        "columns": list(table.columns),
        "tracks": table.to_numpy(float).tolist(),
        "smoothed": jm.smooth(model, tracks).mean.tolist(),
        "cardinality": tracks.cardinality.tolist(),
        "score": [score.value, score.to_dict()["id_switches"], len(score.per_time)],
        "gospa": [total, localisation, missed, false, jm.ospa([[3, 4]], [[0, 0]])],
        "pure positions": (mean[reported][:, :2] + origin[:2]).tolist(),
        "pure existence": existence[reported].tolist(),
        "pure totals": [float(np.sum(part)) for part in (log_likelihood, unexplained, dropped, finite)],
    }


def tuned_clutter_rate(model):
    start = jm.set_path(model, "sensor.radar.clutter_rate", 3)
    fit = jm.tune(start, jm.read_detections("detections.csv", model), fit=["sensor.*.clutter_rate"])
    return [float(fit.model.sensors[0].clutter_rate), fit.parameters["before"].iloc[0]]


if __name__ == "__main__":
    model = make_model()
    jm.save_model(model, "model.toml")
    jm.write_detections(jm.simulate(model, make_truth()).scans, model, "detections.csv")
    scans, tracker = jm.read_detections("detections.csv", model), jm.Tracker(model)
    feed(tracker, scans, range(SAVED_AFTER))
    tracker.save("tracker.npz")
    later = jm.Tracks.concatenate(feed(tracker, scans, range(SAVED_AFTER, len(scans)))).to_dataframe()
    study(2, out="sweep")
    for picture in Path("sweep").glob("*.png"):
        picture.unlink()
    results = {
        "analysis": analyse(model),
        "stream": later.to_numpy(float).tolist(),
        "tuned": tuned_clutter_rate(model),
        "study": list(study(3).runs["ospa"]),
    }
    Path("results.json").write_text(json.dumps(results) + "\n")
