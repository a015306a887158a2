import datetime

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmember as jm

pytest.importorskip("stonesoup")

from stonesoup.measures import Euclidean
from stonesoup.metricgenerator.manager import MultiManager
from stonesoup.metricgenerator.ospametric import OSPAMetric
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange, CartesianToElevationBearing
from stonesoup.plotter import Plotter
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.state import State

from jaxmember.interop.stone_soup import StoneSoupTracker, to_stone_soup

START = datetime.datetime(2025, 12, 20)


def date(seconds):
    return START + datetime.timedelta(seconds=float(seconds))


@pytest.fixture
def adapter(linear):
    return StoneSoupTracker(jm.Tracker(linear[0], linear[3], max_detections=24))


def test_its_metrics_and_plotters_take_our_tracks(linear, feed, adapter):
    model, scans, truth, chosen = linear
    scans, truth = scans[:30], truth[truth["time"] < 30]
    adapter.detector = [
        (date(time), {Detection(z, date(time), metadata={"sensor": name}) for name in seen for z in seen[name]})
        for time, seen in feed(model, scans)
    ]
    live = set().union(*(tracks for _, tracks in adapter))
    whole = jm.track(model, scans, chosen)
    paths = {
        GroundTruthPath([GroundTruthState([r.x, r.vx, r.y, r.vy], date(r.time)) for r in rows.itertuples()])
        for _, rows in truth.groupby("track")
    }
    for tracks in (live, to_stone_soup(whole, START)):
        assert {int(track.id) for track in tracks} == set(whole.track)
        manager = MultiManager([OSPAMetric(c=100, p=1, measure=Euclidean([0, 2]), generator_name="ospa")])
        manager.add_data({"tracks": tracks, "groundtruth_paths": paths})
        theirs = [metric.value for metric in manager.generate_metrics()["ospa"]["OSPA distances"].value]
        np.testing.assert_allclose(theirs, jm.score(whole.to_dataframe(), truth).per_time["ospa"], atol=1e-2)
    first, own = next(track for track in live if track.id == "1"), whole.track == 1
    np.testing.assert_allclose(np.diag(first.covar), np.diag(whole.covariance[own][-1])[[0, 2, 1, 3]], rtol=1e-3)
    np.testing.assert_allclose([data["existence"] for data in first.metadatas], whole.existence[own], atol=1e-3)
    plotter = Plotter()
    plotter.plot_tracks(live, [0, 2], uncertainty=True)
    assert len(plotter.ax.lines) >= len(live)
    plt.close(plotter.fig)


def test_a_moving_radar_gives_its_bearings_first_and_its_pose(carried_radar):
    adapter, target = StoneSoupTracker(jm.Tracker(carried_radar)), State([30.0, 0, 40, 0])
    for time in range(12):
        pose = {
            "translation_offset": np.array([[2.0 * time], [-5]]),
            "rotation_offset": np.array([[0], [0], [time / 9]]),
        }
        radar = CartesianToBearingRange(4, (0, 2), np.eye(2), **pose)
        _, (*tracks,) = adapter.update_tracker(date(time), {Detection(radar.function(target), date(time), radar)})
    np.testing.assert_allclose(np.ravel([track.state_vector for track in tracks]), [30, 0, 40, 0], atol=0.02)
    camera = CartesianToElevationBearing(6, (0, 2, 4), np.eye(2))
    with pytest.raises(jm.InputError, match=r"measures bearing, range, but .* CartesianToElevationBearing"):
        adapter.update_tracker(date(20), {Detection([0.1, 0.2], date(20), camera)})


def test_only_sensors_that_looked_count_a_miss(adapter):
    adapter.sensor_of, adapter.looked = lambda detection: "s2", lambda time: []
    for time in range(5):
        adapter.update_tracker(date(time), {Detection([400.0, 400.0])})
    (before,) = (track.metadata["existence"] for track in adapter.tracks)
    (track,) = adapter.update_tracker(date(5), set())[1]
    assert track.metadata["existence"] == pytest.approx(0.99 * before)
    adapter.looked = None
    assert adapter.update_tracker(date(6), set())[1] == adapter.tracks == set()


@pytest.mark.parametrize(("metadata", "message"), [({}, "names no sensor"), ({"sensor": "S1"}, "Did you mean 's1'")])
def test_a_detection_must_name_a_known_sensor(adapter, metadata, message):
    with pytest.raises(jm.InputError, match=message):
        adapter.update_tracker(START, {Detection([0.0, 0.0], metadata=metadata)})


def test_noise_scores_and_classes_come_from_the_detections():
    sensor = jm.RangeBearingSensor(
        name="radar",
        position=(0, 0),
        region={"range": (0, 500), "bearing": (-3, 3)},
        noise_std=(5, 0.05),
        noise_columns=("range_std", "bearing_std"),
        scores=jm.Scores(range=(0, 1), target=(1, 4), clutter=(4, 1)),
        classes=jm.Classes(names=("boat", "buoy"), confusion=0.1),
        detection_probability=0.9,
        clutter_rate=0.1,
    )
    model = jm.scenarios.harbour().model.replace(sensors=[sensor])
    adapter, direct = StoneSoupTracker(jm.Tracker(model)), jm.Tracker(model)
    source = CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=np.diag([0.01, 2]) ** 2)
    for time in range(4):
        marks = {"score": 0.9, "class": "buoy"}
        _, tracks = adapter.update_tracker(
            date(time), [Detection([0.5, 100 + time], date(time), measurement_model=source, metadata=marks)]
        )
        expected = direct.update(date(time), {"radar": [[100 + time, 0.5, 0.9, 1, 2, 0.01]]})
    np.testing.assert_allclose(tracks.pop().covar[0, 0], expected.covariance[0, 0, 0], rtol=1e-5)
    with pytest.raises(jm.InputError, match=r"needs metadata\['score'\]"):
        adapter.update_tracker(date(5), [Detection([0.5, 105], date(5), measurement_model=source)])
