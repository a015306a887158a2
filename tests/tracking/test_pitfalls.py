"""Inputs that are known to break trackers, and properties that every run must have.

They run on pairs that cover every filter and every density. Set JAXMEMBER_ALL_PAIRS=1 for the whole product.
"""

import itertools
import os

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.filters.adaptation import Adapter
from jaxmember.filters.registry import DENSITIES, FILTERS
from jaxmember.tracking.running.chunks import _run_chunk

pytestmark = pytest.mark.filterwarnings("ignore:Sensor .* has no scan in the log")

PAIRS = [
    ("ms-member-bp", "unscented"),
    ("ms-member-bp", "particle"),
    ("pmbm", "unscented"),
    ("ms-member", "mixture"),
    ("ms-cphd", "gaussian"),
    ("ms-tcphd", "unscented"),
    ("ic-cbmember", "gaussian"),
    ("ic-phd", "gaussian"),
    ("ic-cphd", "gaussian"),
    ("glmb", "gaussian"),
    ("gnn", "gaussian"),
]
EVERY_PAIR = os.environ.get("JAXMEMBER_ALL_PAIRS") and list(itertools.product(FILTERS, DENSITIES))

CIRCLE, CAMERA = (-np.pi, np.pi), 50 - 200j
COMMON = {"detection_probability": 0.9, "clutter_rate": 0.1}
SENSORS = [
    jm.PositionSensor(name="gps", noise_std=[1, 1], region={"x": (-500, 500), "y": (-500, 500)}, **COMMON),
    jm.RangeBearingSensor(
        name="radar", position=[0, 0], noise_std=[1, 0.01], region={"range": (0, 700), "bearing": CIRCLE}, **COMMON
    ),
    jm.BearingSensor(name="camera", position=[50, -200], noise_std=[0.01], region={"bearing": CIRCLE}, **COMMON),
]
TIMES = np.arange(20.0)
START, VELOCITY = -100 + 20j, 0.5 - 2j  # places are complex numbers; this path crosses the radar's cut


def scene(start=START, std=(3, 3, 2, 2), existence=0.05, rate=0.0, survival=0.99, acceleration=0.3, **changes):
    """Only numbers differ between scenes, so that they share a compilation."""
    return jm.Model(
        motion=jm.ConstantVelocity(acceleration_std=acceleration, survival_probability=survival),
        sensors=[sensor.replace(**changes.get("every", {}) | changes.get(sensor.name, {})) for sensor in SENSORS],
        births=[
            jm.GaussianBirth(existence=existence, mean=[start.real, start.imag, 0, 0], std=std),
            jm.DetectionBirth(rate=rate, velocity_std=2.0, sensors=["gps"]),
        ],
    )


def seen(places, by=("gps", "radar", "camera")):
    places = np.array(places, complex, ndmin=1)
    values = {
        "gps": [places.real, places.imag],
        "radar": [np.abs(places), np.angle(places)],
        "camera": [np.angle(places - CAMERA)],
    }
    return {name: np.column_stack(values[name]) for name in by}


def path(times=TIMES):
    return START + VELOCITY * np.asarray(times)


def places(tracks):
    return tracks.mean[:, 0] + 1j * tracks.mean[:, 1]


def assert_follows(tracks, truth, within=2.0, settled=3):
    """One track, under one id, at every scan once it has settled."""
    late = tracks.scan >= settled
    assert tracks.scan[late].tolist() == list(range(settled, len(truth)))
    assert len(set(tracks.track[late])) == 1
    assert np.abs(places(tracks)[late] - truth[settled:]).max() < within


def busy_log(seed=0):
    """Three targets with noise, misses and clutter. Two of them cross."""
    rng, log = np.random.default_rng(seed), []
    for time in TIMES:
        targets = np.array([path(time), -110 - 20j + (1.5 + 2j) * time, 200 + 100j - 2 * time])
        log.append({})
        for name in ("gps", "radar", "camera"):
            noisy = (targets + rng.normal(0, 0.7, (3, 2)) @ [1, 1j])[rng.random(3) < 0.9]
            clutter = rng.uniform(-400, 400, (rng.integers(2), 2)) @ [1, 1j]
            log[-1] |= seen([*noisy, *clutter], [name])
    return log


@pytest.fixture(scope="module", params=EVERY_PAIR or PAIRS, ids="-".join)
def chosen(request):
    return jm.make_filter(None, *request.param, capacity=15, particles=1000)


@pytest.fixture
def run(chosen, monkeypatch):
    """Tracks a log, and checks what must hold of any result."""
    monkeypatch.setattr("jaxmember.tracking.running.chunks.CHUNK", 10)  # less padding to run, and a seam to cross

    def checked(model, log, times=None):
        tracks = jm.track(model, log if isinstance(log, jm.Scans) else jm.scans_from_arrays(model, log, times), chosen)
        assert ((tracks.existence > 0) & (tracks.existence <= 1)).all()
        assert np.isfinite(tracks.log_likelihood).all()
        assert (np.linalg.eigvalsh(tracks.covariance.astype(float)) > 0).all()
        assert not tracks.to_dataframe().duplicated(["time", "track"]).any()
        return tracks

    return checked


def test_the_pairs_cover_every_filter_and_density():
    assert tuple(map(set, zip(*PAIRS, strict=True))) == (set(FILTERS), set(DENSITIES))


@pytest.mark.parametrize("sector", [CIRCLE, (0, 2 * np.pi), (2.6, -2.6)])
def test_a_track_crosses_the_cut_in_bearing(run, sector):
    model = scene(radar={"region": {"range": (0, 700), "bearing": sector}})
    assert_follows(run(model, [seen(place, ["radar"]) for place in path()]), path())


def test_a_belief_that_surrounds_the_sensor_does_not_flip(run):
    model = scene(-6 + 0j, std=(5, 5, 0.1, 0.1), existence=0.5, radar={"noise_std": [1, 0.1]})
    truth = np.full(8, -8 + 0.1j)
    tracks = run(model, [seen(place, ["radar"]) for place in truth])
    assert (tracks.mean[:, 0] < 0).all()
    assert_follows(tracks, truth)


def test_a_log_in_compass_degrees_gives_the_same_tracks(run, assert_same_tracks):
    truth = path() + 0.5j  # exactly on the cut, one log would say pi and the other -pi, which round differently
    compass = (90 - np.degrees(np.angle(truth))) % 360
    table = pd.DataFrame({"time": TIMES, "sensor": "radar", "range": np.abs(truth), "bearing": compass})
    with pytest.raises(jm.InputError, match="look like degrees"):
        jm.read_detections(table, scene())
    scans = jm.read_detections(table, scene(radar={"file_angles": jm.Angles("degrees", "compass")}))
    assert_same_tracks(run(scene(), scans), run(scene(), [seen(place, ["radar"]) for place in truth]), 1e-4)


def test_a_vague_prior_leaves_the_variance_of_the_noise(run, chosen):
    if chosen.density.needs_key:
        pytest.skip("no particle lands within the noise of so wide a prior")
    wide = {"region": {"x": (-1e5, 1e5), "y": (-1e5, 1e5)}, "clutter_rate": 1e-6, "detection_probability": 1.0}
    tracks = run(scene(std=(1e4, 1e4, 2, 2), existence=0.5, gps=wide), [seen(3000 + 100j, ["gps"])])
    np.testing.assert_allclose(np.diag(tracks.covariance[0])[:2], 1, rtol=0.02)
    assert_follows(tracks, np.array([3000 + 100j]), within=0.01, settled=0)


def test_map_coordinates_give_the_same_tracks(run, chosen, assert_same_tracks):
    # Not a multiple of the steps in which the origin moves, unless particles would magnify the rounding.
    origin = np.array([570_048, 7_033_984, 0]) + (0 if chosen.density.needs_key else np.array([0.3, 7.7, 0]))
    model = scene(0j, std=(0.2, 0.2, 0.2, 0.2), acceleration=0.02, gps={"noise_std": [0.05, 0.05]})
    scans = jm.scans_from_arrays(model, [seen(place, ["gps", "camera"]) for place in (0.125 + 0.0625j) * TIMES])
    on_map = run(model.relative_to(-origin), scans.relative_to(-origin, model))
    assert_same_tracks(run(model, scans), on_map, 1e-3, shift=np.append(origin, 0))


@pytest.mark.parametrize("clock", ["seconds", "ms", "iso"])
def test_any_clock_gives_the_same_tracks(run, chosen, assert_same_tracks, clock):
    model, step = scene(existence=0.5), 125 if chosen.density.needs_key else 100
    ticks = np.arange(20) * step
    log = [seen(place) for place in path(ticks / 1000)]
    table = jm.detections_table(jm.scans_from_arrays(model, log, ticks), model)
    ms = table["time"].astype(np.int64) + 1766188800_000
    dates = pd.to_datetime(ms, unit="ms").dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    table["time"] = {"seconds": ms / 1000, "ms": ms, "iso": dates}[clock]
    scans = jm.read_detections(table[::-1], model, time_unit="ms" if clock == "ms" else None).replace(source=None)
    assert_same_tracks(run(model, scans), run(model, log, ticks / 1000), 1e-3)


def weight_over_existence(chosen):
    """By the PHD filter's equations, a target that is never missed weighs 1 / p_D. It is shown as 1."""
    return 1 / COMMON["detection_probability"] if chosen.name == "ic-phd" else 1


def test_silence_is_no_miss_but_an_empty_scan_is(run, chosen):
    model, before = scene(existence=1e-3), [seen(place) for place in path()[:6]]
    silent = run(model, before + [{}] * 10)
    assert_follows(silent, path()[:16], within=5)
    np.testing.assert_allclose(
        silent.existence[-1] / silent.existence[-11], 0.99**10 * weight_over_existence(chosen), rtol=0.01
    )
    assert run(model, before + [{"gps": []}] * 10).scan.max() < 10


def test_motion_and_survival_scale_with_the_step(run, chosen):
    model, before = scene(existence=1e-3, survival=0.95), [seen(place) for place in path()[:6]]
    one = run(model, [*before, {}], [*range(6), 10])
    many = run(model, [*before, {}, {}, {}], [*range(6), 5.1, 5.2, 10])
    np.testing.assert_allclose(one.existence[-1], many.existence[-1], rtol=0.01)
    np.testing.assert_allclose(
        one.existence[-1] / one.existence[-2], 0.95**5 * weight_over_existence(chosen), rtol=0.01
    )
    np.testing.assert_allclose(one.mean[-1], many.mean[-1], atol=0.5)
    np.testing.assert_allclose(np.diag(one.covariance[-1]), np.diag(many.covariance[-1]), rtol=0.2)


@pytest.mark.parametrize("times", [[0, 5], [0, 0.01, 0.02, 0.1, 2, 5]])
def test_a_faster_clock_adds_no_births(run, times):
    """The chance that a first look sees nothing tells how much birth has gathered: here, six seconds of it."""
    tracks = run(scene(existence=0.01, survival=1.0), [{}] * (len(times) - 1) + [{"gps": []}], times)
    np.testing.assert_allclose(tracks.log_likelihood[-1], -0.1 - 0.9 * 0.06, atol=0.002)


def test_sensors_at_one_time_are_one_scan(run, assert_same_tracks):
    model, times = scene(existence=0.5), [0, 0.1, 5]
    joint = run(model, [seen(place, ["gps", "radar"]) for place in path(times)], times)
    rows = [(time, seen(path(time), [name])) for time in (5, 0, 0.1) for name in ("radar", "gps")]
    assert_same_tracks(run(model, [row for _, row in rows], [time for time, _ in rows]), joint)
    assert joint.cardinality.tolist() == [1, 1, 1]


def test_a_bearing_sensor_sharpens_a_radar_track(run):
    model = scene(radar={"noise_std": [4, 0.01]})
    alone, both = (run(model, [seen(place, by) for place in path()]) for by in (["radar"], ["radar", "camera"]))
    assert_follows(both, path())
    assert both.covariance[-1, 0, 0] < 0.7 * alone.covariance[-1, 0, 0]


def test_a_sensor_that_faces_away_lowers_no_existence(run):
    model = scene(radar={"region": {"range": (0, 700), "bearing": (-1, 1)}})
    alone, both = (run(model, [seen(place, ["gps"]) | more for place in path()]) for more in ({}, {"radar": []}))
    assert_follows(both, path())
    np.testing.assert_allclose(both.existence, alone.existence, atol=0.01)


def test_birth_from_detections_finds_a_target_far_from_every_site(run):
    truth = 300 - 300j + VELOCITY * TIMES
    log = [seen([] if time < 10 else place) for time, place in zip(TIMES, truth, strict=True)]
    assert_follows(run(scene(rate=0.05), log), truth, settled=13)


def test_the_likelier_of_two_children_keeps_the_id(run):
    log = [seen(place, ["gps"]) for place in path()[:8]]
    log += [seen([place, place + 4 + 3 * age], ["gps"]) for age, place in enumerate(path()[8:])]
    tracks = run(scene(rate=0.05), log)
    split = tracks.scan == np.argmax(tracks.cardinality > 1)
    assert tracks.cardinality[-1] == split.sum() == 2
    assert tracks.track[split][tracks.existence[split].argmax()] == 1


def test_hit_miss_miss_hit_keeps_one_id(run):
    log = [seen([] if time in (8, 9) else place, ["gps"]) for time, place in zip(TIMES, path(), strict=True)]
    tracks = run(scene(), log)
    assert set(tracks.track) == {1}
    assert {7, 10, 19} <= set(tracks.scan)


@pytest.mark.parametrize(
    "extreme",
    [
        {"every": {"detection_probability": 1.0}},
        {"every": {"detection_probability": 0.0}},
        {"every": {"clutter_rate": 0.0}},
        {"existence": 1.0, "survival": 1.0},
        {"existence": 0.0, "survival": 0.0},
        {"existence": 1.0, "survival": 1.0, "every": {"detection_probability": 1.0, "clutter_rate": 0.0}},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::jaxmember.TrackingWarning")
def test_extreme_models_give_finite_results(run, extreme):
    log = [seen(path(0)), seen(path(1)), seen(400 + 400j), seen([]), seen(path(4))]
    assert np.isfinite(run(scene(**extreme), log).mean).all()


def test_no_detections_give_no_tracks(run):
    assert len(run(scene(rate=0.05), [seen([])] * 5)) == 0


@pytest.mark.parametrize("gap", [3600, 3e7])
def test_tracking_resumes_after_a_long_gap(run, gap):
    tracks = run(scene(existence=1e-3, rate=1e-3), [seen(place) for place in path()[:8]] * 2, np.r_[:8, gap : gap + 8])
    assert tracks.cardinality[-1] == 1
    assert abs(places(tracks)[-1] - path(7)) < 2


def test_a_target_passes_exactly_over_a_bearing_sensor(run):
    truth = CAMERA + 2 * (TIMES - 10)
    tracks = run(scene(truth[0]), [seen(place, ["gps", "camera"]) for place in truth])
    # On the sensor a bearing fits no better than clutter, so the track may go unreported for that one scan.
    assert set(tracks.scan) >= set(range(3, 20)) - {10}
    assert set(tracks.track) == {1}
    assert np.abs(places(tracks) - truth[tracks.scan]).max() < 3


@pytest.mark.parametrize("seed", range(3))
def test_the_order_and_the_padding_of_detections_change_nothing(run, assert_same_tracks, seed):
    model = scene(rate=0.1, every={"clutter_rate": 0.5})
    scans = jm.scans_from_arrays(model, busy_log(seed))
    order = np.random.default_rng(seed).random(scans.mask.shape).argsort(-1)
    mask = np.take_along_axis(scans.mask, order, -1)
    measurements = np.where(mask[..., None], np.take_along_axis(scans.measurements, order[..., None], -2), np.nan)
    tracks = run(model, scans)
    assert tracks.cardinality[-1] == 3
    assert_same_tracks(run(model, scans.replace(measurements=measurements, mask=mask)), tracks, 0.02)


@pytest.mark.parametrize("pair", EVERY_PAIR or [("ms-member-bp", "gaussian"), ("ms-cphd", "unscented")], ids="-".join)
def test_gradients_survive_nan_padding_and_a_target_on_a_sonar(pair):
    sonar = jm.scenarios.doppler(clutter_rate=0.1).model.sensors[2]  # at the origin
    birth = jm.GaussianBirth(existence=0.5, mean=[0, 0, 4, 0], std=[0.1, 0.1, 0.5, 0.5])
    model = scene().replace(sensors=[sonar], births=[birth])
    # The first birth lies on the sonar, and so does one on every later scan.
    scans = jm.scans_from_arrays(model, [[[]]] + [[[[0.0, 4 * float(sonar.doppler_scale)]]]] * 5, np.arange(6) / 2)
    tracker = jm.make_filter(None, *pair, capacity=7)

    @jax.jit
    def slope(scans):
        def total(model):
            _, info = tracker.run(model, scans, jax.random.key(0))
            return info.log_likelihood.sum(), info.estimates

        return jax.value_and_grad(total, has_aux=True)(model)

    with_nan = slope(scans.replace(measurements=np.where(scans.mask[..., None], scans.measurements, np.nan)))
    (_, estimates), gradient = with_nan
    assert estimates.reported[-1].sum() == 1
    assert gradient.sensors[0].clutter_rate != 0
    for leaf, with_zeros in zip(jax.tree.leaves(with_nan), jax.tree.leaves(slope(scans)), strict=True):
        assert np.isfinite(leaf).all()
        np.testing.assert_array_equal(leaf, with_zeros)


@pytest.mark.parametrize("pair", EVERY_PAIR or [("ms-tcphd", "particle")], ids="-".join)
def test_buffers_grow_alike_in_a_batch_and_in_a_stream_that_was_saved(tmp_path, monkeypatch, assert_same_tracks, pair):
    monkeypatch.setattr("jaxmember.tracking.running.chunks.CHUNK", 1)
    monkeypatch.setattr("jaxmember.tracking.running.capacity.padded_size", lambda count: 32)  # one step of growth
    sites = 100 * np.exp(1j * np.arange(5.0))
    sites = sites[np.argsort(sites.real)]
    # Among equal targets, rounding would decide which ones a beam of partitions leaves out.
    births = [scene(site, existence=0.01 * 1.1**number).births[0] for number, site in enumerate(sites)]
    model = scene().replace(sensors=SENSORS[:1], births=births)
    log = [seen(sites[: 0 if time < 1 else 5], ["gps"]) for time in range(8)]
    small, scans = jm.make_filter(None, *pair, capacity=3, particles=300), jm.scans_from_arrays(model, log)
    whole = jm.track(model, scans, small, seed=7)
    assert whole.cardinality[-1] == 5

    tracker, parts = jm.Tracker(model, small, seed=7, max_detections=8), []
    for time, detections in enumerate(log):
        parts.append(tracker.update(time, detections))
        tracker.save(tmp_path / "state.npz")
        tracker = jm.Tracker.load(tmp_path / "state.npz")
    assert_same_tracks(jm.Tracks.concatenate(parts), whole, 0.02)


def test_the_pure_step_counts_what_it_drops(chosen):
    model = scene(rate=10.0, every={"detection_probability": 0.5})
    log = [seen(-400 + 80 * time + 100j * np.arange(4), ["gps"]) for time in range(10)]
    scans, model = jm.scans_from_arrays(model, log), jax.device_put(model)
    # `Filter.run`, in the form that the other tests have compiled.
    inputs = model, (chosen.init(model), None), scans, jax.random.key(0), np.int32(0)
    _, (info, *_) = _run_chunk(chosen, False, None, Adapter(), *inputs)
    assert info.dropped[0] == 0
    assert info.dropped.sum() > 0


@pytest.mark.parametrize("centre", [1.0, np.pi])
def test_simulated_clutter_stays_in_its_sector(centre):
    low, high = np.angle(np.exp(1j * (centre + np.radians([-15, 15]))))
    model = scene(existence=0.0, camera={"region": {"bearing": (low, high)}, "clutter_rate": 20.0})
    scans = jm.simulate(model.replace(sensors=model.sensors[2:], births=model.births[:1])).scans
    off_centre = np.degrees(np.angle(np.exp(1j * (scans.measurements[scans.mask] - centre))))
    np.testing.assert_allclose([off_centre.min(), off_centre.max()], [-14.9, 14.9], atol=0.101)
