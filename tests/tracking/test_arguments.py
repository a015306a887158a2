"""What a newcomer passes: a path for a model, `Tracks` for a table, text for a date."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm


@pytest.mark.parametrize(
    "call",
    [
        lambda scans: jm.read_detections("log.csv", "model.toml"),
        lambda scans: jm.scans_from_arrays("model.toml", []),
        lambda scans: jm.save_model("model.toml", "other.toml"),
        lambda scans: jm.write_detections(scans, "model.toml", "log.csv"),
        lambda scans: jm.track("model.toml", scans),
        lambda scans: jm.log_likelihood("model.toml", scans),
        lambda scans: jm.smooth("model.toml", None),
        lambda scans: jm.tune("model.toml", scans),
        lambda scans: jm.simulate("model.toml"),
        lambda scans: jm.sweep("model.toml", runs=1),
    ],
)
def test_a_path_in_place_of_a_model_is_named(linear, call):
    with pytest.raises(jm.InputError, match=r"Expected a Model, not 'model\.toml'"):
        call(linear[1])


def test_tracks_serve_as_their_table(linear, tmp_path):
    model, scans, truth, chosen = linear
    tracks = jm.track(model, scans, chosen)
    jm.write_tracks(tracks, tmp_path / "tracks.csv")
    assert jm.score(tracks, truth).ospa == jm.score(tmp_path / "tracks.csv", truth).ospa > 0


def test_a_stream_reads_dates_as_a_log_does(linear):
    tracker = jm.Tracker(linear[0], linear[3], max_detections=24)
    tracker.update("2026-06-03T14:05:00+02:00", {})
    assert tracker.time == pd.Timestamp("2026-06-03T12:05:00Z").timestamp()
    with pytest.raises(jm.InputError, match="a zone and some do not"):
        tracker.update("2026-06-03T14:05:01", {})
    with pytest.raises(jm.InputError, match="2026-06-03 12:04:00 UTC"):
        tracker.update("2026-06-03T14:04:00+02:00", {})
    with pytest.raises(jm.InputError, match="cannot read the time"):
        tracker.update("03/06/2026 14:06", {})


def test_a_frame_of_detections_is_read_by_its_headings(linear):
    scans = jm.scans_from_arrays(linear[0], [{"s1": pd.DataFrame({"y": [2.0], "x": [1.0]})}])
    np.testing.assert_array_equal(scans.measurements[0, 0, 0], [1, 2])


def test_written_dates_share_one_precision(tmp_path):
    times = pd.to_datetime(["2026-06-03T14:05:05.0+02:00", "2026-06-03T14:05:07.5+02:00"])
    jm.write_tracks(pd.DataFrame({"time": times, "x": 0.0, "y": 0.0}), tmp_path / "tracks.csv")
    assert pd.to_datetime(pd.read_csv(tmp_path / "tracks.csv")["time"]).tolist() == times.tolist()


def test_unknown_headings_are_shown_and_can_be_named_without_their_units(tmp_path):
    (tmp_path / "truth.csv").write_text("Harbour export;;\nTimestamp;East (km);North (km)\n0;1;2\n")
    with pytest.raises(jm.InputError, match=r"Timestamp;East \(km\)"):
        jm.read_tracks(tmp_path / "truth.csv")
    table = jm.read_tracks(tmp_path / "truth.csv", columns={"x": "East", "y": "north"})
    assert table[["x", "y"]].to_numpy().tolist() == [[1000, 2000]]


def test_a_filters_state_and_output_print_as_shapes(linear):
    model, scans, _, tracker = linear
    state, info = tracker.run(model, scans)
    assert "covariance=float32[4, 4, 44]" in repr(state)
    assert "reported=bool[100, 44]" in repr(info)
    assert len(repr(state) + repr(info)) < 1000


def test_logs_of_unequal_length_are_summed_or_stacked():
    model, truth = jm.scenarios.linear()
    whole, chosen = jm.simulate(model, truth).scans, jm.MSMeMBerBP(capacity=12)
    logs = [whole[:5], whole[:8].padded_to(whole.max_detections + 8)]
    expected = np.array([jm.track(model, log, chosen, check=False).log_likelihood.sum() for log in logs])
    np.testing.assert_allclose(jm.log_likelihood(model, logs, chosen), expected.sum(), rtol=1e-5)
    stacked = jax.vmap(lambda log: jm.log_likelihood(model, log, chosen))(jm.stack_scans(logs))
    np.testing.assert_allclose(stacked, expected, rtol=1e-5)


def test_a_function_in_place_of_a_number_is_named():
    with pytest.raises(jm.InputError, match=r"clutter_rate must be one number.* not a function"):
        jm.scenarios.linear().model.sensors[0].replace(clutter_rate=lambda time: 3.0)
