import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmember as jm
from jaxmember.simulation.simulate import set_stage
from jaxmember.sweeps import job, program
from jaxmember.sweeps.cells import CellGrid
from jaxmember.sweeps.filter_choices import name_filters

DETECTION = "sensor.*.detection_probability"


def test_a_run_equals_simulate_track_and_score_for_its_seed(scene, reference):
    model, truth = scene
    for _, run in reference.runs.iloc[[3, 40]].iterrows():
        varied = jm.set_path(model, DETECTION, run[DETECTION])
        tracks = jm.track(varied, jm.simulate(varied, truth, seed=run["seed"]).scans)
        expected = jm.score(tracks.to_dataframe(), truth).to_dict()
        for metric in ("ospa", "gospa", "localisation", "missed", "false"):
            assert run[metric] == pytest.approx(expected[metric], rel=1e-3)


@pytest.mark.quick
def test_results_depend_on_neither_chunks_nor_the_other_seeds(sweep, reference):
    pd.testing.assert_frame_equal(sweep(chunk_size=5).runs, reference.runs, check_exact=True)
    later = reference.runs[reference.runs["seed"] >= 21].reset_index(drop=True)
    pd.testing.assert_frame_equal(sweep(runs=3, seed=21).runs, later, check_exact=True)


def test_results_do_not_depend_on_the_number_of_devices(sweep, reference, monkeypatch):
    assert program.local_mesh().size == 2
    used, run_batch = set(), job.run_batch

    def watched(*arguments):
        outcome = run_batch(*arguments)
        used.update(outcome.ospa.devices())
        return outcome

    monkeypatch.setattr(job, "run_batch", watched)
    sweep(runs=2)
    assert used == set(jax.devices())
    used.clear()
    monkeypatch.setattr(job, "local_mesh", lambda: jax.sharding.Mesh(np.array(jax.devices()[1:]), ("runs",)))
    pd.testing.assert_frame_equal(sweep().runs, reference.runs, check_exact=True)
    assert used == {jax.devices()[1]}


@pytest.fixture
def calls_at_once(monkeypatch):
    """The vectorised calls of a device that has `room` for so many lanes. Only those that fit are compiled."""
    calls, lower = type("Calls", (list,), {"room": np.inf})(), program.run_batch.jitted.lower

    class Call:
        def __init__(self, *arguments):
            self.arguments, self.lanes = arguments, arguments[2].size

        def compile(self):
            return self

        def memory_analysis(self):
            return lower(*self.arguments).compile().memory_analysis()

        def __call__(self, inputs, seeds, counts):
            calls.append(SimpleNamespace(lanes=self.lanes, used=counts.sum()))
            if self.lanes > calls.room:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return lower(*self.arguments).compile()(inputs, seeds, counts)

    monkeypatch.setattr(job, "run_batch", SimpleNamespace(jitted=SimpleNamespace(lower=Call)))
    return calls


def test_under_vmap_all_cells_share_one_compilation_and_fill_its_lanes(sweep, reference, calls_at_once):
    np.testing.assert_allclose(sweep(batching="vmap").runs["ospa"], reference.runs["ospa"], rtol=1e-3)
    assert [(call.lanes, call.used) for call in calls_at_once] == [(len(reference.runs),) * 2]


def test_batches_shrink_to_the_plan_and_again_if_memory_runs_out(sweep, reference, calls_at_once, monkeypatch):
    monkeypatch.setattr(job, "local_mesh", lambda: jax.sharding.Mesh(np.array(jax.devices()[:1]), ("runs",)))
    monkeypatch.setattr(job, "planned_bytes", lambda compiled: compiled.lanes * 2**30 // 13)
    calls_at_once.room = 7
    np.testing.assert_allclose(sweep(batching="vmap", memory=1).runs["ospa"], reference.runs["ospa"], rtol=1e-3)
    first, *others = (call.lanes for call in calls_at_once)
    assert (first, set(others)) == (12, {6})


def test_other_numbers_compile_nothing_new(sweep, reference):
    compiled = program.run_batch.jitted._cache_size()
    varied = sweep(runs=2, vary={"assumed.sensor.s1.clutter_rate": [2, 4], "motion.acceleration_std": [1, 3]})
    assert program.run_batch.jitted._cache_size() == compiled
    assert varied.summary()["ospa_mean"].nunique() == 4


def test_runs_that_overflow_are_redone_unless_the_capacity_was_chosen(scene):
    model = scene[0].replace(filter_settings={})
    inputs = program.Inputs(model, model, set_stage(model, None, 12, None).schedule, None, 100.0)
    tight, roomy = (program.Program(jm.MSMeMBerBP(capacity=n), n, n, 1.0) for n in (4, 32))
    seeds, jobs = np.arange(6), [job.Job(inputs, first, roomy, False, "map", 2**30) for first in (tight, roomy)]
    redone, direct = (job.run_seeds([one], 0 * seeds, seeds).outcome for one in jobs)
    np.testing.assert_allclose(redone.ospa, direct.ospa, rtol=1e-4)
    assert not redone.dropped_components.any()
    chosen = job.run_seeds([job.Job(inputs, tight, tight, True, "map", 2**30)], 0 * seeds, seeds[::-1])
    assert chosen.outcome.dropped_components.any()


def test_the_summary_has_students_interval(reference):
    values = reference.runs["ospa"][:24]
    row = reference.summary().iloc[0]
    expected = stats.t.interval(0.95, 23, values.mean(), stats.sem(values))
    np.testing.assert_allclose([row["ospa_low"], row["ospa_high"]], expected)


def test_the_grid_varies_sensors_filters_and_either_model(scene):
    vary = {
        "sensors": [1, 3],
        "simulated.sensor.s1.clutter_rate": [9],
        "filter.max_subsets": [2],
        "filter.density": ["particle"],
    }
    cells = list(CellGrid(scene[0], scene[0], vary, name_filters(["ms-member", "ms-cphd"]), None, False).cells())
    last = cells[-1]
    assert len(cells) == 4
    assert last.simulated.sensor_names == ("s1", "s2", "s1-2")
    assert (last.simulated.sensors[0].clutter_rate, last.assumed.sensors[0].clutter_rate) == (9, 2)
    assert last.filter == jm.MSCPHD(max_subsets=2, density=jm.Particle(), capacity=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"vary": {"sensor.*.cluter_rate": [1]}}, "clutter_rate"),
        ({"vary": {DETECTION: [0.5, 1.5]}}, "at most 1"),
        ({"vary": {DETECTION: [0.5, 0.5]}}, "all different"),
        ({"filters": ["ms-membr"]}, "Did you mean 'ms-member'"),
        ({"filters": jm.MSMeMBerBP(capacity=60_000), "memory": 0.01}, "memory budget"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(sweep, tmp_path, options, message):
    with pytest.raises(jm.InputError, match=message):
        sweep(out=tmp_path / "sweep", **options)
    assert not (tmp_path / "sweep").exists()


def test_a_sweep_resumes_and_extends_but_refuses_another(sweep, reference, tmp_path):
    sweep(runs=10, out=tmp_path, chunk_size=4)
    first, second, *_ = sorted((tmp_path / "chunks").iterdir())
    second.unlink()
    written = first.stat().st_mtime_ns
    for other in (
        {},
        {"runs": 10, "cutoff": 50},
        {"runs": 10, "vary": {DETECTION: [0.7, 0.8]}},
        {"runs": 10, "seed": 1},
    ):
        with pytest.raises(jm.InputError, match="holds a different sweep"):
            sweep(out=tmp_path, **other)
    sweep(out=tmp_path, extend=True)
    assert first.stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(jm.load_sweep(tmp_path).runs, reference.runs, check_exact=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "runs.csv"), reference.runs)


def test_a_folder_of_version_1_opens_and_resumes(sweep, reference, tmp_path):
    folder = Path(shutil.copytree(Path(__file__).parent / "data" / "version-1", tmp_path / "sweep"))
    stored = jm.load_sweep(folder)
    pd.testing.assert_frame_equal(stored.runs, pd.read_csv(folder / "runs.csv"))
    assert stored.per_scan.groupby([DETECTION, "seed"])["ospa"].mean().tolist() == pytest.approx(
        stored.runs["ospa"].tolist()
    )
    with pytest.warns(jm.TrackingWarning, match="version 1 have no GOSPA"):
        resumed = sweep(out=folder, per_scan=True, extend=True)
    np.testing.assert_allclose(resumed.runs["ospa"], reference.runs["ospa"], rtol=1e-3)
    curves = pd.read_csv(folder / "over_time.csv")
    np.testing.assert_allclose(curves.groupby(DETECTION)["ospa"].mean(), reference.summary()["ospa_mean"], rtol=1e-3)
    assert curves["gospa"].isna().all()


def test_a_damaged_or_newer_folder_is_refused_by_name(tmp_path):
    folder = Path(shutil.copytree(Path(__file__).parent / "data" / "version-1", tmp_path / "sweep"))
    chunk = min((folder / "chunks").iterdir())
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(jm.InputError, match=f"{chunk.name} is damaged"):
        jm.load_sweep(folder)
    for text, message in [(json.dumps({"version": 3}), "format version 3"), ("[]", "is damaged"), ("{", "is damaged")]:
        (folder / "sweep.json").write_text(text)
        with pytest.raises(jm.InputError, match=message):
            jm.load_sweep(folder)
