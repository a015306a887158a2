"""What was written against the first release, and what that release stored, keeps working with its old meaning."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.cli import main
from tests.first_release import program

STORED = Path(__file__).parent / "stored"
RESULTS = json.loads((STORED / "results.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def assert_as_then(now, then):
    """To a centimetre, since coordinates are in the millions."""
    np.testing.assert_allclose(np.asarray(now, float), then, rtol=0, atol=0.01)


@pytest.mark.parametrize("make_model", [program.make_model, lambda: jm.load_model("model.toml")], ids=["built", "file"])
def test_the_program_gets_the_same_numbers(stored, make_model):
    now, then = program.analyse(make_model()), dict(RESULTS["analysis"])
    assert now["columns"] == then.pop("columns")
    for name, values in then.items():
        assert_as_then(now[name], values)


def test_tuning_finds_the_same_clutter_rate(stored):
    """The search is another one now, and stops once it is well within the standard error of about 25%."""
    assert program.tuned_clutter_rate(program.make_model()) == pytest.approx(RESULTS["tuned"], rel=0.1)


def test_the_command_line_gets_the_same_tracks(stored):
    with pytest.raises(SystemExit, match="0"):
        main(["track", "detections.csv", "--model", "model.toml", "--out", "tracks.csv"])
    assert_as_then(pd.read_csv("tracks.csv").dropna()[RESULTS["analysis"]["columns"]], RESULTS["analysis"]["tracks"])


def test_a_saved_tracker_goes_on_as_it_would_have(stored):
    scans = jm.read_detections("detections.csv", jm.load_model("model.toml"))
    later = program.feed(jm.Tracker.load("tracker.npz"), scans, range(program.SAVED_AFTER, len(scans)))
    assert_as_then(jm.Tracks.concatenate(later).to_dataframe(), RESULTS["stream"])


def test_a_sweep_folder_opens_and_grows_as_it_would_have(stored):
    then = pd.read_csv("sweep/runs.csv")
    pd.testing.assert_frame_equal(jm.load_sweep("sweep").runs, then, check_dtype=False)
    assert_as_then(program.study(3, out="sweep", extend=True).runs["ospa"], RESULTS["study"])
