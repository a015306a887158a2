"""Rates of clutter, detection and birth that change at known times."""

from __future__ import annotations

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.fields import PER_LOOK, declarations, nested, positive, probability, setting
from jaxmember.models.parameters import Parameters, check_rising, check_values
from jaxmember.pytree import Leaf, dynamic_fields, unchecked_replace

SAME_TIME = 1e-6
"""Seconds within which two scans' times count as one."""
_AT_EACH_TIME: Any = {"default": None, "form": "list", "length": lambda schedule: len(schedule.times), "fit": "default"}


class Schedule(Parameters):
    """New values for a sensor's or a birth's numbers, one for each of `times`. Until the first, its own hold."""

    # Static, so that they stay float64 and can be dates.
    times: tuple[float, ...] = setting("list")
    """Seconds on the log's clock."""
    clutter_rate: Float[Leaf, " times"] | None = positive(at_least=0, unit=PER_LOOK, **_AT_EACH_TIME)
    detection_probability: Float[Leaf, " times"] | None = probability(**_AT_EACH_TIME)
    rate: Float[Leaf, " times"] | None = positive(at_least=0, unit="per second", **_AT_EACH_TIME)
    """Of a birth from detections."""
    existence: Float[Leaf, " times"] | None = probability(unit="per second", **_AT_EACH_TIME)
    """Of a Gaussian birth."""
    interpolate: bool = setting("flag", default=False)
    """Whether straight lines join the values. Otherwise each holds until the next."""

    @property
    def values(self) -> dict[str, Float[Leaf, " times"]]:
        return {name: values for name in dynamic_fields(self) if (values := getattr(self, name)) is not None}

    def value(self, name: str, before: Leaf, elapsed: Float[Leaf, "*scans times"]) -> Float[Leaf, "*scans"]:
        """One number, given its value `before` the schedule and the seconds that have passed since each time."""
        arrays = elapsed.__array_namespace__()
        reached = (elapsed >= -SAME_TIME).astype(elapsed.dtype)
        if self.interpolate:
            along = arrays.clip(elapsed[..., :-1] / np.diff(self.times).astype(elapsed.dtype), 0, 1)
            reached = arrays.concat([reached[..., :1], along], axis=-1)
        weights = -arrays.diff(reached, append=0.0)
        return before * (1 - reached[..., 0]) + (weights * self.values.get(name, before)).sum(-1)

    def elapsed(self, time: Float[Array, ""], remainder: Float[Array, ""] | None) -> Float[Array, " times"]:
        """On the device, from a scan's time and its `time_remainder`."""
        rounded = time - jnp.array(self.times, float)
        return rounded if remainder is None else rounded + (remainder - jnp.array(rounding_error(self.times), float))

    def check(self) -> None:
        try:
            times = np.array(self.times, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"A schedule's times must be a list of seconds, not {self.times!r}.") from None
        check_values("times", times, lengths=(max(times.size, 1),))
        check_rising("times", times, "rise")
        self._set("times", tuple(times.tolist()))
        super().check()
        if not self.values:
            raise InputError(f"A schedule needs values for one of: {', '.join(dynamic_fields(self))}.")


class Scheduled(Parameters):
    """A piece of a model whose rates may follow a schedule."""

    schedule: Schedule | None = nested(Schedule)
    """How its rates change over time."""

    def as_scheduled(self, time: Float[Array, ""], remainder: Float[Array, ""] | None) -> Self:
        """As it is in one scan, and so with no schedule. Its leaves may be stacked along a first axis."""
        if (schedule := self.schedule) is None:
            return self
        elapsed = schedule.elapsed(time, remainder)
        now = {name: schedule.value(name, getattr(self, name), elapsed) for name in schedule.values}
        return unchecked_replace(self, schedule=None, **now)

    def over_time(self, name: str, time: Float[Leaf, " scans"]) -> Float[np.ndarray, " scans"]:
        """On the host: one of its numbers at each time."""
        own = float(getattr(self, name))
        if self.schedule is None:
            return np.full(len(time), own)
        return np.asarray(self.schedule.value(name, own, np.subtract.outer(np.asarray(time), self.schedule.times)))

    def highest(self, name: str) -> float:
        """On the host: the most that one of its numbers ever is."""
        return float(np.max(self.schedule.values.get(name, 0) if self.schedule else 0, initial=getattr(self, name)))

    def check(self) -> None:
        own = [name for name in dynamic_fields(Schedule) if name in declarations(self)]
        for name in own:
            if callable(value := getattr(self, name)) or isinstance(value, Schedule):
                raise InputError(
                    f"{name} must be one number, not a {'function' if callable(value) else 'schedule'}. To change it "
                    f"over time, give its first value, and add schedule=Schedule(times=[...], {name}=[...])."
                )
        super().check()
        for name in self.schedule.values if self.schedule else ():
            if name not in own:
                raise InputError(f"The schedule of a {type(self).__name__} can set {' and '.join(own)}, not {name}.")


def rounding_error(time: Any) -> Float[np.ndarray, "*scans"]:
    """What seconds lose on their way to the device. In float32 a date is rounded to 128 s."""
    return np.asarray(time, np.float64) - np.asarray(time, jnp.result_type(float))
