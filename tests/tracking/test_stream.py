import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.io import limits


@pytest.fixture
def tracker(linear):
    return jm.Tracker(linear[0], linear[3], max_detections=24)


@pytest.fixture
def calls(linear, feed):
    return feed(*linear[:2])


def run(tracker, calls):
    return jm.Tracks.concatenate([tracker.update(*call) for call in calls])


def test_a_stream_equals_the_batch(linear, tracker, calls, assert_same_tracks):
    model, scans, _, chosen = linear
    live, whole = run(tracker, calls), jm.track(model, scans, chosen)
    assert_same_tracks(live, whole, 2e-3)
    np.testing.assert_array_equal(live.times, whole.times)
    np.testing.assert_allclose(live.log_likelihood, whole.log_likelihood, rtol=1e-4)


def test_small_buffers_grow_and_lose_nothing(linear, tracker, calls, assert_same_tracks):
    small = jm.Tracker(linear[0], jm.MSMeMBerBP(capacity=3), max_detections=4)
    assert_same_tracks(run(small, calls[:25]), run(tracker, calls[:25]), 2e-3)
    assert small.filter.capacity > 3


def test_nothing_compiles_in_steady_state_or_for_other_numbers(linear, tracker, calls):
    run(tracker, calls[:2])
    events = []

    def listen(event, duration, **more):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    model = linear[0].replace(motion=linear[0].motion.replace(acceleration_std=2.0))
    run(tracker, calls[2:])
    run(jm.Tracker(model, linear[3], max_detections=24), calls[:5])
    quiet = [event for event in events if "backend_compile" in event]
    jax.jit(lambda x: x + 1)(0.0)
    assert not quiet
    assert any("backend_compile" in event for event in events)


def test_ended_tracks_are_forgotten_and_their_ids_never_return(tracker, calls):
    seen = set()
    for lap in range(4):
        ids = set(run(tracker, [(time + 1e4 * lap, detections) for time, detections in calls]).track)
        assert len(ids) >= 10
        assert not ids & seen
        seen |= ids
    assert seen == set(range(1, len(seen) + 1))
    assert tracker.live_ids <= set(tracker._ids.by_label.values()) <= ids


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ((4, {}), "scan at time 4 was refused: it is 1 s older than the last one, at 5"),
        ((5.0, {}), "scan at time 5 was refused: the last one had that time too"),
        ((np.nan, {}), "not finite"),
        (("noon", {}), "time is 'noon'"),
        ((1766188800000, {}), "milliseconds"),
        ((np.float32(1766188800), {}), "float32"),
        ((6, {"s11": np.ones((1, 2))}), "no sensor 's11'. Did you mean 's1'"),
        ((6, {"s1": np.ones((2, 3))}), r"sensor 's1': the shape must be \[n, 2\]"),
        ((6, {"s1": np.ones(2)}), "the shape must be"),
        ((6, {"s1": np.array([[1, np.nan]])}), "time 6 was refused: sensor 's1': a value is not finite"),
        ((6, {"s1": np.ones((1, 2), complex)}), "plain numbers"),
        ((6, {"s1": np.ones((limits.MAX_DETECTIONS + 1, 2))}), "past the limit"),
        ((6, np.ones((2, 2))), "one array for each sensor"),
        ((6, {}, {"s9": {}}), "poses: the model has no sensor 's9'"),
        ((6, {}, {"s1": [1, 2]}), "poses must be a dict"),
        ((6, {}, {"s1": {"sensor_x": 1}}), "only one of sensor_x and sensor_y"),
        ((6, {}, {"s1": {"heading": 1}}), "Did you mean 'sensor_heading'"),
        ((6, {}, {"s1": {"sensor_heading": 90}}), "looks like degrees"),
        ((6, {}, {"s1": {"sensor_z": np.inf}}), "finite number"),
    ],
)
def test_a_refused_scan_changes_nothing(linear, tracker, calls, assert_same_tracks, call, message):
    run(tracker, calls[:6])
    with pytest.raises(jm.InputError, match=message):
        tracker.update(*call)
    unbroken = jm.Tracker(linear[0], linear[3], max_detections=24)
    run(unbroken, calls[:6])
    assert_same_tracks(run(tracker, calls[6:12]), run(unbroken, calls[6:12]))


def test_lists_and_dates_do_as_well_as_arrays_and_seconds(linear, tracker, calls, assert_same_tracks):
    start = pd.Timestamp("2025-12-20 01:00+01:00").to_pydatetime()
    dated = [(start + datetime.timedelta(seconds=t), [z.tolist() for z in seen.values()]) for t, seen in calls[:9]]
    tracks = run(tracker, dated)
    assert_same_tracks(tracks, run(jm.Tracker(linear[0], linear[3], max_detections=24), calls[:9]))
    assert tracker.time == 1766188808
    assert tracks.to_dataframe()["time"].iloc[-1].isoformat() == "2025-12-20T01:00:08+01:00"


def test_tracks_that_are_read_late_or_pickled_are_the_same(linear, tracker, calls, assert_same_tracks):
    unread = [tracker.update(*call) for call in calls]
    again = jm.Tracker(linear[0], linear[3], max_detections=24)
    run(again, calls[:9])
    assert_same_tracks(pickle.loads(pickle.dumps(unread[9])), again.update(*calls[9]))


def test_a_carried_radar_on_a_map_that_first_sees_nothing(carried_radar):
    tracker, target = jm.Tracker(carried_radar), np.array([570_030.0, 7_034_040.0])
    tracker.update(0, {})
    with pytest.raises(jm.InputError, match="nothing says where sensor 'radar' is"):
        tracker.update(1, {"radar": []})
    for time in range(1, 20):
        pose = {"sensor_x": 570_000 + 1.37 * time, "sensor_y": 7_034_000.11, "sensor_heading": time / 10}
        offset = complex(*target) - complex(pose["sensor_x"], pose["sensor_y"])
        detection = np.array([[abs(offset), np.angle(offset) - time / 10]])
        tracks = tracker.update(time, {"radar": detection}, {"radar": pose})
    np.testing.assert_allclose(tracks.mean[:, :2], [target], rtol=0, atol=0.005)
    with pytest.raises(jm.InputError, match="bearing looks like degrees"):
        tracker.update(20, {"radar": np.array([[50.0, 45.0]])}, {"radar": pose})


def test_a_prediction_follows_the_motion_and_changes_nothing(linear, tracker, calls, assert_same_tracks, tmp_path):
    assert len(tracker.predict(3)) == 0
    last = [tracker.update(*call) for call in calls[:12]][-1]
    ahead, step = tracker.predict(13.5), np.kron([[1, 2.5], [0, 1]], np.eye(2))
    noise = np.kron([[2.5**3 / 3, 2.5**2 / 2], [2.5**2 / 2, 2.5]], np.eye(2))
    assert (ahead.track.tolist(), ahead.times.tolist(), tracker.time) == (last.track.tolist(), [13.5], 11)
    np.testing.assert_allclose(ahead.mean, last.mean @ step.T, atol=1e-3)
    np.testing.assert_allclose(ahead.covariance, step @ last.covariance @ step.T + noise, atol=1e-3)
    np.testing.assert_allclose(ahead.existence, last.existence * 0.99**2.5, rtol=1e-5)
    assert tracker.predict(200).track.tolist() == last.track.tolist()  # the birth sites add no phantom
    with pytest.raises(jm.InputError, match="the newest scan is at 11"):
        tracker.predict(10)
    tracker.save(tmp_path / "state.npz")
    assert_same_tracks(jm.Tracker.load(tmp_path / "state.npz").predict(13.5), ahead)
    unbroken = jm.Tracker(linear[0], linear[3], max_detections=24)
    run(unbroken, calls[:12])
    assert_same_tracks(run(tracker, calls[12:15]), run(unbroken, calls[12:15]))


def test_late_scans_end_in_the_tracks_of_the_sorted_log(linear, tracker, calls, assert_same_tracks, tmp_path):
    rng = np.random.default_rng(0)
    apart = [(time, {name: z.copy()}) for time, seen in calls[:30] for name, z in seen.items()]
    arrivals = sorted(apart, key=lambda call: call[0] + rng.uniform(0, 3.5))
    patient, by_time = jm.Tracker(linear[0], linear[3], max_detections=24, max_delay=3.5), {}
    for number, (time, seen) in enumerate(arrivals):
        newest = patient.update(time, seen)
        next(iter(seen.values()))[:] = 0  # the caller uses its buffer again
        assert newest.times.tolist() == [patient.time]
        by_time |= {tracks.times[0]: tracks for tracks in patient.recent}
        assert len(patient.recent) <= 4
        if number in (1, 40):
            patient.save(tmp_path / "state.npz")
            patient = jm.Tracker.load(tmp_path / "state.npz")
    for call, message in [
        ((25, {}), "time 25 was refused: it is 4 s older.*max_delay is 3.5"),
        ((28, {"s2": []}), "sensor 's2' has a scan at that time already"),
        ((27.5, {"s9": []}), "time 27.5 was refused.*no sensor 's9'"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            patient.update(*call)
    assert_same_tracks(jm.Tracks.concatenate([by_time[time] for time in sorted(by_time)]), run(tracker, calls[:30]))
    assert_same_tracks(patient.update(*calls[30]), tracker.update(*calls[30]))


@pytest.mark.parametrize("name", ["ms-member-bp", "pmbm"])
def test_a_stream_says_which_track_made_each_detection(name, assert_same_tracks, tmp_path):
    model = jm.scenarios.linear(sensors=1).model.replace(births=[jm.DetectionBirth(rate=0.1, velocity_std=5)])
    rng, tracker, parts = np.random.default_rng(0), jm.Tracker(model, name, assignments=True), []
    for time in range(12):
        order = rng.permutation(3)
        rows = np.array([rng.uniform(500, 900, 2), [-200 + 4 * time, 0], [100, 3 * time]])[order]
        parts.append(tracker.update(time, {"s1": rows}))
        if time > 3:
            assert parts[-1].assignments.track[0, 0, :3].tolist() == order.tolist()
            assert (parts[-1].assignments.probability[0, 0, :3][order > 0] > 0.9).all()
    np.testing.assert_array_equal(jm.Tracks.concatenate(parts).assignments.track[-1:], parts[-1].assignments.track)
    tracker.save(tmp_path / "state.npz")
    restored = jm.Tracker.load(tmp_path / "state.npz")
    assert_same_tracks(restored.predict(13), tracker.predict(13))
    ours, theirs = (one.update(12, {"s1": rows}) for one in (restored, tracker))
    assert_same_tracks(ours, theirs)
    np.testing.assert_array_equal(ours.assignments, theirs.assignments)
