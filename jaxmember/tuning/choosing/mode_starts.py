"""Where a search for motion modes begins."""

from __future__ import annotations

import numpy as np

from jaxmember.models.birth import DetectionBirth
from jaxmember.models.model import Model
from jaxmember.models.motion import AtRest, ConstantTurn, ConstantVelocity, Mode


def mode_families(model: Model, period: float) -> dict[str, list[list[Mode]]]:
    """A few starts for each kind of mode. In `period` seconds, a target has about one chance to be detected."""
    space = model.motion.dimensions
    drift = float(np.sqrt(model.motion.alone.noise_covariance(period)[space, space] / period)) or 0.1
    birth = model.detection_birth or model.gaussian_births[0]
    speed = float(np.mean(birth.velocity_std if isinstance(birth, DetectionBirth) else birth.std[space : 2 * space]))
    walk = getattr(model.motion, "drift_std", None)
    often = {"entry_rate": 0.02 / period, "exit_rate": 0.1 / period}

    def manoeuvre(std: float, wander: float | None = walk) -> list[Mode]:
        motion = ConstantVelocity(acceleration_std=std, drift_std=wander, dimensions=space)
        return [Mode(name="manoeuvre", motion=motion, **often)]

    def turns(angle: float) -> list[Mode]:
        left = ConstantTurn(
            turn_rate=angle / period, acceleration_std=angle * speed / period**0.5 / 3, drift_std=walk, dimensions=space
        )
        right = left.replace(turn_rate=-angle / period)
        return [Mode(name="left", motion=left, **often), Mode(name="right", motion=right, **often)]

    def rest(rate: float) -> list[Mode]:
        # Things at rest, such as posts, may last far longer than those that move.
        lasting = model.motion.survival_probability**0.1
        motion = AtRest(
            drift_std=drift * period / 10 if walk is None else walk / 4, survival_probability=lasting, dimensions=space
        )
        return [Mode(name="rest", motion=motion, entry_rate=rate / period, exit_rate=rate / period)]

    livelier = [manoeuvre(3 * drift), *(manoeuvre(share * speed / period**0.5) for share in (0.03, 0.1, 0.4))]
    return {
        "manoeuvre": livelier + ([] if walk is None else [manoeuvre(drift, 2 * walk)]),
        "turns": [turns(0.1), turns(0.03), turns(0.3), turns(0.6)],
        "rest": [rest(1e-4), rest(2e-3)],
    }
