import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxmember as jm
from jaxmember.tracking.places import with_only

RADAR = jm.RangeBearingSensor(
    name="radar",
    position=(0, 0),
    noise_std=(2, 0.01),
    detection_probability=0.8,
    detection_profile=jm.RangeFalloff(half_range=300, width=50),
    clutter_rate=1.5,
    region={"range": (0, 900), "bearing": (-2, 2)},
)
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.5, survival_probability=0.8),
    sensors=[RADAR],
    births=[jm.GaussianBirth(existence=0.4, mean=(250, 0, 0, 0), std=(5, 5, 1, 1))],
)
LIKE = jm.scans_from_arrays(MODEL, [{"radar": []}] * 4).padded_to(16)
BUOY = pd.DataFrame({"time": [0, 3], "track": "buoy", "x": 250.0, "y": 0.0})
KEYS = jax.random.split(jax.random.key(0), 20_000)


def assert_gradients(loss, exact, values):
    """Within four standard errors, which twenty batches give, and those must be small."""
    found = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(values, KEYS.reshape(20, -1))
    for path, wanted in jax.grad(exact)(values).items():
        error = 4 * np.std(found[path], ddof=1) / 20**0.5
        assert abs(found[path].mean() - wanted) < error < 0.3 * abs(wanted), path


def draw(model, values, keys, *truth, **options):
    for path, value in values.items():
        model = jm.set_path(model, path, value)
    return jax.vmap(lambda key: jm.sample(model, LIKE, key, *truth, **options))(keys)


def test_a_sample_is_the_simulation_of_its_seed_and_says_who_made_each_detection():
    model = jm.set_path(MODEL, "birth.1.existence", 0.99)
    drawn = jm.sample(model, LIKE, jax.random.key(3), assignments=True)
    scans, truth = jm.simulate(model, times=LIKE, seed=3, assignments=True)
    assert drawn.scans.mask.shape == LIKE.mask.shape
    np.testing.assert_array_equal(np.sort(drawn.truth.state[drawn.truth.alive][:, 0]), np.sort(truth["x"]))
    rows = [np.column_stack([s.measurements[s.mask], s.made_by[s.mask]]) for s in (drawn.scans, scans)]
    np.testing.assert_array_equal(*(np.unique(one, axis=0) for one in rows))
    scan, _, slot = np.nonzero(scans.made_by >= 0)
    maker = truth.set_index(["time", "track"]).loc[list(zip(scan, scans.made_by[scan, 0, slot], strict=True))]
    assert 0 < len(scan) < scans.mask.sum()
    np.testing.assert_allclose(scans.measurements[scan, 0, slot, 0], np.hypot(maker["x"], maker["y"]), atol=8)


def test_the_plain_gradient_follows_the_measurements_and_misses_whether_they_happen():
    def first_ranges(x):
        runs = draw(MODEL, {"sensor.radar.position.x": x}, KEYS[:50], BUOY, assignments=True)
        own = runs.scans.made_by == 0
        return jnp.stack([runs.scans.measurements[..., 0].mean(where=own), own.mean()])

    np.testing.assert_allclose(jax.jit(jax.jacobian(first_ranges))(0.0), [-1, 0], atol=1e-5)


def test_the_corrected_gradient_is_that_of_the_expected_number_of_detections():
    hiding = jm.Occlusion(entry_rate=0.5, exit_rate=0.5)
    model = MODEL.replace(sensors=[RADAR.replace(echo_rate=0.5, occlusion=hiding)])
    start = {"position.x": 0.0, "detection_probability": 0.8, "clutter_rate": 1.5, "echo_rate": 0.5}
    start = {f"sensor.radar.{path}": value for path, value in (start | {"occlusion.entry_rate": 0.5}).items()}

    def loss(values, keys):
        runs = draw(model, values, keys, BUOY)
        return runs.mean_of(runs.scans.mask.sum((2, 3)))

    def exact(values):
        x, peak, clutter, echoes, entry = (values[path] for path in start)
        return clutter + (1 + echoes) * peak * jax.nn.sigmoid((50 + x) / 50) * 0.5 / (0.5 + entry)

    assert loss(start, KEYS[:2000]) == pytest.approx(1.5 + 1.5 * 0.8 * expit(1) / 2, abs=0.06)
    assert_gradients(loss, exact, start)


def test_the_corrected_gradient_counts_births_and_deaths():
    model = MODEL.replace(births=[*MODEL.births, jm.DetectionBirth(rate=0.3, velocity_std=1)])
    start = {"birth.1.existence": 0.4, "birth.2.rate": 0.3, "motion.survival_probability": 0.8}

    def loss(values, keys):
        runs = draw(model, values, keys, max_targets=12)
        return runs.mean_of(runs.truth.alive[:, -1].sum(-1))

    def exact(values):
        existence, rate, survival = (values[path] for path in start)
        return (existence + rate) * sum(survival**age for age in range(4))

    assert_gradients(loss, exact, start)


def test_what_finds_no_room_is_counted_and_warned_of():
    crowded = jm.set_path(MODEL, "sensor.radar.clutter_rate", 40)
    with pytest.warns(jm.TrackingWarning, match="padded_to"):
        assert jm.sample(crowded, LIKE, jax.random.key(3), assignments=True).dropped_detections > 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.sample(MODEL, LIKE, 0), "one key"),
        (lambda: jm.sample(MODEL, LIKE, KEYS), "jax.vmap"),
        (lambda: jm.sample(MODEL, np.arange(4), KEYS[0]), "scans of one log"),
        (lambda: jm.sample(MODEL, LIKE, KEYS[0], jm.Truth(*np.ones((3, 4, 2)))), "x, y, vx, vy on a last axis"),
        (lambda: jax.jit(lambda like: jm.sample(MODEL, like, KEYS[0], BUOY))(LIKE), "traced times"),
        (lambda: jm.Sample(LIKE, None, np.zeros((5, 4)), 0, 0).mean_of(np.zeros(4)), r"of shape \(5,\)"),
        (lambda: jax.grad(lambda x: jm.set_path(MODEL, "sensor.radar.position", [x] * 3))(0.0), r"shape \(2,\)"),
    ],
)
def test_a_wrong_argument_is_refused(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def test_a_part_of_a_log_keeps_the_target_behind_each_detection():
    mask = np.ones((2, 2, 3), bool)
    made_by = np.arange(mask.size).reshape(mask.shape)
    log = jm.Scans(
        time=np.arange(2.0),
        dt=np.ones(2),
        measurements=made_by[..., None],
        mask=mask,
        looked=mask[..., 0],
        made_by=made_by,
    )
    for part in (log.of_sensors(np.array([False, True])), with_only(log, made_by % 2 == 1)):
        np.testing.assert_array_equal(part.made_by[part.mask], part.measurements[part.mask, 0])
