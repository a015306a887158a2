"""`init` and `tune` on a crowd whose true numbers are known, and on fresh draws of its two sensors.

python -m experiments.tuning.crowd DATA/crowd [--draws 10] [--gradients]
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxmember as jm
from experiments.benchmarks.measuring import run_command
from jaxmember.tuning.fitting.selection import choose_places
from jaxmember.tuning.fitting.unconstrained import Unconstrained

NOISE, DETECTION, CLUTTER, EDGE = {"a": 0.08, "b": 0.15}, 0.85, 2.0, 15.0


def draw(truth, seed):
    rng, parts = np.random.default_rng(seed), []
    for time, people in truth.groupby("time"):
        for name, noise in NOISE.items():
            seen = rng.normal(people[["x", "y"]][rng.random(len(people)) < DETECTION], noise)
            points = np.r_[seen, rng.uniform(0, EDGE, (rng.poisson(CLUTTER), 2))]
            parts.append(pd.DataFrame(points, columns=["x", "y"]).assign(time=time, sensor=name))
    return pd.concat(parts)


def worst_errors(model):
    return {
        "clutter": max(abs(sensor.clutter_rate / CLUTTER - 1) for sensor in model.sensors),
        "detection": max(abs(sensor.detection_probability - DETECTION) for sensor in model.sensors),
        "noise": max(np.abs(sensor.noise_std / NOISE[sensor.name] - 1).max() for sensor in model.sensors),
    }


def compare_gradients(log, start, end):
    """The cosine of each gradient with a secant, on the way from a poor start to the fit."""
    scans = jm.read_detections(log, start)
    tracker = jm.fit_capacity(start, scans)
    free = Unconstrained.of(start, choose_places(start, ["default"], []), period=1.0)
    way = free.vector_of(end, np.zeros(len(free)))

    def likelihood(model, exact=False):
        return jm.log_likelihood(model, scans, tracker, exact_gradient=exact)

    value, gradient = jax.jit(likelihood), jax.jit(jax.grad(likelihood), static_argnums=1)
    for share in (0, 0.25, 0.5, 0.75):
        here, steps = share * way, 0.15 * np.eye(len(free))
        secant = np.array([value(free.model(here + step)) - value(free.model(here - step)) for step in steps])
        found = [free.pull_back(here, gradient(free.model(here), exact)) for exact in (False, True)]
        cosines = [one @ secant / np.linalg.norm(one) / np.linalg.norm(secant) for one in found]
        print(f"{share:.0%} of the way: cosine {cosines[0]:.3f} restrained, {cosines[1]:.3f} exact", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--draws", type=int, default=10)
parser.add_argument("--gradients", action="store_true", help="Also compare gradients with secants.")
arguments = parser.parse_args()
jm.configure_cpu()
truth, rows = pd.read_csv(arguments.folder / "truth.csv"), {}
with tempfile.TemporaryDirectory() as name:
    log, guessed, tuned = (Path(name) / file for file in ("log.csv", "guessed.toml", "tuned.toml"))
    for seed in ["recorded", *range(arguments.draws)]:
        (pd.read_csv(arguments.folder / "detections.csv") if seed == "recorded" else draw(truth, seed)).to_csv(
            log, index=False
        )
        seconds = run_command("init", log, "--out", guessed)[0]
        seconds += run_command("tune", log, "--model", guessed, "--out", tuned)[0]
        fitted = jm.load_model(tuned)
        rows[seed] = worst_errors(fitted) | {"seconds": seconds}
        print(seed, {key: round(float(value), 3) for key, value in rows[seed].items()}, flush=True)
        if seed == "recorded" and arguments.gradients:
            poor = jm.set_path(jm.set_path(fitted, "sensor.*.clutter_rate", 0.4), "sensor.*.detection_probability", 0.7)
            compare_gradients(log, jm.set_path(poor, "sensor.*.noise_std", 0.2), fitted)
print("the worst of each:", pd.DataFrame(rows).max(axis=1).round(3).to_dict())
