import itertools

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.cli import main
from jaxmember.tracking.logs.smoothing import Steps, backwards, smooth_rows
from jaxmember.tracking.rules import latest_poses
from jaxmember.tracking.trajectories.beginnings import arrival_densities
from jaxmember.tracking.trajectories.candidates import Candidates
from jaxmember.tracking.trajectories.lifetimes import Lifetimes
from jaxmember.tracking.trajectories.likelihood import Likelihood
from jaxmember.tracking.trajectories.paths import Gaussians, Paths
from jaxmember.tracking.trajectories.revise import _reviser
from jaxmember.tracking.trajectories.scene import Scene

NOISE, ACCELERATION, SPEED = 1.0, 0.1, 5.0
SENSOR = jm.PositionSensor(
    name="s", region={"x": (-500, 500), "y": (-500, 500)}, noise_std=NOISE, detection_probability=0.9, clutter_rate=0.5
)
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=ACCELERATION, survival_probability=0.99),
    births=[jm.DetectionBirth(rate=0.01, velocity_std=SPEED)],
    sensors=[SENSOR],
)
FILTER = jm.MSMeMBerBP(capacity=16)


def log_of(*targets, scans=40, model=MODEL):
    """Each target is a dict of positions by time."""
    rng = np.random.default_rng(0)
    rows = [(k, *rng.normal(place, NOISE), who) for who, target in enumerate(targets) for k, place in target.items()]
    rows += [(k, np.nan, np.nan, -1) for k in set(range(scans)) - {row[0] for row in rows}]
    log = pd.DataFrame(rows, columns=["time", "x", "y", "who"])
    return log, jm.read_detections(log, model)


def regression(times, seen_at, positions):
    """The mean and variance of x at `times`, from the joint Gaussian of a whole path with a vague start at time 0."""

    def kernel(s, t):
        low, high = np.minimum.outer(s, t), np.maximum.outer(s, t)
        return 1e6 + SPEED**2 * low * high + ACCELERATION**2 * low**2 * (3 * high - low) / 6

    weights = np.linalg.solve(kernel(seen_at, seen_at) + NOISE**2 * np.eye(len(seen_at)), kernel(seen_at, times))
    return positions @ weights, np.diag(kernel(times, times) - kernel(times, seen_at) @ weights)


def test_lifetimes_equal_the_sum_over_every_birth_and_death():
    rng, count = np.random.default_rng(0), 6
    evidence, survival, birth = rng.normal(0, 2, count), rng.uniform(0.5, 1, count), rng.uniform(0, 1, count)
    weight = np.zeros((count, count))
    for born, last in itertools.combinations_with_replacement(range(count), 2):
        dies = 1 - survival[last + 1] if last + 1 < count else 1
        weight[born, last] = (
            birth[born] * np.exp(evidence[born : last + 1].sum()) * survival[born + 1 : last + 1].prod() * dies
        )
    unused = dict.fromkeys(("scan", "state", "modes", "classes", "real", "born"))
    logs = {"log_evidence": evidence, "log_survival": np.log(survival), "log_birth": np.log(birth)}
    life = Lifetimes.of(Paths(path=np.zeros(count, int), **logs, **unused))
    alive = [weight[: k + 1, k:].sum() / (1 + weight.sum()) for k in range(count)]
    np.testing.assert_allclose(life.existence, alive)
    np.testing.assert_allclose(np.exp(life.begins), weight.sum(1) / weight.sum())
    np.testing.assert_allclose(life.ends, weight.sum(0) / weight.sum())


@pytest.mark.parametrize("filter", [FILTER, jm.MSMeMBerBP(capacity=16, gate_from_pairs=0)])
def test_a_lone_target_is_there_from_first_to_last_with_the_states_of_a_regression(filter):
    log, scans = log_of({k: (3 * k, 50) for k in range(30) if k not in (7, 8, 20)})
    tracks = jm.trajectories(MODEL, scans, filter, check=False)
    assert tracks.scan.tolist() == list(range(30))
    assert set(tracks.track) == {1}
    seen = log.dropna()
    for found in (tracks, jm.tracks_at(MODEL, tracks, np.arange(0.3, 29, 0.7))):
        mean, variance = regression(found.seconds, seen["time"].to_numpy(float), seen["x"].to_numpy())
        np.testing.assert_allclose(found.mean[:, 0], mean, atol=0.03)
        np.testing.assert_allclose(found.covariance[:, 0, 0], variance, rtol=0.05)


@pytest.mark.parametrize(("shift", "count"), [(0, 1), (60, 2)])
def test_pieces_are_joined_across_a_gap_only_if_they_line_up(shift, count):
    log, scans = log_of({k: (3 * k, shift * (k > 15)) for k in range(40) if not 15 <= k < 21})
    assert len(set(jm.track(MODEL, scans, FILTER, check=False).track)) == 2
    tracks = jm.trajectories(MODEL, scans, FILTER, check=False)
    assert len(set(tracks.track)) == count
    assert len(tracks) == (40 if count == 1 else 34)
    assert jm.assignments_table(log, MODEL, tracks).dropna(subset="x")["track"].notna().all()


def test_a_swap_is_undone(monkeypatch):
    """Two targets cross, and the filter's labels are exchanged there, as if they had bounced."""
    take_in = Candidates.take_in

    def with_bounce(self, chunk, *rest):
        estimates = chunk.info.estimates
        label = np.array(estimates.label)
        one, other = label[20][estimates.reported[20]]
        label[20:] += (other - one) * ((label[20:] == one).astype(int) - (label[20:] == other))
        take_in(self, chunk._replace(info=chunk.info._replace(estimates=estimates._replace(label=label))), *rest)

    monkeypatch.setattr(Candidates, "take_in", with_bounce)
    log, scans = log_of(*({k: (3 * k, slope * (k - 20)) for k in range(40)} for slope in (-0.7, 0.7)))
    rows = jm.assignments_table(log, MODEL, jm.trajectories(MODEL, scans, FILTER, check=False))
    apart = rows[(rows["time"] - 20).abs() > 5]
    assert sorted(apart.groupby("who")["track"].unique().map(list)) == [[1], [2]]


@pytest.mark.parametrize(("leaping", "count"), [(1, 4), (3, 3)])
def test_leaps_are_joined_if_the_log_shows_that_they_happen(leaping, count):
    """Each is 14 standard deviations of the noise, and one alone could be a death beside a birth."""
    model = MODEL.replace(sensors=[SENSOR.replace(region=dict.fromkeys("xy", (-5e4, 5e4)))])
    targets = [{k: (3 * k, 200 * n + 14 * (n < leaping and k >= 15 + 5 * n)) for k in range(40)} for n in range(3)]
    tracks = jm.trajectories(model, log_of(*targets, model=model)[1], FILTER, check=False)
    assert len(set(tracks.track)) == count
    assert (tracks.cardinality == 3).all()
    assert np.isfinite(jm.tracks_at(model, tracks, every=0.5).covariance).all()


def test_steady_clutter_that_is_there_at_the_start_is_no_target():
    def rows(initial_count):
        steady = jm.SteadyClutter(rate=1e-6, duration=100.0, initial_count=initial_count)
        model = MODEL.replace(sensors=[SENSOR.replace(steady_clutter=steady)])
        return len(jm.trajectories(model, log_of(dict.fromkeys(range(40), (9, 9)))[1], FILTER, check=False))

    assert (rows(0.0), rows(50.0)) == (40, 0)


def test_reporting_rules_hold_and_a_log_may_have_no_target():
    _, scans = log_of({k: (3 * k, 0) for k in range(40)}, dict.fromkeys(range(40), (-100, 100)))
    tracks = jm.trajectories(MODEL, scans, jm.MSMeMBerBP(capacity=16, min_speed=1.5), check=False)
    assert len(tracks) == 40
    assert np.abs(tracks.mean[:, 1]).max() < 3
    for empty in (log_of()[1], log_of({5: (0, 0)})[1], scans[:0]):
        tracks = jm.trajectories(MODEL, empty, FILTER, check=False)
        assert len(tracks) == len(jm.tracks_at(MODEL, tracks, every=0.5)) == 0
        assert not tracks.assignments.track.any()


@pytest.mark.parametrize("filter", [jm.MSMeMBerBP(capacity=16), jm.PMBM(capacity=16)])
def test_a_known_target_is_there_before_it_is_first_detected(filter):
    model = MODEL.replace(initial=[jm.InitialTarget(existence=1.0, mean=[0, 0, 3, 0], std=[1, 1, 0.3, 0.3])])
    _, scans = log_of({k: (3 * k, 0) for k in range(2, 40)}, {k: (3 * k, 6) for k in range(4, 40)}, model=model)
    tracks = jm.trajectories(model, scans, filter, check=False)
    assert [tracks.scan[tracks.track == track].tolist() for track in (1, 2)] == [list(range(40)), list(range(4, 40))]
    assert len(tracks) == 76


def test_modes_are_revised_and_steady_clutter_stays_unreported():
    stop = jm.Mode(name="rest", motion=jm.AtRest(drift_std=0.01), entry_rate=0.02, exit_rate=0.001)
    sensors = [SENSOR.replace(steady_clutter=jm.SteadyClutter(rate=0.05, duration=100.0)), SENSOR.replace(name="t")]
    model = MODEL.replace(motion=MODEL.motion.replace(modes=[stop]), sensors=sensors)
    rng = np.random.default_rng(0)
    place = np.column_stack([4 * np.minimum(np.arange(40), 20), np.zeros(40)])
    looks = [{"s": rng.normal([at, (-200, 200)]), "t": rng.normal([at])} for at in place]
    tracks = jm.trajectories(model, jm.scans_from_arrays(model, looks), FILTER, check=False)
    assert tracks.scan.tolist() == list(range(40))
    assert np.abs(tracks.mean[:, :2] - place).max() < 2
    assert (tracks.mode_probability[:19, 0] > 0.9).all()
    assert (tracks.mode_probability[22:, 1] > 0.9).all()
    np.testing.assert_allclose(jm.tracks_at(model, tracks, every=0.4).mode_probability.sum(1), 1, atol=1e-5)


def test_the_command_writes_trajectories_at_regular_times_and_their_rows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log_of({k: (3 * k, 0) for k in range(40) if not 15 <= k < 21})[0].to_csv("log.csv", index=False)
    jm.save_model(MODEL.replace(filter_settings={"capacity": 16}), "model.toml")
    command = "track log.csv --model model.toml --out tracks.csv --trajectories --every 0.5 --assignments rows.csv"
    with pytest.raises(SystemExit, match="0"):
        main(command.split())
    assert "not read" not in capsys.readouterr().err
    tracks, rows = pd.read_csv("tracks.csv"), pd.read_csv("rows.csv")
    assert tracks["time"].tolist() == np.arange(0, 39.1, 0.5).tolist()
    assert np.abs(tracks["x"] - 3 * tracks["time"]).max() < 2
    assert rows["track"].fillna(0).tolist() == (rows["who"] + 1).tolist()


def test_a_filters_tracks_are_predicted_to_the_chosen_times():
    tracks = jm.track(MODEL, log_of({k: (3 * k, 0) for k in range(40)})[1], FILTER, check=False)
    at = jm.tracks_at(MODEL, tracks, [-1, 10, 10.5, 41, 500])
    assert at.seconds.tolist() == [10, 10.5, 41]
    for row, (scan, dt) in enumerate([(10, 0), (10, 0.5), (39, 2)]):
        (old,) = np.flatnonzero(tracks.scan == scan)
        step = np.kron([[1, dt], [0, 1]], np.eye(2))
        noise = ACCELERATION**2 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
        np.testing.assert_allclose(at.mean[row], step @ tracks.mean[old], atol=1e-5)
        np.testing.assert_allclose(at.covariance[row], step @ tracks.covariance[old] @ step.T + noise, atol=1e-5)
        np.testing.assert_allclose(at.existence[row], tracks.existence[old] * 0.99**dt, rtol=1e-5)
    assert len(jm.tracks_at(MODEL, tracks, every=0.1).times) == 391
    for wrong in ({}, {"times": [2, 1]}, {"times": ["noon"]}, {"every": 0}, {"times": [1], "every": 1}):
        with pytest.raises(jm.InputError, match=r"times|every"):
            jm.tracks_at(MODEL, tracks, **wrong)


def test_births_are_weighed_by_the_logs_tilt():
    """The target is in view only because the log lowers the radar's nose."""
    region = {"range": (1, 200), "bearing": (-1, 1), "elevation": (-0.1, 0.1)}
    common = {"name": "s", "detection_probability": 0.9, "clutter_rate": 0.1, "position": (0, 0, 0)}
    radar = jm.RangeBearingSensor(region=region, noise_std=[1, 0.01, 0.01], **common)
    model = MODEL.replace(motion=MODEL.motion.replace(dimensions=3), sensors=[radar])
    log = pd.DataFrame({"time": [0], "range": 100, "bearing": 0, "elevation": 0, "sensor_pitch": -0.5})
    scans, state = jm.read_detections(log, model), np.array([[100 * np.cos(0.5), 0, -100 * np.sin(0.5), 0, 0, 0]])
    scene = Scene(model, scans, FILTER, np.ones((1, 1)), latest_poses(scans))
    density = arrival_densities(scene, np.zeros(1, int), np.ones(1, bool), state)
    assert density[0, 0] == pytest.approx(1 / (199 * 2 * 0.2 * 100**2), rel=1e-3)


def test_the_likelihood_between_two_beliefs_is_the_measurement_that_links_them():
    rng, count = np.random.default_rng(0), 50
    factor, slope = rng.normal(size=(2, count, 4, 4))
    prior = Gaussians(rng.normal(size=(count, 4)), factor @ factor.mT + np.eye(4))
    slope[::2, 2:] = 0.0  # these say nothing along two axes
    spread, innovation = slope @ prior.covariance @ slope.mT + np.eye(4), rng.uniform(-0.9, 0.9, (count, 4, 1))
    gain = np.linalg.solve(spread, slope @ prior.covariance).mT
    posterior = Gaussians(prior.mean + (gain @ innovation)[..., 0], prior.covariance - gain @ spread @ gain.mT)
    found = Likelihood.between(prior, posterior)
    np.testing.assert_allclose(found.root.mT @ found.root, slope.mT @ slope, atol=2e-4)
    np.testing.assert_allclose(found.own_log_mean(prior), found.log_mean(prior))
    # Otherwise any neighbour would seem a better past than a path's own, wherever that met an outlier.
    far = prior._replace(mean=prior.mean + 1000 * slope[:, 0])
    assert (found.log_mean(far) < -1000).all()
    assert (found.own_log_mean(far) > -20).all()


@pytest.mark.parametrize("size", [4, 14])
def test_small_and_large_states_are_smoothed_as_by_a_plain_loop(size):
    """A target that may end at any row has a mixture of the filtered state and the smoothed one."""
    rng, track = np.random.default_rng(0), np.repeat([0, 1, 2], [5, 1, 3])
    mean, moved = rng.normal(size=(2, len(track), size))
    jacobian, *roots = rng.normal(size=(3, len(track), size, size))
    covariance, noise = (root @ root.mT + np.eye(size) for root in roots)
    goes_on = rng.uniform(0.5, 1.5, len(track)).clip(max=1) * (np.diff(track, append=-1) == 0)
    found = smooth_rows(mean, covariance, Steps(moved, jacobian, noise), backwards(track), goes_on)
    for row in np.flatnonzero(goes_on)[::-1]:
        predicted = jacobian[row] @ covariance[row] @ jacobian[row].T + noise[row]
        gain, lives = covariance[row] @ jacobian[row].T @ np.linalg.inv(predicted), goes_on[row]
        shift = gain @ (mean[row + 1] - moved[row])
        mean[row] += lives * shift
        covariance[row] += lives * (
            gain @ (covariance[row + 1] - predicted) @ gain.T + (1 - lives) * np.outer(shift, shift)
        )
    np.testing.assert_allclose(found[0], mean, atol=1e-6)
    np.testing.assert_allclose(found[1], covariance, atol=1e-5)


def test_chosen_times_may_be_dates_and_may_be_chosen_twice():
    log, _ = log_of({k: (3 * k, 0) for k in range(40)})
    log["time"] = pd.Timestamp("2025-03-01T12:00+01:00") + pd.to_timedelta(log["time"], "s")
    tracks = jm.trajectories(MODEL, jm.read_detections(log, MODEL), FILTER, check=False)
    for times in (["2025-03-01T11:00:10.5Z"], log["time"][10:11] + pd.Timedelta(seconds=0.5)):
        assert jm.tracks_at(MODEL, tracks, times).mean[0, 0] == pytest.approx(31.5, abs=1)
    with pytest.raises(jm.InputError, match="with a zone"):
        jm.tracks_at(MODEL, tracks, [np.datetime64("2025-03-01T11:00:10")])
    assert len(jm.tracks_at(MODEL, jm.tracks_at(MODEL, tracks, every=3), every=0.5)) == 79


def test_a_trajectory_must_be_likelier_than_not_unless_the_user_sets_a_threshold():
    assert _reviser(jm.PMBM()).report_threshold == 0.5
    assert _reviser(jm.PMBM(report_threshold=0.3)).report_threshold == 0.3


SCORES = jm.Scores(range=(0, 1), target=(1e-4, 1), clutter=(1, 1e-3))
STEADY = {"steady_clutter": jm.SteadyClutter(rate=0.02, duration=8), "scores": SCORES}


def test_poor_detections_at_the_end_do_not_undo_a_long_life():
    model = MODEL.replace(sensors=[SENSOR.replace(**STEADY)])
    log = pd.DataFrame({"time": range(70), "x": np.arange(70.0), "y": 0.0, "score": [0.9] * 60 + [0.1] * 10})
    tracks = jm.trajectories(model, jm.read_detections(log, model), FILTER, check=False)
    assert set(range(60)) <= set(tracks.scan[tracks.track == 1])


@pytest.mark.parametrize(
    "parts",
    [
        STEADY | {"classes": jm.Classes(names=("a", "b"), confusion=0.1)},
        {"occlusion": jm.Occlusion(entry_rate=0.03, exit_rate=0.3), "outliers": jm.Outliers(probability=0.05, scale=4)},
        {
            "own_clocks": jm.OwnClocks(rates=(0.3, 1)),
            "persistent_error": jm.PersistentError(std=1, duration=10),
            "period": 0.5,
        },
    ],
    ids=" ".join,
)
def test_revising_loses_nothing_that_the_filter_had_right(parts):
    birth = jm.DetectionBirth(rate=0.03, velocity_std=1, initial_count=4)
    model = MODEL.replace(sensors=[SENSOR.replace(**parts)], births=[birth])
    scans, truth = (simulated := jm.simulate(model, duration=90, assignments=True)).scans, simulated.truth
    # A filter may also be right by luck, as it coasts after a target that is never detected again.
    made = pd.DataFrame({"time": scans.time[np.nonzero(scans.mask)[0]], "track": scans.made_by[scans.mask]})
    truth = truth[truth.time <= truth.track.map(made.groupby("track").time.max())]

    def found_by(run):
        pairs = run(model, scans, jm.MSMeMBerBP(capacity=24), check=False).to_dataframe().merge(truth, on="time")
        near = np.hypot(pairs.x_x - pairs.x_y, pairs.y_x - pairs.y_y) < 8
        return pairs[near].groupby("track_y").time.nunique()

    filtered, revised = found_by(jm.track), found_by(jm.trajectories)
    assert filtered.sum() > 100
    assert (revised.reindex(filtered.index, fill_value=0) >= 0.9 * filtered - 3).all()
