import io
import json
import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxmember as jm

VERSION_1 = Path(__file__).parent / "data" / "version1.npz"

# Dies after the first array of a second save, as in a power cut.
KILLED = """
import os, signal, sys
import numpy as np
import jaxmember as jm

tracker = jm.Tracker.load(sys.argv[1])
tracker.save(sys.argv[2])
write = np.lib.format.write_array
np.lib.format.write_array = lambda *a, **k: (write(*a, **k), os.kill(os.getpid(), signal.SIGKILL))
tracker.save(sys.argv[2])
"""


def run(tracker, calls):
    return jm.Tracks.concatenate([tracker.update(*call) for call in calls])


def rewritten(path, changes):
    """A copy of the fixture with some members changed, or left out if None."""
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            if (content := changes.get(name, lambda same: same)(old.read(name))) is not None:
                new.writestr(name, content)
    return path


def header_with(**keys):
    return {"tracker.json": lambda text: json.dumps(json.loads(text) | keys)}


def existence_of(array):
    content = io.BytesIO()
    np.save(content, array)
    return {"components.existence.npy": lambda _: content.getvalue()}


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_save_kill_and_load_equals_an_unbroken_run(tmp_path, linear, feed, assert_same_tracks):
    model, scans, _, chosen = linear
    calls, tracker = feed(model, scans), jm.Tracker(model, chosen, max_detections=24)
    run(tracker, calls[:45])
    tracker.save(tmp_path / "first.npz")
    command = [sys.executable, "-c", KILLED, tmp_path / "first.npz", tmp_path / "second.npz"]
    assert subprocess.run(command, cwd=Path(jm.__file__).parents[1]).returncode == -signal.SIGKILL
    restored = jm.Tracker.load(tmp_path / "second.npz")
    assert (restored.time, restored.filter) == (44, chosen)
    assert_same_tracks(run(restored, calls[45:]), run(tracker, calls[45:]))


def test_a_tracker_can_be_saved_before_its_first_scan(tmp_path, linear, feed, assert_same_tracks):
    model, scans, _, chosen = linear
    calls, tracker = feed(model, scans[:9]), jm.Tracker(model, chosen, max_detections=24)
    tracker.save(tmp_path / "new.npz")
    assert_same_tracks(run(jm.Tracker.load(tmp_path / "new.npz"), calls), run(tracker, calls))


def test_version_1_goes_on_where_it_stopped():
    """It followed two targets, which left their sites at (5, 0) and (0, -5) m/s, for ten scans on a map."""
    tracker = jm.Tracker.load(VERSION_1)
    assert tracker.predict(1766188810.0).track.tolist() == [1, 2]
    places = np.array([[569_650.0, 7_033_600], [570_400, 7_034_350]])
    tracks = tracker.update(1766188810.0, {"s1": places})
    assert tracks.track.tolist() == [1, 2]
    np.testing.assert_allclose(tracks.mean, np.hstack([places, [[5, 0], [0, -5]]]), rtol=0, atol=0.5)


def test_a_model_with_own_code_is_asked_for(tmp_path, linear):
    model = linear[0].replace(motion=linear[0].motion.replace(survival_profile=lambda state: 1.0))
    jm.Tracker(model).save(tmp_path / "own.npz")
    with pytest.raises(jm.InputError, match=r"Use Tracker.load\(path, model\)"):
        jm.Tracker.load(tmp_path / "own.npz")
    assert jm.Tracker.load(tmp_path / "own.npz", model).model is model
    with pytest.raises(jm.InputError, match="needs a model with the sensors s1, s2, s3"):
        jm.Tracker.load(tmp_path / "own.npz", jm.scenarios.harbour().model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (header_with(version=2, novelty=1), "version 2.*Upgrade"),
        (header_with(filter={"kind": "ms-member", "capacity": 65_536, "max_subsets": 4096}), "past the limit"),
        (header_with(filter={"kind": "os.system"}), "damaged"),
        (header_with(last_id=0), "damaged"),
        (header_with(time=float("nan")), "damaged"),
        (existence_of(np.zeros(5, np.float32)), r"existence.npy holds float32 \[5\]"),
        (existence_of(np.full(44, None)), "holds object"),
        (existence_of(np.full(44, np.nan)), "damaged"),
        (existence_of(np.zeros(10**6)), "past the limit"),
        ({"nursery.pending.npy": lambda _: None}, "damaged"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, changes, message):
    with pytest.raises(jm.InputError, match=message):
        jm.Tracker.load(rewritten(tmp_path / "faulty.npz", changes))


def test_mangled_bytes_are_refused_or_change_nothing(tmp_path):
    def members(path):
        jm.Tracker.load(path).save(tmp_path / "again.npz")
        with zipfile.ZipFile(tmp_path / "again.npz") as archive:
            return {name: archive.read(name) for name in archive.namelist()}

    rng, clean, expected, refused = np.random.default_rng(0), VERSION_1.read_bytes(), members(VERSION_1), 0
    for _ in range(200):
        start = rng.integers(len(clean))
        stop = start + rng.choice([1, 1, 8, len(clean)])
        (tmp_path / "mangled.npz").write_bytes(clean[:start] + rng.bytes(rng.choice([0, 1, 1, 8])) + clean[stop:])
        try:
            assert members(tmp_path / "mangled.npz") == expected
        except jm.InputError:
            refused += 1
    assert refused > 150


def test_a_restored_tracker_remembers_that_its_dates_had_a_zone(linear, tmp_path):
    tracker = jm.Tracker(linear[0], linear[3], max_detections=24)
    tracker.update("2025-12-20T14:00:00+01:00", {})
    tracker.save(tmp_path / "state.npz")
    with pytest.raises(jm.InputError, match="have a zone and some do not"):
        jm.Tracker.load(tmp_path / "state.npz").update("2025-12-20T14:00:01", {})
