"""Schedules, maps that are functions, adaptation and a replaced model, each against a plainer way to the same end."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

DATE = 1_766_000_000.0
SCANS, CHANGE = 60, 20
SENSOR = jm.PositionSensor(
    name="radar", region={"x": (-500, 500), "y": (-500, 500)}, noise_std=4, clutter_rate=1, detection_probability=0.95
)
BIRTH = jm.DetectionBirth(rate=0.05, velocity_std=3, initial_count=4)
MOTION = jm.ConstantVelocity(acceleration_std=0.2, survival_probability=0.995)
MODEL = jm.Model(motion=MOTION, sensors=[SENSOR], births=[BIRTH])
FILTER = jm.MSMeMBerBP(capacity=64)
ADAPT = ["sensor.*.clutter_rate", "sensor.radar.detection_probability"]
CLUTTER, DETECTION = "sensor.radar.clutter_rate", "sensor.radar.detection_probability"
TRUTH = pd.DataFrame(
    [(DATE + t, k, 200 * k - 300 + t, 100 * k - t) for t in range(SCANS) for k in range(4)],
    columns=["time", "track", "x", "y"],
)
CHANGING = MODEL.replace(
    sensors=[
        SENSOR.replace(schedule=jm.Schedule(times=[DATE + CHANGE], clutter_rate=[12], detection_probability=[0.6]))
    ],
    births=[BIRTH.replace(schedule=jm.Schedule(times=[DATE + CHANGE], rate=[0.2]))],
)
AFTER = MODEL.replace(
    sensors=[SENSOR.replace(clutter_rate=12, detection_probability=0.6)], births=[BIRTH.replace(rate=0.2)]
)


@pytest.fixture(scope="module")
def scans():
    return jm.simulate(CHANGING, TRUTH).scans.padded_to(32)


@pytest.fixture(scope="module")
def adapted(scans):
    return jm.track(MODEL, scans, FILTER, adapt=ADAPT)


def feed(tracker, scans):
    return [tracker.update(float(one.time), {"radar": one.measurements[0][one.mask[0]]}) for one in scans]


def test_a_schedule_holds_or_joins_its_values():
    steps = jm.Schedule(times=[10, 20], clutter_rate=[4, 8])
    for schedule, expected in [(steps, [1, 4, 4, 8, 8]), (steps.replace(interpolate=True), [1, 4, 6, 8, 8])]:
        found = SENSOR.replace(schedule=schedule).over_time("clutter_rate", np.array([9.9, 10, 15, 20, 99]))
        np.testing.assert_allclose(found, expected)


def test_the_simulator_changes_at_the_scheduled_date(scans):
    before, after = (jm.simulate(model, TRUTH).scans.mask.sum((1, 2)) for model in (MODEL, AFTER))
    np.testing.assert_array_equal(scans.mask.sum((1, 2)), [*before[:CHANGE], *after[CHANGE:]])


def test_births_keep_to_their_schedules():
    site = jm.GaussianBirth(existence=0, mean=[9000, 0, 0, 0], std=[1, 1, 1, 1])
    births = [
        site.replace(mean=[-9000, 0, 0, 0]),
        site.replace(schedule=jm.Schedule(times=[5, 8], existence=[1, 0])),
        jm.DetectionBirth(rate=0, velocity_std=1, schedule=jm.Schedule(times=[10, 11], rate=[20, 0])),
    ]
    first = jm.simulate(MODEL.replace(births=births), duration=15).truth.groupby("track").first()
    assert first.query("x > 5000")["time"].tolist() == [5, 6, 7]
    assert set(first.query("x < 5000")["time"]) == {10}


def test_a_schedule_is_the_same_as_to_replace_the_model(scans, tmp_path):
    jm.save_model(CHANGING, tmp_path / "model.toml")
    scheduled = jm.load_model(tmp_path / "model.toml")
    tracker = jm.Tracker(MODEL, FILTER, max_detections=32)
    parts = feed(tracker, scans[:CHANGE])
    tracker.model = AFTER
    expected = jm.Tracks.concatenate(parts + feed(tracker, scans[CHANGE:]))
    live = jm.Tracks.concatenate(feed(jm.Tracker(scheduled, FILTER, max_detections=32), scans))
    for found in jm.track(scheduled, scans, FILTER), live:
        np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-4)
        np.testing.assert_array_equal(found.track, expected.track)


def test_adapted_numbers_follow_the_change(scans, adapted):
    clutter, detection = adapted.adapted[CLUTTER], adapted.adapted[DETECTION]
    assert clutter[CHANGE - 1] < 2
    assert detection[CHANGE - 1] > 0.88
    assert clutter[CHANGE + 10 :].mean() == pytest.approx(12, rel=0.2)
    assert detection[CHANGE + 20 :].mean() == pytest.approx(0.6, abs=0.1)
    assert len(jm.plot_adapted(adapted, CHANGING).axes) == 2
    assert len(jm.tracks_at(MODEL, adapted, every=2).adapted[CLUTTER]) == SCANS // 2


def test_each_scan_is_filtered_with_the_estimates_before_it(scans, adapted):
    tracker, found = jm.Tracker(MODEL, FILTER, max_detections=32), []
    for index in range(30):
        found += feed(tracker, scans[index : index + 1])
        for path, estimates in adapted.adapted.items():
            tracker.model = jm.set_path(tracker.model, path, estimates[index])
    np.testing.assert_allclose(jm.Tracks.concatenate(found).log_likelihood, adapted.log_likelihood[:30], rtol=1e-3)


def test_a_live_tracker_adapts_alike_through_a_file_and_a_new_model(scans, adapted, tmp_path):
    tracker = jm.Tracker(MODEL, FILTER, max_detections=32, max_delay=2, adapt=ADAPT)
    parts = feed(tracker, scans[:25])
    tracker.save(tmp_path / "tracker.npz")
    tracker = jm.Tracker.load(tmp_path / "tracker.npz")
    parts += feed(tracker, scans[25:30])
    tracker.model = MODEL.replace()
    found = jm.Tracks.concatenate(parts + feed(tracker, scans[30:]))
    for path in CLUTTER, DETECTION:
        np.testing.assert_allclose(found.adapted[path], adapted.adapted[path], rtol=1e-2)
    tracker = jm.Tracker(MODEL, FILTER, max_detections=32, adapt=ADAPT)
    last = feed(tracker, scans[:30])[-1].adapted
    tracker.model = jm.set_path(MODEL, CLUTTER, 3)
    now = tracker.update(DATE + 30, {}).adapted  # no sensor looked, so nothing is learnt
    assert now == {CLUTTER: pytest.approx([3]), DETECTION: pytest.approx(last[DETECTION])}


def test_a_sweep_adapts_as_track_does(adapted):
    options = {"assumed": MODEL, "filters": FILTER, "per_scan": True, "progress": False}
    curves = jm.sweep(CHANGING, TRUTH, runs=1, adapt=ADAPT, **options).per_scan
    np.testing.assert_allclose(curves[f"adapted.{CLUTTER}"], adapted.adapted[CLUTTER], rtol=1e-2)


def test_a_model_that_cannot_go_on_is_refused_and_changes_nothing(scans):
    tracker = jm.Tracker(MODEL, FILTER, max_detections=32)
    feed(tracker, scans[:2])
    hiding = SENSOR.replace(occlusion=jm.Occlusion(entry_rate=0.1, exit_rate=0.5))
    for sensor, message in [(SENSOR.replace(name="lidar"), "sensors radar"), (hiding, "another state")]:
        with pytest.raises(jm.InputError, match=message):
            tracker.model = MODEL.replace(sensors=[sensor])
    assert tracker.model is MODEL


def slope(steepness, z):
    return jnp.exp(steepness * z[0] / 500)


def sloping(steepness):
    weigh = jax.tree_util.Partial(slope, steepness)
    return MODEL.replace(sensors=[SENSOR.replace(clutter_rate=12, clutter_map=weigh, birth_map=weigh)])


def test_a_function_is_drawn_from_and_normalised():
    model = jm.set_path(jm.set_path(sloping(2.0), "birth.1.rate", 0), "birth.1.initial_count", 0)
    scans = jm.simulate(model, duration=SCANS).scans
    x = scans.measurements[..., 0][scans.mask] / 500
    assert x.mean() == pytest.approx(1 / np.tanh(2) - 1 / 2, abs=4 * x.std() / len(x) ** 0.5)
    # With no targets the log is a Poisson process, whose density in x is exp(2 x) / sinh(2).
    expected = (np.log(12 * 2 / np.sinh(2) / 1000**2) + 2 * x).sum() - 12 * SCANS
    value, gradient = jax.value_and_grad(jm.log_likelihood)(model, scans, jm.MSMeMBerBP(capacity=8))
    assert value == pytest.approx(expected, abs=2)
    by_steepness = gradient.sensors[0].clutter_map.args[0]
    assert by_steepness == pytest.approx((x - 1 / np.tanh(2) + 1 / 2).sum(), abs=1)


SITE = {"existence": 0.5, "mean": [0, 0, 0, 0], "std": [1, 1, 1, 1]}
TABLED = SENSOR.replace(clutter_count=jm.CountTable(probabilities=[0, 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SENSOR.replace(clutter_rate=lambda time: 5), r"not a function.*Schedule\(times=.*clutter_rate="),
        (lambda: BIRTH.replace(rate=jm.Schedule(times=[1], rate=[1])), "not a schedule"),
        (lambda: jm.Schedule(times=[2, 1], rate=[1, 1]), "times must rise"),
        (lambda: jm.Schedule(times=[1, 2], rate=[1]), "a list of 2"),
        (lambda: jm.Schedule(times=[1], detection_probability=[2]), "at most 1"),
        (lambda: jm.Schedule(times=[1]), "needs values"),
        (lambda: SENSOR.replace(schedule=jm.Schedule(times=[1], rate=[1])), "not rate"),
        (lambda: TABLED.replace(schedule=jm.Schedule(times=[1], clutter_rate=[2])), "count table"),
        (lambda: jm.InitialTarget(**SITE, schedule=jm.Schedule(times=[1], existence=[1])), "enters once"),
        (lambda: SENSOR.replace(clutter_map=lambda z: z[0]), "clutter_map: its weights must be"),
        (lambda: SENSOR.replace(birth_map=lambda z: z**2), r"one measurement, \[x, y\], to one number"),
        (lambda: jm.Tracker(MODEL, adapt="sensor.radar.cluter_rate"), "clutter_rate"),
        (lambda: jm.Tracker(MODEL, adapt="sensor.radar.region"), "no gradient"),
        (lambda: jm.Tracker(MODEL, adapt=True), "list of paths"),
        (lambda: jm.Tracker(CHANGING, adapt=ADAPT), "has a schedule"),
        (lambda: jm.Tracker(MODEL, density="particle", adapt=ADAPT), "particle"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
