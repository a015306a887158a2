"""Targets that give many returns a scan."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.sparse.csgraph import connected_components

import jaxmember as jm
from jaxmember.filters.clumps import _components
from jaxmember.io.survey import survey
from jaxmember.tuning.guessing.clumps import guess_sensors

PART = jm.ManyReturns(count=12.0, size=3.0, gap=2.0, duration=20.0)
TIME = np.arange(80) / 5
# Length and width. The first two draw level, until they touch, and part again.
SIZES = np.array([[4.5, 1.8], [4.5, 1.8], [6.0, 2.5], [2.0, 1.5], [3.5, 2.0], [5.0, 2.0]])


def lidar_model(part=PART):
    region = {"x": (-60, 60), "y": (-60, 60)}
    lidar = jm.PositionSensor(
        name="lidar", region=region, noise_std=0.05, detection_probability=0.98, clutter_rate=10.0, many_returns=part
    )
    motion = jm.ConstantVelocity(acceleration_std=0.5, survival_probability=0.99)
    return jm.Model(
        motion=motion, sensors=[lidar], births=[jm.DetectionBirth(rate=0.05, velocity_std=4.0, initial_count=6)]
    )


def traffic(seed):
    """Returns that fill ellipses evenly, and the truth."""
    rng, apart = np.random.default_rng(seed), 0.9 + 4 * (np.maximum(np.abs(TIME - 8) - 3, 0) / 5) ** 2
    places = [5 * TIME - 40 + 1j * side * apart for side in (1, -1)]
    headings = np.array([0, 0, 0.3, 2.0, -0.4, 3.0])
    starts = [-40 + 20j, 50 + 10j, -45 - 15j, 50 - 45j]
    places += [start + 3 * TIME * np.exp(1j * heading) for start, heading in zip(starts, headings[2:], strict=True)]
    rows, truth = [], []
    for scan, time in enumerate(TIME):
        points = list(rng.uniform(-60, 60, (rng.poisson(10), 2)) @ [1, 1j])
        for track, (place, (length, width), heading) in enumerate(zip(places, SIZES, headings, strict=True)):
            radius, turn = rng.random((2, rng.poisson(12)))
            disc = np.sqrt(radius) * np.exp(2j * np.pi * turn) / 2
            points += list(place[scan] + (length * disc.real + 1j * width * disc.imag) * np.exp(1j * heading))
            truth.append((time, track, place[scan].real, place[scan].imag, heading))
        rows += [(time, *np.add((point.real, point.imag), rng.normal(0, 0.05, 2))) for point in points]
    return pd.DataFrame(rows, columns=["time", "x", "y"]), pd.DataFrame(
        truth, columns=["time", "track", "x", "y", "heading"]
    )


def nearest_rows(table, truth, scan):
    found, real = (rows[np.isclose(rows["time"], TIME[scan])] for rows in (table, truth))
    gaps = np.linalg.norm(real[["x", "y"]].to_numpy()[:, None] - found[["x", "y"]].to_numpy(), axis=-1)
    return found.iloc[gaps.argmin(1)]


def test_the_density_of_a_clump_is_the_mean_over_extents_and_rates():
    points = np.array([[0.3, 0.1], [-0.8, 0.4], [0.9, -0.7], [0.1, 0.5]])
    offsets, rng = points - points.mean(0), np.random.default_rng(0)
    extents = stats.invwishart(6, 3 * (3 / 4) ** 2 * np.eye(2)).rvs(40_000, rng)
    scatter = offsets.T @ offsets
    # The Gaussian density of the points, over that of their mean.
    given_mean = np.exp(-np.trace(np.linalg.solve(extents, scatter), axis1=1, axis2=2) / 2)
    given_mean /= 4 * (2 * np.pi * np.sqrt(np.linalg.det(extents))) ** 3
    expected = math.factorial(4) * stats.nbinom(4, 4 / (4 + 11)).pmf(3) * given_mean.mean()
    marks = np.array([[4, scatter[0, 0], scatter[0, 1], scatter[1, 1]]]).T
    np.testing.assert_allclose(np.exp(PART.log_density(marks)), expected, rtol=0.03)


@pytest.mark.parametrize("density", [0.0, 0.01])
def test_linking_finds_the_connected_sets_even_of_a_shuffled_chain(density):
    rng = np.random.default_rng(0)
    linked, chain = rng.random((128, 128)) < density, rng.permutation(128)[: 0 if density else 120]
    linked[chain[1:], chain[:-1]] = True
    sets = connected_components(linked, directed=False)[1]
    np.testing.assert_array_equal(_components(linked | linked.T), np.unique(sets, return_index=True)[1][sets])


def test_targets_that_touch_keep_their_ids_and_report_their_extents():
    model, kept = lidar_model(), 0
    for seed in range(10):
        log, truth = traffic(seed)
        tracks = jm.track(model, jm.read_detections(log, model).padded_to(128), jm.MSMeMBerBP(capacity=48))
        early, late = (nearest_rows(tracks.to_dataframe(), truth, scan) for scan in (5, -1))
        kept += early["track"].tolist() == late["track"].tolist()
        np.testing.assert_allclose(late[["length", "width"]], SIZES, rtol=0.2)
        np.testing.assert_allclose(late["returns"], 12, rtol=0.2)
        assert np.abs(np.sin(late["orientation"] - truth["heading"][:6].to_numpy())).max() < 0.3
        assert np.mean(tracks.cardinality == 6) > 0.95
    assert kept >= 9


def dbscan_centres(scan, radius, fewest=3):
    points = scan[["x", "y"]].to_numpy()
    near = np.linalg.norm(points - points[:, None], axis=-1) <= radius
    core = near.sum(1) >= fewest
    cluster = connected_components(near & core & core[:, None])[1][(near & core).argmax(1)]
    member = (near & core).any(1)
    return scan[member].groupby(["time", cluster[member]]).mean().reset_index("time")


def test_gospa_is_below_that_of_clustering_first():
    log, truth = traffic(0)

    def gospa(model, table):
        tracks = jm.track(
            model, jm.read_detections(table, model).padded_to(128), jm.MSMeMBerBP(capacity=48), check=False
        )
        return jm.score(tracks.to_dataframe(), truth.drop(columns="heading"), cutoff=5).gospa

    plain = lidar_model(None)
    plain = plain.replace(sensors=[plain.sensors[0].replace(noise_std=0.4, clutter_rate=0.5)])
    clustered = [pd.concat(dbscan_centres(scan, radius) for _, scan in log.groupby("time")) for radius in (1, 1.5, 2)]
    assert gospa(lidar_model(), log) < min(gospa(plain, table) for table in clustered)


def test_steady_clutter_does_not_reward_a_count_that_is_far_off():
    log, steady = traffic(0)[0], jm.SteadyClutter(rate=0.1, duration=50.0, initial_count=6.0)

    def log_likelihood(count):
        model = lidar_model(PART.replace(count=count, clutter_count=3.0))
        model = model.replace(sensors=[model.sensors[0].replace(steady_clutter=steady)])
        return jm.log_likelihood(model, jm.read_detections(log, model).padded_to(128), jm.MSMeMBerBP(capacity=48))

    assert log_likelihood(12.0) > log_likelihood(500.0)


def test_trajectories_of_simulated_radar_returns_assign_whole_clumps(tmp_path):
    radar = jm.RangeBearingSensor(
        name="radar",
        position=(0, -80),
        region={"range": (0, 200), "bearing": (0, np.pi), "doppler": (-20, 20)},
        noise_std=(0.1, 0.002, 0.2),
        detection_probability=0.95,
        clutter_rate=3.0,
        many_returns=PART.replace(count=20.0, gap=3.0),
    )
    jm.save_model(lidar_model().replace(sensors=[radar]), tmp_path / "model.toml")
    model, truth = jm.load_model(tmp_path / "model.toml"), traffic(0)[1].query("track in (2, 5) and time < 8")
    scans, _ = jm.simulate(model, truth.drop(columns="heading"), assignments=True)
    tracks = jm.trajectories(model, scans)
    assert tracks.cardinality.tolist() == [2] * 40
    pairs = pd.crosstab(scans.made_by[scans.mask], tracks.assignments.track[scans.mask]).to_numpy()
    assert pairs.max(1).sum() > 0.95 * pairs.sum()
    table = tracks.to_dataframe()
    assert table["returns"].mean() == pytest.approx(pairs[1:].sum() / 80 / 0.95, rel=0.15)
    assert len(jm.plot_tracks(tracks).collections) > len(jm.plot_tracks(table.drop(columns="length")).collections)


def test_init_tells_clumps_of_returns_from_targets_in_formation():
    def guessed(log):
        outline, scans = survey(log, {}, False)
        return guess_sensors(outline, scans, np.zeros((len(scans), outline.motion.dimensions)))[0].sensor.many_returns

    log, truth = traffic(0)
    part = guessed(log)
    assert part.count == pytest.approx(12, rel=0.25)
    assert 2 < part.size < 5
    rng = np.random.default_rng(0)
    birds = [truth[["time", "x", "y"]] + np.append(0, rng.normal(0, 1, 2)) for _ in range(8)]
    flocks = pd.concat(birds).sort_values("time")
    assert guessed(flocks + rng.normal(0, 0.05, flocks.shape) * [0, 1, 1]) is None


def test_what_does_not_go_with_many_returns_is_refused():
    model = lidar_model()
    with pytest.raises(jm.InputError, match="does not go with echo_rate"):
        model.replace(sensors=[model.sensors[0].replace(echo_rate=1.0)])
    with pytest.raises(jm.InputError, match="count must be above 1"):
        PART.replace(count=1.0)
