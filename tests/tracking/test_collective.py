"""A shared motion and divisions, from the model file to the tracks."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import jaxmember as jm
from jaxmember.filters.glimpse import Glimpse, Points
from jaxmember.filters.shift import estimate_shift
from jaxmember.io.survey import survey
from jaxmember.tracking.lineage import with_lineage
from jaxmember.tuning.guessing.collective import guess_divisions, guess_shared_motion

SHARED = jm.SharedMotion(drift_std=0.3, jump_rate=0.05, jump_std=20)
MOTION = jm.ConstantVelocity(
    acceleration_std=0.05,
    drift_std=0.5,
    survival_probability=0.999,
    shared=SHARED,
    divisions=jm.Divisions(rate=0.01, spread=4),
)
REGION = {"x": [0, 512], "y": [0, 512]}
SCOPE = jm.PositionSensor(name="scope", region=REGION, noise_std=0.3, detection_probability=0.98, clutter_rate=0.05)
MODEL = jm.Model(motion=MOTION, sensors=[SCOPE], births=[jm.DetectionBirth(rate=0.02, velocity_std=1, initial_count=9)])
JUMPS = {8: (30.0, -20.0), 16: (-15.0, 35.0)}
DIVISIONS = {5: 1, 16: 2, 20: 10}
"""By time, the mother. One divides as the stage jumps, and one is herself a daughter."""


def colony(jumps=JUMPS, divisions=DIVISIONS, flow=0.0):
    rng = np.random.default_rng(0)
    grid = itertools.product([130, 250, 370], repeat=2)
    cells = {name: (place + rng.uniform(-30, 30, 2), 0) for name, place in enumerate(grid, start=1)}
    rows = []
    for time in range(26):
        step = np.add(jumps.get(time, (0, 0)), flow)
        cells = {name: (place + step + rng.normal(0, 0.5, 2), parent) for name, (place, parent) in cells.items()}
        if mother := divisions.get(time):
            last, (place, _) = max(cells), cells.pop(mother)
            cells |= {last + 1: (place + np.array([4, 3]), mother), last + 2: (place - np.array([4, 3]), mother)}
        rows += [(time, name, *place + rng.normal(0, 0.3, 2), parent) for name, (place, parent) in cells.items()]
    return pd.DataFrame(rows, columns=["time", "track", "x", "y", "parent"])


TRUTH = colony()
LOG = TRUTH[["time", "x", "y"]]
SCANS = jm.read_detections(LOG, MODEL)


def assert_is_the_colony(tracks):
    pairs = tracks.to_dataframe().merge(TRUTH, on="time", suffixes=("", "_true"))
    pairs = pairs[np.hypot(pairs.x - pairs.x_true, pairs.y - pairs.y_true) < 3]
    assert len(pairs) == len(tracks) == len(TRUTH)
    true_id = dict(zip(pairs.track, pairs.track_true, strict=True))
    assert len(true_id) == TRUTH.track.nunique()
    assert pairs.track.map(true_id).tolist() == pairs.track_true.tolist()
    assert [true_id.get(parent, 0) for parent in pairs.parent.fillna(0)] == pairs.parent_true.tolist()
    np.testing.assert_allclose(tracks.shift, [JUMPS.get(time, (0, 0)) for time in range(26)], atol=1)


@pytest.fixture(scope="module")
def filtered():
    return jm.track(MODEL, SCANS, assignments=True)


def test_the_filter_follows_jumps_and_divisions(filtered):
    assert_is_the_colony(filtered)
    assert_is_the_colony(jm.smooth(MODEL, filtered))
    rows = jm.assignments_table(LOG, MODEL, filtered)
    assert rows.groupby(TRUTH.track).track.nunique().eq(1).all()
    assert rows.track.nunique() == TRUTH.track.nunique()
    np.testing.assert_allclose(filtered.shifts_table().iloc[-1][["total_x", "total_y"]], [15, 15], atol=2)


def test_pmbm_does_too():
    assert_is_the_colony(jm.track(MODEL, SCANS, jm.PMBM(capacity=32, max_hypotheses=4), check=False))


def test_trajectories_do_too_and_are_interpolated_across_a_jump():
    tracks = jm.trajectories(MODEL, SCANS, check=False)
    assert_is_the_colony(tracks)
    before, between, after = (jm.tracks_at(MODEL, tracks, [time]).mean for time in (7.0, 7.5, 8.0))
    np.testing.assert_allclose(between, (before + after) / 2, atol=0.1)


def test_a_stream_gives_the_same_across_a_restart(filtered, tmp_path):
    tracker, parts = jm.Tracker(MODEL), []
    for time, rows in LOG.groupby("time"):
        if time in (5, 17):
            tracker.save(tmp_path / "state")
            tracker = jm.Tracker.load(tmp_path / "state")
        parts.append(tracker.update(float(time), {"scope": rows[["x", "y"]].to_numpy()}))
    streamed = jm.Tracks.concatenate(parts)
    np.testing.assert_array_equal([streamed.track, streamed.parent], [filtered.track, filtered.parent])
    np.testing.assert_allclose(streamed.shift, filtered.shift, atol=1e-2)
    assert tracker.live_ids == set(parts[-1].track) == set(tracker.predict(26.0).track)


def test_with_plain_pairings_the_shift_and_its_likelihood_are_exact():
    places, gaps = np.array([[0.0, 300, 0], [0, 0, 300]]), np.array([[9.0, 11, 10.5], [-4, -6, -5]])
    detections = Points(places + gaps, np.full((2, 3), 0.25))
    glimpse = Glimpse(detections, np.full(3, 1e9), np.ones(3), 0.9, 0, 3)
    shift = jax.jit(estimate_shift)(SHARED, 2.0, Points(places, np.full((2, 3), 0.75)), np.ones(3), glimpse)

    def density(variance, residuals):
        return multivariate_normal(cov=np.eye(3) + variance).pdf(residuals).prod()

    whole = np.exp(-0.1) * density(0.18, gaps) - np.expm1(-0.1) * density(400.18, gaps)
    np.testing.assert_allclose(shift.mean, gaps.sum(1) / (3 + 1 / 400.18), rtol=1e-4)
    np.testing.assert_allclose(shift.log_factor, np.log(whole / density(0, gaps - shift.mean[:, None])), atol=1e-2)


def test_the_simulator_draws_both():
    motion = MOTION.replace(acceleration_std=0, drift_std=0, survival_probability=1, shared=SHARED.replace(drift_std=2))
    motion = motion.replace(shared=motion.shared.replace(jump_rate=1e-9), divisions=jm.Divisions(rate=0.01, spread=4))
    model = MODEL.replace(motion=motion, births=[jm.DetectionBirth(rate=0, velocity_std=1e-6, initial_count=12)])
    truth = jm.simulate(model, duration=120).truth
    steps = truth.groupby("track").x.diff().groupby(truth.time)
    assert steps.std().max() < 1e-2
    assert steps.mean().std() == pytest.approx(2, rel=0.2)
    sisters = truth.groupby("track").first().groupby("parent")
    assert sisters.size().eq(2).all()
    assert abs(len(sisters) - 0.01 * len(truth)) < 3 * (0.01 * len(truth)) ** 0.5
    mothers = truth.groupby("track").last().loc[sisters.size().index]
    np.testing.assert_array_equal(sisters.time.first(), mothers.time + 1)
    np.testing.assert_allclose(sisters.x.mean(), mothers.x + steps.mean()[mothers.time + 1].to_numpy(), atol=1e-2)


@pytest.mark.parametrize(
    ("survives", "second_scan", "expected"),
    [
        (True, {1: 100, 2: 104}, [(1, 0), (2, 1)]),
        (False, {2: 96, 3: 104}, [(2, 1), (3, 1)]),
        (False, {2: 104}, [(2, 0)]),
        (False, {1: 100, 2: 160}, [(1, 0), (2, 0)]),
    ],
)
def test_who_counts_as_a_daughter(survives, second_scan, expected):
    model = MODEL.replace(motion=MOTION.replace(divisions=MOTION.divisions.replace(parent_survives=survives)))
    rows = 1 + len(second_scan)
    lines = jm.Tracks(
        scan=np.minimum(np.arange(rows), 1),
        track=np.array([1, *second_scan]),
        existence=np.ones(rows),
        mean=np.array([[x, 100.0, 0, 0] for x in (100, *second_scan.values())]),
        covariance=np.tile(np.eye(4), (rows, 1, 1)),
        times=np.arange(2.0),
        log_likelihood=np.zeros(2),
        state_names=MOTION.state_names,
    )
    tracks = with_lineage(model, lines)
    assert list(zip(tracks.track[1:], tracks.parent[1:], strict=True)) == expected


def test_init_sees_jumps_and_shaking_but_not_steady_traffic():
    def guessed(**scene):
        return guess_shared_motion(*survey(colony(**scene)[["time", "x", "y"]], {}, False, None))

    shared, offset = guessed()
    assert (shared.jump_rate, shared.jump_std) == pytest.approx((2 / 25, 26), rel=0.1)
    np.testing.assert_allclose(offset[-1], [15, 15], atol=3)
    shaking = dict(enumerate(np.random.default_rng(1).normal(0, 5, (26, 2))))
    assert guessed(jumps=shaking)[0].drift_std == pytest.approx(5, rel=0.3)
    assert guessed(jumps={})[0] is None
    assert guessed(jumps={}, flow=10.0)[0] is None
    assert guess_divisions(MODEL, SCANS).rate == pytest.approx(3 / len(TRUTH), rel=0.3)


def test_the_model_file_keeps_both(tmp_path):
    model = MODEL.replace(motion=MOTION.replace(divisions=MOTION.divisions.replace(parent_survives=True)))
    jm.save_model(model, tmp_path / "model.toml")
    loaded = jm.load_model(tmp_path / "model.toml").motion
    assert (loaded.shared.jump_std, loaded.divisions.rate, loaded.divisions.parent_survives) == (20, 0.01, True)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jm.track(MODEL, SCANS, "ms-cphd"), "ms-cphd cannot take motion.shared"),
        (lambda: jm.track(MODEL, SCANS, density="particle"), "motion.shared, which this density cannot hold"),
        (lambda: jm.SharedMotion(drift_std=1, jump_rate=1), "Give both"),
        (lambda: jm.Mode(name="fast", motion=MOTION, entry_rate=1, exit_rate=1), "cannot have shared"),
        (
            lambda: MODEL.replace(births=[jm.GaussianBirth(existence=0.1, mean=[0] * 4, std=[1] * 4)]),
            "needs a birth from detections",
        ),
    ],
)
def test_refusals(mistake, message):
    with pytest.raises(jm.InputError, match=message):
        mistake()
