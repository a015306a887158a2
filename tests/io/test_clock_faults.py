"""Clocks that restart or were never set, beside logs that are merely out of order; and clocks that count frames."""

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm


def walkers(targets=3, scans=40, seed=0):
    """In order of time, at one scan a second."""
    rng = np.random.default_rng(seed)
    time, name = np.divmod(np.arange(scans * targets), targets)
    start, velocity = rng.uniform(-500, 500, (targets, 2)), rng.normal(0, 2, (targets, 2))
    x, y = (start[name] + time[:, None] * velocity[name] + rng.normal(0, 1, (len(time), 2))).T
    return pd.DataFrame({"time": time.astype(float), "sensor": "gps", "x": x, "y": y, "name": name})


@pytest.fixture
def read(model, saved):
    return lambda log, **options: jm.read_detections(saved(log.to_csv(index=False)), model, **options)


@pytest.mark.parametrize("targets", [1, 3])
@pytest.mark.parametrize(
    ("clock", "cause"),
    [
        (lambda time: time % 20, "restarts"),
        (lambda time: np.where(time < 20, 5000 + time, time - 20), "restarts"),
        (lambda time: (86380 + time) % 86400, "midnight"),
    ],
)
def test_a_clock_that_starts_again_is_named(read, targets, clock, cause):
    log = walkers(targets)
    log = log.assign(time=clock(log["time"]), battery=99 - log["time"] // 4, session=log["time"] // 20)
    with pytest.warns(jm.TrackingWarning, match=f"line {2 + 20 * targets}: the time goes back.*{cause}"):
        read(log)


def test_a_restart_is_named_where_each_detection_has_its_own_stamp(read):
    log = walkers().drop(columns="name")
    with pytest.warns(jm.TrackingWarning, match="line 62: the time goes back"):
        read(log.assign(time=log["time"] % 20 + np.arange(len(log)) % 3 / 10))


def late(log, rng):
    return log.iloc[np.argsort(log["time"] + 8 * (rng.random(len(log)) < 0.1), kind="stable")]


ORDERS = {
    "shuffled": lambda log, rng: log.sample(frac=1, random_state=rng),
    "scans shuffled": lambda log, rng: log.iloc[np.argsort(rng.permutation(40)[log["time"].astype(int)])],
    "pieces swapped": lambda log, rng: pd.concat([log[60:], log[:60]]),
    "reversed": lambda log, rng: log[::-1],
    "late rows": late,
    "by target": lambda log, rng: log.sort_values("name", kind="stable"),
    "by unnamed target": lambda log, rng: log.sort_values("name", kind="stable").drop(columns="name"),
    "by sensor": lambda log, rng: pd.concat([log, pd.DataFrame({"time": range(40), "sensor": "camera", "bearing": 1})]),
}


@pytest.mark.parametrize("order", ORDERS)
def test_rows_that_are_merely_out_of_order_draw_no_warning(model, order):
    for seed in range(10):
        assert len(jm.read_detections(ORDERS[order](walkers(seed=seed), np.random.default_rng(seed)), model)) == 40


@pytest.mark.parametrize("unset", [[24, 25, 26], range(66)], ids=["few", "most"])
def test_stamps_of_zero_among_dates_are_named(read, unset):
    log = walkers()
    log["time"] = (1_700_000_000 + log["time"].astype(int)) * 10**9
    log.loc[unset, "time"] = 0
    with pytest.warns(jm.TrackingWarning, match=rf"line {unset[0] + 2} .*the time 0 is 54 years from.*never set"):
        read(log, time_unit="ns")
    if len(unset) == 3:
        with pytest.warns(jm.TrackingWarning, match="left out 3 rows"):
            assert np.ptp(read(log, time_unit="ns", skip_bad_rows=True).time) == 39


@pytest.mark.parametrize(("heading", "columns"), [("frame", {}), ("T (frame)", {}), ("Frame", {"time": "frame"})])
def test_frames_are_the_time_of_a_log_that_has_no_other(read, heading, columns):
    log = walkers(scans=3).rename(columns={"time": heading})
    assert read(log, columns=columns).time.tolist() == [0, 1, 2]
    assert read(log, columns=columns, frame_rate=4).time.tolist() == [0, 0.25, 0.5]


def test_frames_give_way_to_times_and_dates(read):
    log = walkers(scans=2).assign(frame=7)
    assert read(log, frame_rate=4).time.tolist() == [0, 1]
    assert read(log.drop(columns="time").assign(date="1970-01-01 00:00:09")).time.tolist() == [9]


def test_linked_particles_are_tracks_also_with_their_index(saved):
    table = pd.DataFrame({"y": 1.0, "x": 2.0, "frame": [0, 5], "particle": 3}).set_index("frame", drop=False)
    assert jm.read_tracks(saved(table.to_csv()), frame_rate=10)[["time", "track"]].values.tolist() == [[0, 3], [0.5, 3]]
