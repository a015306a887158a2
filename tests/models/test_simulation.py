import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmember as jm
from jaxmember.models.draws import as_count
from jaxmember.simulation.detections import simulate_detections
from jaxmember.simulation.simulate import set_stage
from jaxmember.simulation.uniforms import uniforms

MOTION = jm.ConstantVelocity(acceleration_std=0.5, survival_probability=0.9)
RADAR = jm.RangeBearingSensor(
    name="radar",
    position=(0, 0),
    noise_std=(2, 0.001),
    bias=(3, 0),
    detection_probability=0.8,
    detection_profile=jm.RangeTable(ranges=(0, 1000), factors=(1, 0)),
    clutter_rate=4,
    clutter_count=jm.NegativeBinomial(shape=2),
    clutter_map=jm.Grid(over=["range"], weights=[0, 1, 3]),
    echo_rate=0.5,
    region={"range": (0, 900), "bearing": (-1, 1)},
)
MODEL = jm.Model(motion=MOTION, sensors=[RADAR], births=[jm.DetectionBirth(rate=0.6, velocity_std=3)])


def test_detections_have_the_models_statistics():
    moored = pd.DataFrame({"time": [0, 3999], "track": "buoy", "x": 250.0, "y": 0.0})
    scans = jm.simulate(MODEL, moored, times=np.arange(4000)).scans
    distance, mask = scans.measurements[:, 0, :, 0], scans.mask[:, 0]
    own, clutter = mask & (distance < 300), mask & (distance >= 300)
    assert own.sum(1).mean() == pytest.approx(0.6 * 1.5, abs=0.04)
    assert np.mean(own.sum(1) == 0) == pytest.approx(0.4 * np.exp(-0.3), abs=0.025)
    assert stats.kstest(distance[own], stats.norm(253, 2).cdf).pvalue > 1e-3
    assert clutter.sum(1).mean() == pytest.approx(4, abs=0.2)
    assert clutter.sum(1).var() == pytest.approx(4 + 16 / 2, rel=0.12)
    assert np.mean(distance[clutter] > 600) == pytest.approx(0.75, abs=0.015)


def test_targets_are_born_move_and_die_by_the_second():
    site = jm.GaussianBirth(existence=0.3, mean=(-5000, 0, 0, 0), std=(1, 1, 1, 1))
    truth = jm.simulate(MODEL.replace(births=[*MODEL.births, site]), times=np.arange(4000) / 2).truth
    lives = truth.groupby("track")
    at_site = lives["x"].first() < -4000
    assert at_site.sum() == pytest.approx(4000 * (1 - 0.7**0.5), rel=0.12)
    assert (~at_site).sum() == pytest.approx(2000 * 0.6, rel=0.1)
    assert lives.size().mean() == pytest.approx(1 / (1 - 0.9**0.5), rel=0.08)
    assert lives["vx"].diff().std() == pytest.approx(0.5 * 0.5**0.5, rel=0.03)


def test_more_room_draws_the_same_detections_and_less_counts_the_lost():
    stage = set_stage(*jm.scenarios.linear(), None, None)
    (tight, lost, _), (roomy, none, _) = (
        simulate_detections(stage.model, stage.truth, stage.schedule, jax.random.key(0), room) for room in (8, 32)
    )
    assert none == 0
    assert lost == roomy.mask.sum() - tight.mask.sum() > 0
    np.testing.assert_allclose(tight.measurements, roomy.measurements[:, :, :8], atol=1e-3)


def test_sensors_keep_their_own_periods():
    schedule = set_stage(*jm.scenarios.harbour(), None, None).schedule
    for looked, period in zip(schedule.looked.T, (2, 1, 0.5), strict=True):
        np.testing.assert_allclose(schedule.time[looked], np.arange(0, 99.1, period))


@pytest.mark.parametrize("mean", [3.0, 4000.0, 6000.0, 19000.0])
def test_counts_are_poisson_quantiles_even_where_float32_rounds_the_law(mean):
    uniform = np.float32([1e-4, 0.3, 0.9, 0.9999])
    room = int(mean + 6 * mean**0.5)
    counts = jax.vmap(lambda one: as_count(None, np.float32(mean), room, one))(uniform)
    np.testing.assert_allclose(counts, stats.poisson(mean).ppf(uniform), atol=0.05 * mean**0.5)


@pytest.mark.parametrize(
    ("generator", "partitionable", "x64"),
    [("threefry2x32", True, False), ("threefry2x32", True, True), ("threefry2x32", False, False), ("rbg", True, False)],
)
def test_the_uniform_numbers_are_those_of_jax(generator, partitionable, x64, request):
    if x64:
        request.getfixturevalue("float64")
    with jax.threefry_partitionable(partitionable):
        key = jax.random.fold_in(jax.random.key(7, impl=generator), 1)
        np.testing.assert_array_equal(jax.jit(lambda: uniforms(key, 6, 50))(), jax.random.uniform(key, (50, 6)).T)
