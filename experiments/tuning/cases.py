"""The logs and bad starts that the tuning experiments share."""

import jax
import numpy as np

import jaxmember as jm

# Detection probability, clutter rate and noise.
SENSORS = [(0.9, 5.0, 10.0), (0.7, 12.0, 6.0), (0.5, 8.0, 15.0)]


def unequal_linear():
    """The `linear` scenario with three sensors that differ in everything."""
    model, truth = jm.scenarios.linear()
    sensors = [
        sensor.replace(detection_probability=probability, clutter_rate=rate, noise_std=[noise, noise])
        for sensor, (probability, rate, noise) in zip(model.sensors, SENSORS, strict=True)
    ]
    return model.replace(sensors=sensors), truth


def bad_start(model, seed):
    """Every rate, noise and odds of detection is 2 to 8 times too large or too small."""
    rng = np.random.default_rng(seed)

    def factor():
        return 2 ** (rng.choice([-1, 1]) * rng.uniform(1, 3))

    for sensor in model.sensors:
        odds = factor() * sensor.detection_probability / (1 - sensor.detection_probability)
        model = jm.set_path(model, f"sensor.{sensor.name}.detection_probability", odds / (1 + odds))
        model = jm.set_path(model, f"sensor.{sensor.name}.clutter_rate", factor() * sensor.clutter_rate)
        model = jm.set_path(model, f"sensor.{sensor.name}.noise_std", factor() * sensor.noise_std)
    field = "rate" if model.detection_birth else "existence"
    model = jm.set_path(model, f"birth.*.{field}", factor() * getattr(model.births[0], field))
    return jm.set_path(model, "motion.acceleration_std", factor() * model.motion.acceleration_std)


def worst_error(fitted, true):
    """The largest relative error in any sensor's detection probability, clutter rate or noise."""

    def numbers(model):
        parts = [(s.detection_probability, s.clutter_rate, s.noise_std) for s in model.sensors]
        return np.hstack(jax.tree.leaves(parts))

    return np.abs(numbers(fitted) / numbers(true) - 1).max()


def mean_ospa(model, runs):
    return np.mean([jm.score(jm.track(model, scans).to_dataframe(), truth).ospa for scans, truth in runs])
