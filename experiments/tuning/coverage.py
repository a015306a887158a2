"""How often do 95% intervals hold the true value? Half of the logs are so dense that tracks compete."""

import argparse

import numpy as np
import pandas as pd

import jaxmember as jm
from experiments.tuning.cases import bad_start
from jaxmember.models.paths import find_path


def scene(edge):
    """About eight targets at a time, which live for 25 scans and move 1 m in each."""
    region = {"x": (0, edge), "y": (0, edge)}
    sensors = [
        jm.PositionSensor(name="a", region=region, noise_std=0.3, detection_probability=0.85, clutter_rate=2.0),
        jm.PositionSensor(name="b", region=region, noise_std=0.5, detection_probability=0.7, clutter_rate=3.0),
    ]
    motion = jm.ConstantVelocity(acceleration_std=0.1, survival_probability=0.96)
    return jm.Model(motion=motion, sensors=sensors, births=[jm.DetectionBirth(rate=0.5, velocity_std=0.5)])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--logs", type=int, default=40)
logs = parser.parse_args().logs
jm.configure_cpu()
rows = []
for seed in range(logs):
    kind, edge = [("sparse", 400), ("dense", 25)][seed % 2]
    model = scene(edge)
    scans = jm.simulate(model, duration=300, seed=seed).scans.padded_to(32)
    fit = jm.tune(bad_start(model, seed), scans, filter=jm.MSMeMBerBP(capacity=64))
    for path, (after, error) in fit.parameters[["after", "standard_error"]].iterrows():
        (place,) = find_path(model, path)
        true = np.asarray(getattr(place.owner, place.field))[place.index]
        rows.append({"scene": kind, "number": place.field, "covered": abs(after - true) <= 1.96 * error})
    print(seed, kind, fit.outcome, flush=True)
table = pd.DataFrame(rows).pivot_table("covered", "number", "scene", margins=True)
print(table.round(3))
