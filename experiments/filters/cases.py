"""The cases on which the filters are compared. Each gives a model and its truth for a seed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxmember as jm
from jaxmember.scenarios import Scenario


def meeting(seed: int) -> Scenario:
    """Four targets drift together, and one ends where they meet, at scan 40 of 81 (after Williams)."""
    rng, std = np.random.default_rng(seed), 0.02**0.5
    root = std * np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]])

    def wander(place: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        path = [place]
        for shift, kick in root @ _complex_normal(rng, (40, 2, 4)):
            path.append(path[-1] + velocity + shift)
            velocity = velocity + kick
        return np.array(path)

    offset, velocity = 0.1**0.5 * _complex_normal(rng, (2, 4))
    middle = 150 + 150j + offset
    places = np.concatenate([wander(middle, -velocity)[:0:-1], wander(middle, velocity)])
    places[40:, 0] = np.nan
    birth = jm.DetectionBirth(rate=0.005, velocity_std=1.0, initial_count=3)
    return _scenario(places, std, [birth], _sensors(1, 1.0, 0.9, 10, (0, 300)))


def twelve(seed: int) -> Scenario:
    """Twelve straight targets from four sites, in 30 false detections a scan (after Vo and Vo)."""
    sites = np.array([0, 400 - 600j, -800 - 200j, -200 + 800j])
    starts = sites[[0, 1, 2, 1, 1, 0, 2, 3, 2, 3, 0, 3]]
    east, north = (
        [0, -10, 20, -7, -2.5, 7.5, 12, 15, 3, -3, -20, 15],
        [-10, 5, -5, -4, 10, -5, 7, -10, 15, -15, -15, -5],
    )
    age = np.arange(100)[:, None] - np.repeat([0, 19, 39, 59, 79], [3, 3, 2, 2, 2])
    places = np.where(age >= 0, starts + (age + 1) * (np.array(east) + 1j * np.array(north)), np.nan)
    places[70:, [0, 2]] = np.nan
    births = [jm.GaussianBirth(existence=0.03, mean=[site.real, site.imag, 0, 0], std=[10] * 4) for site in sites]
    return _scenario(places, 5.0, births, _sensors(1, 10.0, 0.98, 30, (-1000, 1000)))


def manoeuvres(seed: int) -> Scenario:
    """Six aircraft at 50 m/s turn now and then, by 3 to 6 degrees a second. The model has no mode for that."""
    rng, turns = np.random.default_rng(seed), np.zeros((200, 6))
    for turn in turns.T:
        end = 0
        while end < len(turn):
            start = end + rng.integers(25, 46)
            end = start + rng.integers(10, 21)
            turn[start:end] = np.radians(rng.uniform(3, 6)) * rng.choice([-1, 1])
    heading = rng.uniform(0, 2 * np.pi, 6) + turns.cumsum(0) - turns / 2
    places = rng.uniform(-1000, 1000, (6, 2)) @ [1, 1j] + (50 * np.exp(1j * heading)).cumsum(0)
    births = [jm.DetectionBirth(rate=0.05, velocity_std=50.0)]
    return _scenario(places, 3.0, births, _sensors(3, 10.0, 0.5, 10, (-11_500, 11_500)))


CASES: dict[str, Callable[[int], Scenario]] = {
    "linear 0.9": lambda seed: jm.scenarios.linear(detection_probability=0.9),
    "linear 0.5": lambda seed: jm.scenarios.linear(detection_probability=0.5),
    "doppler": lambda seed: jm.scenarios.doppler(detection_probability=0.5),
    "crossing": lambda seed: jm.scenarios.crossing(detection_probability=0.5),
    "twelve": twelve,
    "meeting": meeting,
    "manoeuvres": manoeuvres,
    "field": lambda seed: jm.scenarios.field(targets=40, seed=seed),
}


def _complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def _sensors(count: int, noise: float, seen: float, clutter: float, side: tuple[float, float]) -> list[jm.Sensor]:
    shared = {"noise_std": [noise] * 2, "detection_probability": seen, "clutter_rate": clutter}
    return [jm.PositionSensor(name=f"s{k + 1}", region={"x": side, "y": side}, **shared) for k in range(count)]


def _scenario(places: np.ndarray, acceleration_std: float, births: list, sensors: list[jm.Sensor]) -> Scenario:
    """`places` are complex numbers by scan and target, and NaN where the target is absent."""
    time, track = np.nonzero(~np.isnan(places))
    there = places[time, track]
    motion = jm.ConstantVelocity(acceleration_std=acceleration_std, survival_probability=0.99)
    truth = pd.DataFrame({"time": time.astype(float), "track": track, "x": there.real, "y": there.imag})
    return Scenario(jm.Model(motion=motion, sensors=sensors, births=births), truth)
