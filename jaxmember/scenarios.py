"""Named scenarios: a model and its true tracks. `simulate(*scenario)` draws a log of one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmember.models.angles import Angles
from jaxmember.models.birth import DetectionBirth, GaussianBirth
from jaxmember.models.model import Model
from jaxmember.models.motion import ConstantVelocity, CoordinatedTurn
from jaxmember.models.profiles import RangeFalloff
from jaxmember.models.sensor import Sensor
from jaxmember.models.sensor_kinds import (
    BearingDopplerSensor,
    BearingSensor,
    PositionSensor,
    RangeBearingSensor,
)
from jaxmember.pytree import Leaf

__all__ = ["Scenario", "crossing", "doppler", "field", "harbour", "linear", "turning"]

_SCANS = 100
_FULL_TURN = (-np.pi, np.pi)
_MOTION = ConstantVelocity(acceleration_std=1.0, survival_probability=0.99)
_SOUTH_WEST, _NORTH_WEST, _SOUTH_EAST, _NORTH_EAST = _CORNERS = (
    (-400, -400),
    (-400, 400),
    (400, -400),
    (400, 400),
)


class Scenario(NamedTuple):
    model: Model
    truth: pd.DataFrame


class _Leg(NamedTuple):
    start: Leaf
    velocity: Leaf
    born: int
    gone: int = _SCANS
    turn_rate: float = 0.0


# The paper shows its tracks only in a figure. These start at its four birth sites, but are not its own.
_TEN_TARGETS = [
    _Leg(_SOUTH_WEST, (7, 3), born=0, gone=70),
    _Leg(_NORTH_EAST, (-3, -7), born=0),
    _Leg(_NORTH_WEST, (6, -5), born=0, gone=80),
    _Leg(_SOUTH_EAST, (-7, 2), born=10),
    _Leg(_SOUTH_WEST, (2, 8), born=20, gone=90),
    _Leg(_NORTH_EAST, (-8, -2), born=30),
    _Leg(_NORTH_WEST, (-3, -7), born=40),
    _Leg(_SOUTH_EAST, (3, 7), born=50),
    _Leg(_SOUTH_WEST, (-5, 5), born=60),
    _Leg(_NORTH_EAST, (5, -4), born=60),
]

_TURNING_TARGETS = [
    _Leg((1003.87, 1488.25), (-10, -10), born=0, turn_rate=np.radians(1 / 4)),
    _Leg((-255.89, 1011.41), (20, 3), born=9, turn_rate=np.radians(-2 / 3)),
    _Leg((-1507.38, 256.8), (11, 10), born=9, turn_rate=np.radians(-1)),
    _Leg((-1500, 250), (43, 0), born=9, gone=66),
    _Leg((246.13, 738.93), (11, 5), born=19, gone=80, turn_rate=np.radians(1 / 2)),
    _Leg((-242.62, 993.2), (-12, -12), born=39, turn_rate=np.radians(1)),
    _Leg((1000, 1500), (0, -10), born=39, turn_rate=np.radians(1 / 2)),
    _Leg((250, 750), (-50, 0), born=39, gone=80, turn_rate=np.radians(-1 / 2)),
    _Leg((1000, 1500), (-50, 0), born=59, turn_rate=np.radians(-1 / 2)),
    _Leg((250, 750), (-40, 25), born=59, turn_rate=np.radians(1 / 2)),
]
"""Each starts one second before its first scan."""
_TURNING_SITES = {(-1500, 250): 0.02, (-250, 1000): 0.02, (250, 750): 0.03, (1000, 1500): 0.03}


def linear(sensors: int = 3, detection_probability: float = 0.9, clutter_rate: float = 5.0) -> Scenario:
    """The paper's linear study: ten targets, seen by identical position sensors."""
    views = [_position_sensor(number, detection_probability, clutter_rate) for number in range(sensors)]
    return Scenario(Model(motion=_MOTION, sensors=views, births=_sites(_CORNERS, 0.1, 60)), _table(_TEN_TARGETS))


def doppler(detection_probability: float = 0.9, clutter_rate: float = 5.0) -> Scenario:
    """The paper's non-linear study: the same targets, heard by five bearing-Doppler sonars."""
    sonars = [
        BearingDopplerSensor(
            name=f"s{number + 1}",
            position=position,
            carrier_frequency=300.0,
            wave_speed=1450.0,
            noise_std=(np.radians(1), 0.7),
            detection_probability=detection_probability,
            clutter_rate=clutter_rate,
            region={"bearing": _FULL_TURN, "doppler": (-100, 100)},
        )
        for number, position in enumerate([(-350, 0), (350, 0), (0, 0), (0, -350), (0, 350)])
    ]
    return Scenario(Model(motion=_MOTION, sensors=sonars, births=_sites(_CORNERS, 0.1, 40)), _table(_TEN_TARGETS))


def turning(detection_probability: float = 0.98, clutter_rate: float = 10.0) -> Scenario:
    """The standard benchmark: ten turning targets and one radar, after the non-linear example of Vo and Vo."""
    radar = RangeBearingSensor(
        name="radar",
        position=(0, 0),
        noise_std=(10.0, np.radians(2)),
        detection_probability=detection_probability,
        clutter_rate=clutter_rate,
        region={"range": (0, 2000), "bearing": (0, np.pi)},
        detects_beyond_region=True,
    )
    motion = CoordinatedTurn(
        discrete_noise=True, acceleration_std=5.0, turn_rate_std=np.radians(1), survival_probability=0.99
    )
    births = [
        GaussianBirth(existence=existence, mean=[*place, 0, 0, 0], std=[50, 50, 50, 50, np.radians(6)])
        for place, existence in _TURNING_SITES.items()
    ]
    truth = _table(_TURNING_TARGETS, first_age=1)
    truth["turn_rate"] = [_TURNING_TARGETS[number - 1].turn_rate for number in truth["track"]]
    return Scenario(Model(motion=motion, sensors=[radar], births=births), truth)


def crossing(sensors: int = 3, detection_probability: float = 0.9, targets: int = 12, speed: float = 3.0) -> Scenario:
    """Targets leave a circle and meet in its middle after about 50 seconds."""
    angle = np.linspace(0, 2 * np.pi, targets, endpoint=False)
    outward = np.column_stack([np.cos(angle), np.sin(angle)])
    legs = [_Leg(50 * speed * ray, -speed * ray, born=3 * (number % 5)) for number, ray in enumerate(outward)]
    views = [_position_sensor(number, detection_probability, 5.0) for number in range(sensors)]
    births = _sites([leg.start for leg in legs], 0.02, 60)
    return Scenario(Model(motion=_MOTION, sensors=views, births=births), _table(legs))


def field(targets: int = 200, detection_probability: float = 0.8, seed: int = 0) -> Scenario:
    """Targets appear anywhere in a square that grows with their number. Four sensors overlap on it."""
    rng = np.random.default_rng(seed)
    edge = 3000 * np.sqrt(targets / 200)
    legs = [
        _Leg(
            rng.uniform(-0.7, 0.7, 2) * edge,
            rng.uniform(-7, 7, 2),
            born,
            min(born + rng.integers(40, 100), _SCANS),
        )
        for born in rng.integers(0, 60, targets)
    ]
    sides = (-edge, edge / 3), (-edge / 3, edge)
    views = [
        _position_sensor(number, detection_probability, targets / 10).replace(region={"x": x, "y": y})
        for number, (x, y) in enumerate((x, y) for y in sides for x in sides)
    ]
    births = [DetectionBirth(rate=targets / _SCANS, velocity_std=5.0)]
    return Scenario(Model(motion=_MOTION, sensors=views, births=births), _table(legs))


def harbour() -> Scenario:
    """The demo: six boats that turn and cross, under a radar, a lidar and a camera that keep their own time."""
    legs = [
        _Leg((-420, 120), (8, 1), born=0, turn_rate=0.006),
        _Leg((400, 520), (-7, -1), born=0, turn_rate=0.008),
        _Leg((-300, 600), (3, -5), born=10, gone=90, turn_rate=0.012),
        _Leg((300, 90), (-2, 6), born=20, turn_rate=0.010),
        _Leg((-60, 80), (-4, 5), born=35, turn_rate=-0.015),
        _Leg((120, 640), (5, -4), born=45, turn_rate=-0.020),
    ]
    radar = RangeBearingSensor(
        name="radar",
        position=(0, 0),
        period=2.0,
        noise_std=(6.0, np.radians(1.5)),
        detection_probability=0.85,
        clutter_rate=8.0,
        region={"range": (20, 800), "bearing": (0, np.pi)},
        file_angles=Angles("degrees"),
    )
    lidar = PositionSensor(
        name="lidar",
        position=(-200, 200),
        period=1.0,
        noise_std=(3.0, 3.0),
        detection_probability=0.9,
        detection_profile=RangeFalloff(half_range=350, width=60),
        clutter_rate=2.0,
        region={"x": (-550, 250), "y": (0, 650)},
    )
    camera = BearingSensor(
        name="camera",
        position=(500, 0),
        period=0.5,
        noise_std=[np.radians(0.7)],
        detection_probability=0.7,
        clutter_rate=1.0,
        region={"bearing": (np.radians(90), np.radians(180))},
        file_angles=Angles("degrees"),
    )
    motion = ConstantVelocity(acceleration_std=0.4, survival_probability=0.99)
    model = Model(motion=motion, sensors=[radar, lidar, camera], births=[DetectionBirth(rate=0.06, velocity_std=5.0)])
    return Scenario(model, _table(legs))


def _position_sensor(number: int, detection_probability: float, clutter_rate: float) -> Sensor:
    return PositionSensor(
        name=f"s{number + 1}",
        noise_std=(10.0, 10.0),
        detection_probability=detection_probability,
        clutter_rate=clutter_rate,
        region={"x": (-1000, 1000), "y": (-1000, 1000)},
    )


def _sites(places: Iterable[Sequence[float]], existence: float, variance: float) -> list[GaussianBirth]:
    std = np.sqrt([variance, variance, 25, 25])
    return [GaussianBirth(existence=existence, mean=[*place, 0, 0], std=std) for place in places]


def _table(legs: Sequence[_Leg], first_age: int = 0) -> pd.DataFrame:
    parts = []
    for number, leg in enumerate(legs, start=1):
        time = np.arange(leg.born, leg.gone, dtype=float)
        age = time - leg.born + first_age
        turned, initial = leg.turn_rate * age, complex(*leg.velocity)
        position = complex(*leg.start) + initial * age * np.sinc(turned / (2 * np.pi)) * np.exp(0.5j * turned)
        velocity = initial * np.exp(1j * turned)
        state = {"x": position.real, "y": position.imag, "vx": velocity.real, "vy": velocity.imag}
        parts.append(pd.DataFrame({"time": time, "track": number} | state))
    return pd.concat(parts).sort_values(["time", "track"], ignore_index=True)
