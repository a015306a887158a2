import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.filters.sequential import Correction, SequentialFilter
from jaxmember.sweeps.own_code import _parts

SENSOR = jm.PositionSensor(
    name="a", noise_std=2.0, detection_probability=0.9, clutter_rate=0.5, region={"x": (-500, 500), "y": (-500, 500)}
)
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.2, survival_probability=0.99),
    sensors=[SENSOR],
    births=[jm.GaussianBirth(existence=0.2, mean=(0, 0, 0, 0), std=(5, 5, 1, 1))],
)
SCAN = jm.scans_from_arrays(MODEL, [{"a": [[1.0, 2.0], [-6.0, 3.0]]}])[0]
ODDS = 0.2 * 0.9 * np.exp(-np.array([5, 45]) / 58) / (2 * np.pi * 29) / 0.5e-6
"""Of the birth having made each detection."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Alone(jm.SequentialFilter):
    """Each track is updated as if there were no other."""

    trust: float = 1.0

    def correct(self, components, look, background, key):
        forecast = self.density.forecast(self.density.branch(components.belief, 1), look)
        detected = self.trust * background.likelihood_ratio(forecast.log_likelihood(), look)
        missed = 1 - forecast.detection_probability
        total = missed + detected.sum(0)
        belief = self.density.merge(forecast.blend(missed / total, detected / total), jnp.ones_like(total))
        evidence = 1 - components.existence + components.existence * total[0]
        updated = components._replace(existence=components.existence * total[0] / evidence, belief=belief)
        return jm.Correction(updated, 1 / (1 + detected[:, 0] @ components.existence), jnp.log(evidence).sum())


class Unrivalled(jm.PartitionFilter):
    def weigh_subsets(self, prior, subsets, scan):
        weights = prior.existence * jnp.exp(subsets.log_score)
        evidence = 1 - prior.existence + weights.sum(0)
        return weights / evidence, jnp.log(evidence).sum()


@dataclasses.dataclass(frozen=True)
class Doubtful(jm.Gaussian):
    inflation: float = 2.0

    def moments(self, belief):
        return jm.Moments(belief.mean, self.inflation * belief.covariance)


@pytest.mark.parametrize("kind", [Alone, Unrivalled])
def test_a_filter_from_public_names_gives_the_bernoulli_update(kind):
    tracker = kind(capacity=3)
    _, info = tracker.step(MODEL, tracker.init(MODEL), SCAN)
    evidence = 0.8 + 0.2 * 0.1 + ODDS.sum()
    assert tracker.name == kind.__name__
    assert info.estimates.existence.sum() == pytest.approx(1 - 0.8 / evidence, rel=1e-5)
    assert info.log_likelihood == pytest.approx(np.log(evidence) + 2 * np.log(0.5e-6) - 0.5, rel=1e-5)


def test_a_class_takes_the_models_settings_and_its_own():
    model = MODEL.replace(filter_settings={"prune_threshold": 0.1, "max_subsets": 2})
    assert jm.make_filter(model, Alone, trust=0.5) == Alone(prune_threshold=0.1, trust=0.5)
    assert jm.make_filter(model, Alone, Doubtful()).density == Doubtful()
    assert jm.Tracker(model, Alone).filter.prune_threshold == 0.1
    with pytest.raises(jm.InputError, match="must still define correct"):
        jm.Tracker(model, jm.SequentialFilter)


def test_it_grows_its_capacity_and_holds_a_density_of_the_users():
    model = MODEL.replace(births=[jm.DetectionBirth(rate=1, velocity_std=1)])
    posts = np.column_stack([np.arange(6) * 50.0, np.zeros(6)])
    scans = jm.scans_from_arrays(model, [{"a": posts}] * 3)
    tracks = jm.track(model, scans, Alone(capacity=4, density=Doubtful(inflation=1e4)), check=False)
    np.testing.assert_allclose(np.sort(tracks.to_dataframe().query("time == 2")["x"]), posts[:, 0], atol=1e-2)
    assert (tracks.covariance[:, 0, 0] > 1e4).all()


def test_hooks_are_overridden_and_called_by_their_former_names():
    class Old(SequentialFilter):
        def _correct(self, components, look, background, key):
            return Correction(components, jnp.ones(len(look.mask)), jnp.zeros(()), jnp.int32(0))

        def _count(self, existence):
            return jnp.int32(1)

    class Eager:
        def _count(self, existence):
            return super()._count(existence) + 1

    class Mixed(Eager, jm.MSMeMBerBP):
        pass

    class Newer(Mixed):
        def count_targets(self, existence):
            return 10 * super().count_targets(existence)

    old = Old(capacity=3)
    estimates = old.step(MODEL, old.init(MODEL), SCAN)[1].estimates
    assert estimates.existence[estimates.reported].tolist() == pytest.approx([0.2])
    assert Newer().count_targets(np.ones(2)) == Newer()._count(np.ones(2)) == 30
    # A stored sweep knows a class by what its author wrote.
    assert _parts(Old, "tests")[1].keys() - {"_abc_impl"} == {"_correct", "_count"}


def test_a_hook_that_is_missing_or_returns_other_shapes_is_named():
    class Branched(jm.SequentialFilter):
        def correct(self, components, look, background, key):
            return jm.Correction(components._replace(belief=self.density.branch(components.belief, 1)), look.mask, 0.0)

    for tracker, message in [(Branched(), r"density\.merge"), (jm.PartitionFilter(), "define weigh_subsets")]:
        with pytest.raises(jm.InputError, match=message):
            jax.eval_shape(tracker.step, MODEL, jax.eval_shape(tracker.init, MODEL), SCAN)
