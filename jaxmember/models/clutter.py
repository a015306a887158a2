"""A sensor's false detections."""

from __future__ import annotations

from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.counts import CountLaw
from jaxmember.models.grid import Grid
from jaxmember.models.parameters import Parameters, check_part, check_values
from jaxmember.pytree import Leaf


class SteadyClutter(Parameters):
    """False returns that recur like a target's, but that no other sensor sees and that score as clutter does.

    Filters track them, and report a track only if it is likelier to be a target.
    """

    rate: Float[Leaf, ""]
    """The mean number that begin in one scan."""
    duration: Float[Leaf, ""]
    """The mean seconds that one lasts, unless it first ends as a target would."""
    initial_count: Float[Leaf, ""] = 0.0
    """The mean number that are there before the first scan."""

    relocatable = True

    def check(self) -> None:
        check_values("rate", self.rate, at_least=0)
        check_values("initial_count", self.initial_count, at_least=0)
        check_values("duration", self.duration, above=0)


class Clutter(Parameters):
    """A sensor's fields that describe its false detections."""

    clutter_rate: Float[Leaf, ""]
    """The mean number of false detections a scan (lambda), or a second for a sensor with `own_clocks`."""
    clutter_map: Grid | None = None
    """Where in the region clutter falls. Uniform if not given."""
    clutter_count: CountLaw | None = None
    """The law of the number of false detections. Poisson if not given."""
    echo_rate: Float[Leaf, ""] | None = None
    """The mean number of further detections for each detection of a target, such as from a long hull."""
    echo_spread: Float[Leaf, ""] = 1.0
    """How widely echoes scatter about their target, as a multiple of its own detections' scatter."""
    steady_clutter: SteadyClutter | None = None

    def _check_clutter(self) -> None:
        check_values("clutter_rate", self.clutter_rate, at_least=0)
        if self.clutter_count is not None:
            if not isinstance(self.clutter_count, CountLaw):
                raise InputError("clutter_count must be a NegativeBinomial or a CountTable.")
            self.clutter_count.check_mean(self.clutter_rate)
        if self.echo_rate is not None:
            check_values("echo_rate", self.echo_rate, at_least=0)
        check_values("echo_spread", self.echo_spread, above=0)
        check_part("steady_clutter", self.steady_clutter, SteadyClutter)
