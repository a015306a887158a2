import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.5, survival_probability=0.99),
    births=[jm.DetectionBirth(rate=0.05, velocity_std=5.0)],
    sensors=[
        jm.PositionSensor(
            name="s",
            region={"x": (-1000, 1000), "y": (-1000, 1000)},
            noise_std=1.0,
            detection_probability=0.9,
            clutter_rate=0.5,
        )
    ],
)


def labelled_log():
    """Two targets and some clutter, in shuffled rows that say whose they are."""
    rng = np.random.default_rng(0)
    rows = [(k, -200 + 4 * k, 0, "car") for k in range(20)] + [(k, 100, 3 * k - 150, "bike") for k in range(20)]
    rows += [(k, *rng.uniform(300, 900, 2), "none") for k in range(0, 20, 2)]
    log = pd.DataFrame(rows, columns=["time", "x", "y", "track"]).sample(frac=1, random_state=0, ignore_index=True)
    log[["x", "y"]] += rng.normal(size=(len(log), 2))
    return log.assign(serial=[f"{row:04}" for row in range(len(log))])


def check_rows(table, tracks):
    assert table["track"][table["log_track"] == "none"].isna().all()
    assert set(table["track"][table["log_track"] == "car"]) == {1}
    assert set(table["track"][table["log_track"] == "bike"]) == {2}
    # The rows are beyond doubt, so only the tracks' existence, which ic-cbmember understates, may lower this.
    assert table["track_probability"].dropna().between(0.95 * tracks.existence.min(), 1).all()


@pytest.mark.parametrize(
    "filter", [None, jm.MSMeMBerBP(capacity=16, gate_from_pairs=0), "ms-member", "ms-cphd", "ic-cbmember"]
)
def test_every_row_goes_to_its_target(filter):
    log = labelled_log()
    tracks = jm.track(MODEL, jm.read_detections(log, MODEL), filter, assignments=True, check=False)
    check_rows(jm.assignments_table(log, MODEL, tracks), tracks)


def test_the_rows_of_several_files_come_back_as_written_with_the_skipped_ones(tmp_path):
    log = labelled_log().astype({"x": object}).sort_values("time")
    log.loc[log.index[log["track"] == "none"][2], "x"] = "oops"
    paths = [tmp_path / "early.csv", tmp_path / "late.csv"]
    log[log["time"] < 10].to_csv(paths[0], index=False)
    log[log["time"] >= 10].to_csv(paths[1], index=False)
    with pytest.warns(jm.TrackingWarning, match="left out 1 row"):
        scans = jm.read_detections(paths, MODEL, skip_bad_rows=True)
    tracks = jm.track(MODEL, scans, assignments=True, check=False)
    table = jm.assignments_table(paths, MODEL, tracks, skip_bad_rows=True)
    check_rows(table, tracks)
    assert table["serial"].tolist() == log["serial"].tolist()
    assert table["x"].map(str).tolist() == log["x"].map(str).tolist()
    assert table["y"].tolist() == log["y"].tolist()
    assert jm.assignments_table(scans, MODEL, tracks)["track"].notna().sum() == 40
    with pytest.raises(jm.InputError, match="not of this log"):
        jm.assignments_table(paths[1], MODEL, tracks)
    with pytest.raises(jm.InputError, match="assignments=True"):
        jm.assignments_table(scans, MODEL, jm.smooth)
