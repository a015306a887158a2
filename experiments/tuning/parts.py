"""Is each optional part recovered from its own simulation, from a start that is two to three times off?"""

import sys

import jax
import numpy as np

import jaxmember as jm
from jaxmember.models.paths import find_path

REGION = {"x": (-3000, 3000), "y": (-3000, 3000)}
SCORES = jm.Scores(range=(0, 1), target=[0.1, 0.3, 0.6], clutter=[0.7, 0.2, 0.1])
TURN = jm.Mode(name="left", motion=jm.ConstantTurn(turn_rate=0.1, acceleration_std=0.2), entry_rate=0.02, exit_rate=0.1)
PARTS = {
    "modes": {},
    "persistent_error": {"persistent_error": jm.PersistentError(std=(4.0, 4.0), duration=8.0)},
    "outliers": {"outliers": jm.Outliers(probability=0.1, scale=5.0)},
    "occlusion": {"occlusion": jm.Occlusion(entry_rate=0.04, exit_rate=0.2)},
    "steady_clutter": {"steady_clutter": jm.SteadyClutter(rate=0.1, duration=20.0)},
    "own_clocks": {"own_clocks": jm.OwnClocks(rates=[0.02, 0.2]), "detection_probability": 1.0, "period": 0.25},
    "scores": {"scores": SCORES},
    "classes": {"classes": jm.Classes(names=["a", "b", "c"], confusion=0.15)},
}
ONLY = {"own_clocks": ".rates", "classes": ".confusion", "scores": ".clutter"}


def true_model(part):
    plain = jm.PositionSensor(name="b", region=REGION, noise_std=2.0, detection_probability=0.9, clutter_rate=1.0)
    motion = jm.ConstantVelocity(acceleration_std=0.05, survival_probability=0.995, modes=[TURN] * (part == "modes"))
    births = [jm.DetectionBirth(rate=0.04, initial_count=8, velocity_std=5.0)]
    return jm.Model(motion=motion, sensors=[plain.replace(name="a", **PARTS[part]), plain], births=births)


def numbers(model, path):
    leaves = jax.tree.leaves(model)
    found = {place.path: np.asarray(leaves[place.leaf]) for place in find_path(model, path)}
    return {key: value / value.sum() if key.endswith("scores.clutter") else value for key, value in found.items()}


jm.configure_cpu()
for part in sys.argv[1:] or PARTS:
    start = model = true_model(part)
    path = "motion.modes" if part == "modes" else f"sensor.a.{part}{ONLY.get(part, '')}"
    for number, (name, value) in enumerate(numbers(model, path).items()):
        start = jm.set_path(start, name, value * np.resize([0.4, 2.5] if number % 2 else [2.5, 0.4], value.shape))
    fitted = jm.tune(
        start, jm.simulate(model, duration=400, seed=0).scans, fit=path, filter=jm.MSMeMBerBP(capacity=32)
    ).model
    for (name, true), found in zip(numbers(model, path).items(), numbers(fitted, path).values(), strict=True):
        print(f"{name}: true {np.round(true, 3)}, found {np.round(found, 3)}", flush=True)
