import numpy as np
import pytest

import jaxmember as jm
from jaxmember.filters.registry import FILTERS

TEXT = """version = 1
[motion]
kind = "constant_velocity"
acceleration_std = 0.5
survival_probability = 0.99
[[birth]]
kind = "detections"
rate = 0.05
velocity_std = 5
[[sensor]]
name = "s"
kind = "position"
region = { x = [569000, 571000], y = [-1000, 1000] }
noise_std = 1
detection_probability = 0.9
clutter_rate = 0.5
[[initial]]
existence = 1
mean = [569800, 0, 4, 0]
std = [1, 1, 0.5, 0.5]
"""
LOG = [[np.array([[569_800.0 + 4 * time, 0], [570_100, 3 * time - 150]])] for time in range(20)]


@pytest.fixture
def load(tmp_path):
    def model(text=TEXT):
        (tmp_path / "model.toml").write_text(text)
        return jm.load_model(tmp_path / "model.toml")

    return model


@pytest.mark.parametrize("name", FILTERS)
def test_a_known_target_is_tracked_from_the_first_scan_and_only_once(load, name):
    model = load()
    tracks = jm.track(model, jm.scans_from_arrays(model, LOG), name, check=False)
    assert set(tracks.track) == {1, 2}
    assert tracks.scan[tracks.track == 1].tolist() == list(range(20))
    # The prior holds at the first scan itself, and meets a detection of the same spread.
    np.testing.assert_allclose(tracks.mean[0], [569_800, 0, 4, 0], rtol=0, atol=0.01)
    variance = 1.0 if name == "ic-cbmember" else 0.5  # by its equations, a certain target keeps its prediction
    np.testing.assert_allclose(np.diag(tracks.covariance[0]), [variance, variance, 0.25, 0.25], rtol=0.12)


def test_a_known_start_given_as_a_birth_is_pointed_out(load):
    model = load(TEXT.replace("[[initial]]", '[[birth]]\nkind = "gaussian"'))
    with pytest.warns(jm.TrackingWarning, match=r"Birth 2 has existence 1.*\[\[initial\]\]"):
        jm.track(model, jm.scans_from_arrays(model, LOG))


def test_the_simulator_draws_each_once_with_its_chance(load):
    model = jm.set_path(jm.set_path(load(), "birth.1.rate", 0), "initial.1.existence", 0.3)
    truth = jm.simulate(model.replace(initial=model.initial * 200), times=np.arange(3.0)).truth
    first = truth[truth["time"] == 0]
    assert set(truth["track"]) == set(first["track"])
    assert abs(len(first) - 60) < 4 * (200 * 0.3 * 0.7) ** 0.5
    assert first["x"].mean() == pytest.approx(569_800, abs=0.6)


def test_the_file_is_written_back_and_its_faults_are_named(load, tmp_path):
    jm.save_model(load(), tmp_path / "again.toml")
    assert repr(jm.load_model(tmp_path / "again.toml").initial) == repr(load().initial)
    with pytest.raises(jm.InputError, match="initial 1: existence"):
        load(TEXT.replace("existence = 1", "existence = 2"))
    with pytest.raises(jm.InputError, match=r"initial 1: mean \(x, y, vx, vy\)"):
        load(TEXT.replace("4, 0]", "4, 0, 0]").replace("0.5, 0.5]", "1, 1, 1]"))
    with pytest.raises(jm.InputError, match="not among its births"):
        load().replace(births=load().initial)


def test_a_restored_stream_does_not_add_them_again(load, tmp_path):
    tracker = jm.Tracker(load())
    assert len(tracker.update(0, {})) == 1
    tracker.save(tmp_path / "state.npz")
    assert jm.Tracker.load(tmp_path / "state.npz").update(1, {}).track.tolist() == [1]
