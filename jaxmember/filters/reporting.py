"""Rules that keep a track from being reported, although the filter holds it."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmember.densities.linalg import add_up
from jaxmember.models.stacked import StackedModel
from jaxmember.settings import check_number


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReportingRules:
    max_position_std: float | None = None
    """Tracks whose root total position variance is larger are kept, but not reported."""
    min_speed: float | None = None
    """The same for tracks that move more slowly, such as those on buoys and piers."""
    max_speed_out_of_view: float | None = None
    """The same for faster tracks outside every sensor's region. They have left, where a still one is only unseen."""

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if name in RULES and limit is not None:
                check_number(name, limit, 0)

    @property
    def rules(self) -> ReportingRules:
        """Without a filter's other settings."""
        return ReportingRules(**{name: getattr(self, name) for name in RULES})

    @property
    def on_quality(self) -> ReportingRules:
        return dataclasses.replace(self.rules, max_speed_out_of_view=None)

    @property
    def on_leaving(self) -> ReportingRules:
        return ReportingRules(max_speed_out_of_view=self.max_speed_out_of_view)

    def may_report(
        self,
        model: StackedModel,
        mean: Float[Array, "state slots"],
        covariance: Float[Array, "state state slots"],
        poses: Float[Array, "sensors placing"] | None,
    ) -> Bool[Array, " slots"]:
        """Whether each track passes the rules."""
        passes, space = jnp.ones(mean.shape[1], bool), model.motion.dimensions
        if self.max_position_std is not None:
            passes &= add_up(covariance[axis, axis] for axis in range(space)) <= self.max_position_std**2
        if self.min_speed is not None:
            passes &= add_up(mean[space : 2 * space] ** 2) >= self.min_speed**2
        if self.max_speed_out_of_view is not None and poses is not None:
            still = add_up(mean[space : 2 * space] ** 2) <= self.max_speed_out_of_view**2
            passes &= still | model.in_view(mean, poses)
        return passes


RULES = tuple(field.name for field in dataclasses.fields(ReportingRules))
