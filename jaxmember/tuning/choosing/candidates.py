"""What model selection can add to a model: each sensor's declared parts, a random walk, and motion modes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxmember.io.logs.assembly import is_carried
from jaxmember.models.fields import declarations
from jaxmember.models.model import Model
from jaxmember.models.motion import Mode
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.choosing.mode_starts import mode_families
from jaxmember.tuning.choosing.parts import DRIFT, can_add, can_switch_off, part_class, with_drift, with_plain_part
from jaxmember.tuning.choosing.trials import Move, scaled

CALMER = "/motion.acceleration_std"
MOST_ENTRIES = 500
"""Of all the covariances that one track holds in an update. The time that `tune` takes grows with them."""
_MODE_MOVES = {
    "rest": ["drift_std"],
    "manoeuvre": ["acceleration_std", "entry_rate"],
    "turns": ["turn_rate", "acceleration_std", "entry_rate"],
}


class Candidate(NamedTuple):
    """Parts that are tried, and kept or dropped, together."""

    name: str
    paths: Move
    starts: Callable[[Model], Sequence[Model]]
    """A model with the parts, at a few sets of numbers. The first is the plainest."""
    moves: Sequence[Move]
    price: float = 1.0
    """What it must gain, as a multiple of what one part must."""
    making_up: Move = ()
    """If a later candidate may do its job: the numbers that must change for the model to do without it."""
    suits: Callable[[Model], bool] = lambda _: True
    """Whether it is worth a trial beside the parts that a model has."""


Rivals = Sequence[Candidate]
"""Of these, at most one is taken."""


def entries(model: Model) -> int:
    """Of the covariances that a track holds for each of its modes."""
    return model.gaussians_a_mode * model.augmented_size**2


def kinds_of_sensor(model: Model) -> list[list[Sensor]]:
    kinds: dict[Any, list[Sensor]] = {}
    for sensor in model.sensors:
        kinds.setdefault((type(sensor), sensor.columns, sensor.listens), []).append(sensor)
    return list(kinds.values())


def sensor_candidates(model: Model, period: float) -> list[Rivals]:
    """The sensors of one kind try a part together. Parts can stand in for each other, so their order matters."""
    offers = []
    for kind in kinds_of_sensor(model):
        for field in filter(functools.partial(can_add, kind[0]), declarations(kind[0])):
            part = part_class(kind[0], field)
            if part and can_switch_off(part) and (turn := part.turn(kind[0], model)) is not None:
                offers.append((turn, _part_candidate(field, kind, period)))
    candidates = [candidate for _, candidate in sorted(offers, key=lambda offer: offer[0])]
    errors = [one for one in candidates if one.starts(model)[0].lasting_errors]
    if sum(len(sensor.columns) for sensor in model.sensors) + model.augmented_size > (MOST_ENTRIES / 2) ** 0.5:
        candidates, errors = [one for one in candidates if one not in errors], []
    # To one sensor, a random walk looks much like an error that persists.
    walk = [] if any(one.price < 0 for one in errors) else [_walk(model, period, has_rival=bool(errors))]
    return [[*errors[:1], *walk], *([one] for one in candidates if one not in errors[:1])]


def _part_candidate(field: str, sensors: Sequence[Sensor], period: float) -> Candidate:
    kind: Any = part_class(sensors[0], field)
    names = [sensor.name for sensor in sensors]

    def move(patterns: Move) -> Move:
        owners = [{"sensor": f"sensor.{name}", "part": f"sensor.{name}.{field}"} for name in names]
        return list(dict.fromkeys(path.format(**owner) for owner in owners for path in patterns))

    def added_to(model: Model) -> Model:
        return model.replace(
            sensors=[with_plain_part(s, field, period) if s.name in names else s for s in model.sensors]
        )

    def varied(model: Model, factors: Mapping[str, float]) -> Model:
        return functools.reduce(lambda one, path: scaled(one, move([path]), factors[path]), factors, model)

    def starts(model: Model) -> list[Model]:
        plain = added_to(model)
        return [plain, *(varied(plain, factors) for factors in kind.further_starts)]

    def suits(model: Model) -> bool:
        if kind.gaussians > 1 and 2 * entries(added_to(model)) > MOST_ENTRIES:  # the room is better spent on modes
            return False
        return kind.turn(model.sensors[model.sensor_names.index(names[0])], model) is not None

    fitted = {name: one for name, one in declarations(kind).items() if one.fit == "default"}
    moves = [*(kind.moves or ([f"{{part}}.{name}"] for name in fitted))]
    for name in (name for name, one in fitted.items() if one.form == "by_column"):
        moves += [[f"{{part}}.{name}.{c}", f"{{sensor}}.noise_std.{c}"] for c in sensors[0].columns[1:]]
    candidate = Candidate(field.replace("_", " "), move(["{part}"]), starts, list(map(move, moves)), suits=suits)
    if not getattr(with_plain_part(sensors[0], field, period), field).lasting_error:
        return candidate
    # A moving sensor's own place and heading err for a while at a time. `tune` may still drop the part.
    if all(map(is_carried, sensors)):
        return candidate._replace(price=-math.inf)
    return candidate._replace(making_up=move(["{sensor}.noise_std"]))


def _walk(model: Model, period: float, has_rival: bool) -> Candidate:
    """It must beat a rival clearly, as a track that walks soon forgets its velocity, and so who is who after a gap."""
    noise = [f"sensor.{name}.noise_std" for name in model.sensor_names]

    def starts(model: Model) -> list[Model]:  # the sensors' and the motion's noise have stood in for it
        walking = [scaled(with_drift(model, period, size), noise, left) for size, left in [(0.5, 1.0), (1.2, 0.5)]]
        return [scaled(one, [CALMER], calm) for one in walking for calm in (1, 4, 30)]

    moves = [[DRIFT], noise, [CALMER], ["birth.1.velocity_std"]]
    return Candidate("a random walk", [DRIFT], starts, moves, price=1 + has_rival, making_up=[CALMER])


def mode_candidates(model: Model, period: float) -> list[Rivals]:
    families = {name: _modes(name, starts) for name, starts in mode_families(model, period).items()}
    rounds = [[families["rest"]], [families["manoeuvre"], families["turns"]]]
    return [[one for one in rivals if one.suits(model)] for rivals in rounds]


def _modes(family: str, starts: list[list[Mode]]) -> Candidate:
    paths = [f"motion.modes.{mode.name}" for mode in starts[0]]

    def with_modes(model: Model, new: Sequence[Mode]) -> Model:
        modes = {mode.name: mode for mode in (*model.motion.modes, *new)}
        return model.replace(motion=model.motion.replace(modes=list(modes.values())))

    def tries(model: Model) -> list[Model]:
        # Targets that move may be livelier than the average was, and those that go straight calmer.
        plain = [with_modes(model, modes) for modes in starts]
        return plain + [scaled(one, [CALMER], 1 / 3 if family == "rest" else 4) for one in plain]

    def suits(model: Model) -> bool:
        return (len(model.motions) + len(paths)) * entries(model) <= MOST_ENTRIES

    moves = [[CALMER], *([f"{path}.{field}" for path in paths] for field in _MODE_MOVES[family])]
    # Two modes must clearly beat one, or they may be mere levels of noise.
    return Candidate(family, paths, tries, moves, price=len(paths) ** 2, suits=suits)
