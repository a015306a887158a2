"""Clutter that is fixed in the world, and areas to ignore."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from scipy.stats import multivariate_normal

import jaxmember as jm
from jaxmember.io.logs.geography import unproject
from jaxmember.models.stacked import StackedModel
from jaxmember.tracking.places import sightings

FAR = np.array([500_000.0, 6_000_000.0])
SHORE = np.column_stack([np.linspace(-600, 600, 13), np.full(13, 700.0)])


def scene(origin=(0.0, 0.0), **parts):
    radar = jm.RangeBearingSensor(
        name="radar",
        region={"range": (0, 2000), "bearing": (-np.pi, np.pi)},
        noise_std=(5.0, 0.005),
        detection_probability=0.9,
        clutter_rate=0.2,
        path=jm.Waypoints(times=[0, 200], positions=np.add(origin, [[-300, 0], [300, 0]]), headings=[0, 2]),
        **parts,
    )
    motion = jm.ConstantVelocity(acceleration_std=0.2, survival_probability=0.995)
    return jm.Model(motion=motion, sensors=[radar], births=[jm.DetectionBirth(rate=0.01, velocity_std=6.0)])


def test_a_patch_has_its_density_in_the_world_wherever_the_sensor_is():
    model = scene(fixed_clutter=jm.FixedClutter(spread=10.0, rates=[3.0, 5.0], centres=[[0, 900], [0, 5000]]))
    points = np.array([[-10.0, 892], [4, 905]])
    offset = points - [-150, 0]
    z = np.column_stack([np.hypot(*offset.T), np.arctan2(*offset.T[::-1]) - 0.5])
    look = StackedModel.of(model).look_of(0, jm.scans_from_arrays(model, [[z]], [50.0])[0])
    expected = 3 * multivariate_normal([0, 900], 100).pdf(points) * z[:, 0]
    np.testing.assert_allclose(look.clutter_intensity[:2], expected, rtol=0.02)
    np.testing.assert_allclose(look.mean_clutter, 3.2, rtol=1e-5)


def test_a_learned_map_holds_the_shore_and_not_the_lane(tmp_path):
    land = jm.FixedClutter(spread=25.0, rates=np.full(13, 0.6), centres=SHORE + FAR)
    time = np.arange(200.0)
    ships = [
        pd.DataFrame({"time": time[start:][:80], "track": start, "x": FAR[0] - 500 + 12 * time[:80], "y": FAR[1] + 300})
        for start in (0, 40, 80, 120)
    ]
    scans, truth = jm.simulate(scene(FAR, fixed_clutter=land), pd.concat(ships), times=time)
    jm.save_model(jm.map_fixed_clutter(scene(FAR), scans), tmp_path / "model.toml")
    model = jm.load_model(tmp_path / "model.toml")
    learned = model.sensors[0].fixed_clutter
    on_shore = np.abs(learned.centres[:, 1] - FAR[1] - 700) < 100
    assert learned.rates[on_shore].sum() == pytest.approx(7.8, rel=0.1)
    assert learned.rates[~on_shore].sum() < 0.15  # the ships make 1.4 detections a scan
    tracks = jm.track(model, scans)
    assert len(np.unique(tracks.track)) == 4
    assert len(tracks) == pytest.approx(len(truth), rel=0.1)
    assert jm.plot_map(model, scans=scans).collections


def test_the_path_of_a_slow_target_in_a_short_log_is_not_mapped():
    time = np.arange(100.0)
    boats = [pd.DataFrame({"time": time, "track": y, "x": time, "y": y}) for y in (300, 900)]
    scans = jm.simulate(scene(), pd.concat(boats), times=time).scans
    rough = jm.set_path(scene(), "sensor.radar.noise_std", (0.5, 0.0005))  # too fine to follow the boats for long
    assert jm.map_fixed_clutter(rough, scans).sensors[0].fixed_clutter is None


def test_areas_from_geojson_leave_out_their_detections_but_not_those_in_holes(tmp_path):
    outer = np.array([[0, 0], [400, 0], [400, 400], [200, 250], [0, 400], [0, 0]], float)
    hole = np.array([[50, 50], [150, 50], [100, 150], [50, 50]], float)
    overlap = np.array([[300, -50], [300, 100], [500, 100], [300, -50]], float)
    crs = (54.0, 10.0)

    def in_degrees(*rings):
        return [np.column_stack(unproject(crs, *ring.T)[::-1]).tolist() for ring in rings]

    shapes = [
        {"type": "MultiPolygon", "coordinates": [in_degrees(outer, hole), in_degrees(overlap)]},
        {"type": "Point", "coordinates": [10, 54]},
    ]
    features = [{"type": "Feature", "geometry": shape} for shape in shapes]
    (tmp_path / "land.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with pytest.warns(UserWarning, match="1 shape without an area"):
        areas = jm.read_areas(tmp_path / "land.json", crs)
    jm.save_model(scene(FAR, ignored_areas=areas.relative_to(-FAR)), tmp_path / "model.toml")
    model = jm.load_model(tmp_path / "model.toml")

    points = np.random.default_rng(0).uniform(-100, 550, (400, 2))
    offset = points - [-300, 0]
    scans = jm.scans_from_arrays(model, [[np.column_stack([np.hypot(*offset.T), np.arctan2(*offset.T[::-1])])]])
    inside = [Path(ring).contains_points(points) for ring in (outer, hole, overlap)]
    kept = points[~(inside[0] & ~inside[1] | inside[2])]
    np.testing.assert_allclose(np.sort(sightings(model, scans)[0].place - FAR, 0), np.sort(kept, 0), atol=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x,y", "line 1: this is not JSON"),
        ('// land\n{"type": "Polygon"}', "not valid GeoJSON"),
        ('{"type": "polygon", "coordinates": [[[0, 0], [1, 0], [0, 1]]]}', "Did you mean 'Polygon'"),
        ('{"type": "Polygon", "coordinates": [[[10, 54], [null, 54], [10, 55]]]}', r"starts at \[10, 54\]"),
        ('{"type": "LineString", "coordinates": [[0, 0], [1, 1]]}', "holds no Polygon"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [900, 0], [0, 900]]]}', "longitude, latitude"),
    ],
)
def test_bad_areas_are_refused(tmp_path, text, message):
    (tmp_path / "land.json").write_text(text)
    with pytest.raises(jm.InputError, match=message):
        jm.read_areas(tmp_path / "land.json", (54.0, 10.0))
