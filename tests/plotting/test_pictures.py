import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh

import jaxmember as jm
from jaxmember.models.paths import unit_at
from jaxmember.sweeps.pictures.words import in_words

CLUTTER, NOISE = "sensor.*.clutter_rate", "sensor.radar.noise_std.bearing"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def runs():
    """Each cell's OSPA tells which it is."""
    rows = itertools.product([1, 2], [10, 20], ["a", "b"], range(3))
    table = pd.DataFrame(rows, columns=[CLUTTER, NOISE, "filter", "seed"])
    table["ospa"] = table["missed"] = table[CLUTTER] + table[NOISE] + 100 * (table["filter"] == "b")
    table.attrs = {"units": {CLUTTER: "per scan", NOISE: "degrees"}, "order": 2.0}
    return table


def radar_model(**fields):
    radar = jm.RangeBearingSensor(
        name="radar",
        position=(1000, 500),
        heading=1.0,
        noise_std=(5, 0.01, 1),
        region={"range": (50, 400), "bearing": (2.0, -1.0), "doppler": (-9, 9)},
        detection_probability=0.9,
        clutter_rate=3,
    )
    return jm.scenarios.linear().model.replace(sensors=[radar.replace(**fields)])


def medians(axes):
    return sorted(
        line.get_ydata()[0] for line in axes.lines if line.get_color() == "black" and line.get_marker() != "."
    )


def test_boxes_keep_cells_apart_unless_asked_and_then_say_so(runs):
    apart, pooled = jm.plot_boxes(runs, CLUTTER), jm.plot_boxes(runs, CLUTTER, pool=True, metric="missed")
    assert medians(apart) == [11, 12, 21, 22, 111, 112, 121, 122]
    assert apart.get_xlabel() == "clutter rate (per scan), bearing noise standard deviation of radar (degrees)"
    assert medians(pooled) == [16, 17, 116, 117]
    assert pooled.get_title("right").startswith("pooled over bearing noise")
    assert pooled.get_ylabel() == "missed-target cost (m²)"


def test_means_are_drawn_against_a_number_with_their_intervals(runs):
    runs["ospa"] += runs["seed"] - 1  # a standard deviation of 1, and Student's 97.5% point is 4.303
    curves = {one.get_label(): one for one in jm.plot_means(runs, CLUTTER).containers}
    assert list(curves) == ["10, a", "10, b", "20, a", "20, b"]
    line, _, (bars,) = curves["20, b"]
    assert line.get_xydata().tolist() == [[1, 121], [2, 122]]
    np.testing.assert_allclose(bars.get_segments()[0][:, 1], 121 + np.array([-4.303, 4.303]) / 3**0.5, atol=1e-3)
    with pytest.raises(jm.InputError, match="'filter' is no number"):
        jm.plot_means(runs, "filter")


def test_a_heat_map_gives_each_filter_its_own_rows(runs):
    axes = jm.plot_heat_map(runs, CLUTTER, NOISE)
    assert axes.images[0].get_array().tolist() == [[11, 12], [111, 112], [21, 22], [121, 122]]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["10, a", "10, b", "20, a", "20, b"]
    assert jm.plot_heat_map(runs, CLUTTER, NOISE, pool=True).get_title("right") == "pooled over filter"


def test_joined_sweeps_that_would_be_pooled_draw_a_warning(runs):
    with pytest.warns(jm.TrackingWarning, match="pools several sweeps"):
        jm.plot_boxes(pd.concat([runs.assign(study=1), runs.assign(study=2)]), CLUTTER)


def test_each_cell_has_a_curve_of_its_own_style(runs):
    curves = runs.rename(columns={"seed": "time", "ospa": "gospa"}).assign(runs=5, gospa_low=0, gospa_high=200)
    axes = jm.plot_over_time(curves)
    assert sorted(line.get_ydata()[0] for line in axes.lines) == sorted(set(runs["ospa"]))
    assert len({(line.get_color(), line.get_linestyle()) for line in axes.lines}) == 8
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (s)", "RMS GOSPA (m)")
    with pytest.raises(jm.InputError, match="two rows for one cell"):
        jm.plot_over_time(pd.concat([curves, curves]))


@pytest.mark.parametrize(
    ("path", "words", "unit", "unit_in_files"),
    [
        (NOISE, "bearing noise standard deviation of radar", "rad", "degrees"),
        ("sensor.*.bias.doppler", "doppler bias", "m/s", "m/s"),
        ("sensor.*.noise_std", "noise standard deviation", "", ""),
        (CLUTTER, "clutter rate", "per scan", "per scan"),
        ("sensor.radar.position", "position of radar", "m", "m"),
        ("birth.2.std.vx", "x velocity standard deviation of birth 2", "m/s", "m/s"),
        ("sensor.*.detection_probability", "detection probability", "", ""),
    ],
)
def test_a_path_has_words_and_the_unit_that_its_values_were_given_in(path, words, unit, unit_in_files):
    model = radar_model(file_angles=jm.Angles("degrees", "compass"))
    assert (in_words(path), unit_at(model, path, False), unit_at(model, path, True)) == (words, unit, unit_in_files)


@pytest.mark.parametrize("kind", ["clutter", "birth"])
def test_a_map_shades_each_place_with_the_weight_of_its_range_and_bearing(kind):
    weights = np.random.default_rng(0).random((5, 2, 3))
    model = radar_model(**{f"{kind}_map": jm.Grid(over=["bearing", "doppler", "range"], weights=weights)})
    (mesh,) = (part for part in jm.plot_map(model, kind).collections if isinstance(part, QuadMesh))
    corners = np.asarray(mesh.get_coordinates())
    x, y = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2 - (1000, 500), -1, 0)
    ring = (np.hypot(x, y) - 50) / 350 * 3
    sector = (np.arctan2(y, x) - 1.0 - 2.0) % (2 * np.pi) / (2 * np.pi - 3) * 5
    expected = weights.mean(1)[sector.astype(int), ring.astype(int)] / weights.mean()
    np.testing.assert_allclose(mesh.get_array(), expected)


def test_a_map_leaves_the_scene_its_extent_and_a_missing_one_is_refused():
    model = radar_model(clutter_map=jm.Grid(over=["range"], weights=[4, 1]))
    axes = jm.plot_tracks(pd.DataFrame({"time": [0, 1], "track": 1, "x": [900, 950], "y": [400, 450]}), model=model)
    extent = axes.dataLim.bounds
    assert jm.plot_map(model, axes=axes).dataLim.bounds == extent
    with pytest.raises(jm.InputError, match="has a birth_map"):
        jm.plot_map(model, "birth")
    with pytest.raises(jm.InputError, match="cannot be placed"):
        jm.plot_map(radar_model(clutter_map=jm.Grid(over=["doppler"], weights=[4, 1])))


def test_a_tilted_sensors_detections_are_drawn_where_their_targets_are():
    region = {"range": (50, 900), "bearing": (-1, 1), "elevation": (-1, 1)}
    mounting = {"position": (570_000, 7_034_000, 0), "heading": 0, "roll": np.pi / 2}
    radar = radar_model().sensors[0].replace(region=region, **mounting)
    motion = jm.ConstantVelocity(acceleration_std=1, survival_probability=0.9, dimensions=3)
    model = jm.Model(motion=motion, sensors=[radar], births=[jm.DetectionBirth(rate=0.1, velocity_std=5)])
    # With its right side down, the radar's own up points south.
    log = pd.DataFrame({"time": [0], "range": [500], "bearing": [0], "elevation": [np.arctan2(3, 4)]})
    tracks = pd.DataFrame({"time": [0], "track": [1], "x": [570_400], "y": [7_033_700]})
    axes = jm.plot_tracks(tracks, model=model, scans=jm.read_detections(log, model))
    np.testing.assert_allclose(axes.collections[0].get_offsets(), [[570_400, 7_033_700]], rtol=0, atol=0.01)
