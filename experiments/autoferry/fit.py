"""Fit open_water.toml and canal.toml, and score the fit with each scenario left out in turn.

python -m experiments.autoferry.fit DATA_FOLDER
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmember as jm
from experiments.autoferry.scenarios import (
    CUTOFF,
    HERE,
    ORDER,
    PARTS,
    SITES,
    detections_file,
    hand_set,
    score,
    summary,
    truth_file,
)

FIT = [
    *("default", "motion.survival_probability", "birth.1.velocity_std"),
    *("sensor.*.bias", "sensor.*.delay", "sensor.*.detection_profile", "sensor.*.echo_rate", "sensor.*.echo_spread"),
    *("sensor.*.extent_std", "sensor.lidar.noise_correlation", "sensor.radar.noise_correlation"),
    *("sensor.*.birth_map", "sensor.lidar.clutter_map", "sensor.radar.clutter_map"),
]
# Errors persist for a hundred scans or so, and the loss counts each scan. A prior of one unit is thus a tenth.
# With so short a window, fits to different scenarios share one compilation.
SETTINGS = {"fit": FIT, "prior_std": 0.1, "steps": 48, "window": 16, "standard_errors": False, "keep_parts": True}
# GOSPA on two or three scenarios would bend these to the boats' own routes, so they keep their hand-set values.
FROZEN = [
    *(f"sensor.{name}.detection_profile" for name in ("lidar", "radar")),
    *(f"sensor.{name}.{key}" for name in ("infrared", "optical") for key in ("bias", "delay")),
]
# The start already tracks, and the likelihood would reward tracks on other boats, which the truth leaves out.
WITH_TRUTH = SETTINGS | {"freeze": FROZEN, "cutoff": CUTOFF, "order": ORDER, "likelihood_weight": 0}
GATES = range(10, 17)
# As measured against the truth: the error in degrees, the share of looks that detect a boat, and the other detections.
CAMERAS = {"open_water": [(3.7, 0.48, 0.4), (2.7, 0.67, 0.7)], "canal": [(2.8, 0.40, 5.1), (2.6, 0.80, 13.5)]}


def with_discounted_cameras(site):
    """The hand-set model. A range profile, flat for now, lets the radar share the lidar's compiled code."""
    lidar, radar, *cameras = (model := hand_set(site)).sensors
    radar = radar.replace(detection_profile=jm.RangeFalloff(half_range=600, width=50))
    return model.replace(sensors=[lidar, radar, *cameras])


def with_measured_cameras(site):
    """Their errors persist, and their misses come in runs."""

    def as_measured(camera, error, detected, clutter):
        return camera.replace(
            noise_std=np.radians([error / 2]),
            noise_correlation=None,
            persistent_error=jm.PersistentError(std=np.radians([error]), duration=5.0),
            detection_probability=0.9,
            occlusion=jm.Occlusion(entry_rate=0.2 * (0.9 / detected - 1), exit_rate=0.2),
            detection_profile=jm.RangeFalloff(half_range=200, width=30),
            clutter_rate=clutter,
            echo_rate=0.1,
        )

    lidar, radar, *cameras = (model := with_discounted_cameras(site)).sensors
    cameras = [as_measured(camera, *numbers) for camera, numbers in zip(cameras, CAMERAS[site], strict=True)]
    settings = dict(model.filter_settings) | {"density": "gaussian"}
    return model.replace(sensors=[lidar, radar, *cameras], filter_settings=settings)


def with_best_gate(model, logs, folder):
    """A fit changes the tracks' spreads, so choose `max_position_std` anew, by the score on the fitted logs."""
    ungated = jm.make_filter(model, capacity=32, max_position_std=None)
    tracks = {n: jm.track(model, log, ungated).to_dataframe() for n, log in logs.items()}

    def error(gate):
        scores = [score(table[np.hypot(table.x_std, table.y_std) <= gate], folder, n) for n, table in tracks.items()]
        return sum(one[part] for one in scores for part in PARTS)

    return model.replace(filter_settings=dict(model.filter_settings) | {"max_position_std": min(GATES, key=error)})


def fitted(start, logs, folder, with_truth=True):
    truths = [jm.read_tracks(truth_file(folder, n)) for n in logs]
    settings = WITH_TRUTH | {"truth": truths} if with_truth else SETTINGS
    fit = jm.tune(start, list(logs.values()), filter=jm.make_filter(start, capacity=24), **settings)
    return with_best_gate(fit.model, logs, folder) if with_truth else fit.model


def scored_models(site, folder, out, without_truth):
    """Each method's name, its model, and the scenario and log to score it on."""
    discounted, measured = with_discounted_cameras(site), with_measured_cameras(site)
    # One shape for all scenarios, so that everything is compiled once.
    logs = {n: jm.read_detections(detections_file(folder, n), discounted).padded_to(24) for n in SITES[site]}
    final = fitted(discounted, logs, folder)
    header = f"Autoferry, {site.replace('_', ' ')}: fitted by fit.py to scenarios {', '.join(map(str, logs))}."
    jm.save_model(final, out / f"{site}.toml", {"header": header})
    for scenario, log in logs.items():
        others = {n: other for n, other in logs.items() if n != scenario}
        yield "fitted, left out", fitted(discounted, others, folder), scenario, log
        yield "fitted with measured cameras, left out", fitted(measured, others, folder), scenario, log
        yield "fitted, in sample", final, scenario, log
        if without_truth:
            yield "fitted without truth, left out", fitted(discounted, others, folder, False), scenario, log
        yield "hand-set, in sample", hand_set(site), scenario, log


def main(folder, out, without_truth):
    rows = []
    for site, scenarios in SITES.items():
        for method, model, scenario, log in scored_models(site, folder, out, without_truth):
            tracks = jm.track(model, log, jm.make_filter(model, capacity=32), check=False).to_dataframe()
            rows.append({"method": method} | score(tracks, folder, scenario))
            print(rows[-1], flush=True)
        rows += [
            {"method": "no tracks"} | score(pd.DataFrame(columns=["time", "x", "y"]), folder, n) for n in scenarios
        ]
    print(summary(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="holds scenarioN_detections.json and scenarioN_groundTruth.json")
    parser.add_argument("--out", type=Path, default=HERE, help="the folder for the fitted models")
    parser.add_argument("--quick", action="store_true", help="leave out the fit without truth")
    arguments = parser.parse_args()
    jm.configure_cpu()
    warnings.filterwarnings("ignore", "The fit had not settled")  # stopping early is part of the regularisation
    main(arguments.folder, arguments.out, not arguments.quick)
