"""What was written against the second release, and what that release stored, keeps working with its old meaning."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from tests.second_release import program

STORED = Path(__file__).parent / "stored"
RESULTS = json.loads((STORED / "results.json").read_text())


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def assert_as_stored(table, path):
    """Later releases may add columns."""
    then = pd.read_csv(path)
    assert len(then)
    now = table[then.columns].reset_index(drop=True)
    for column in then.select_dtypes("number"):
        np.testing.assert_allclose(now.pop(column).astype(float), then.pop(column), rtol=0, atol=0.005, err_msg=column)
    assert now.astype(object).fillna("").to_dict("list") == then.fillna("").to_dict("list")


@pytest.mark.parametrize("name", program.MODELS)
def test_a_model_file_keeps_its_meaning_also_when_saved_again(name):
    jm.save_model(jm.load_model(f"{name}.toml"), "again.toml")
    for path in (f"{name}.toml", "again.toml"):
        now = program.fields_of(jm.load_model(path))
        for field, then in RESULTS["fields"][name].items():
            close = then if isinstance(then, str) else pytest.approx(np.asarray(then, float), abs=1e-9)
            assert now[field] == close, field


@pytest.mark.parametrize("name", program.MODELS)
def test_a_seed_draws_the_same_log(name):
    simulation, detections = program.draw(jm.load_model(f"{name}.toml"))
    assert_as_stored(simulation.truth, f"{name}_truth.csv")
    assert_as_stored(detections, f"{name}_detections.csv")


def test_a_model_with_optional_parts_gets_the_same_tracks():
    assert_as_stored(program.track_harbour(jm.load_model("harbour.toml")), "harbour_tracks.csv")


@pytest.mark.parametrize("path", program.TRACKERS)
def test_a_saved_tracker_goes_on_as_it_would_have(path):
    later = program.go_on(jm.Tracker.load(path), jm.load_model("harbour.toml"), late=bool(program.TRACKERS[path]))
    assert_as_stored(later, Path(path).with_suffix(".csv"))


@pytest.mark.parametrize("name", program.OWN_FILTERS)
def test_the_hooks_give_the_same_numbers(name):
    np.testing.assert_allclose(program.run_own(program.OWN_FILTERS[name]), RESULTS["own"][name], atol=1e-3)


def test_a_sweep_folder_opens_and_is_known_to_the_call_that_made_it():
    assert_as_stored(jm.load_sweep("sweep").runs, STORED / "sweep/runs.csv")
    assert_as_stored(program.study(2, out="sweep").runs, STORED / "sweep/runs.csv")
    assert_as_stored(pd.read_csv("sweep/over_time.csv"), STORED / "sweep/over_time.csv")
