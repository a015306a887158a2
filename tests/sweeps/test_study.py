"""What follows a sweep: curves over time, a user's metrics and paired differences."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmember as jm
from jaxmember.cli import main
from jaxmember.plotting.figures import save_figure
from jaxmember.simulation.truth import Truth
from jaxmember.sweeps.collector import Chunk, Collector
from jaxmember.sweeps.own_metrics import evaluate
from jaxmember.sweeps.result import METRICS, OVERFLOWS

DETECTION = "sensor.*.detection_probability"


def count_error(estimates, truth):
    return jnp.abs(estimates.reported.sum(-1) - truth.alive.sum(-1))


def most_tracks(estimates, truth):
    return estimates.reported.sum(-1).max()


@pytest.fixture(scope="module")
def study(sweep, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    metrics = {"count_error": count_error, "most_tracks": most_tracks}
    return sweep(runs=5, per_scan=True, metrics=metrics, cutoff=20, order=2, chunk_size=2, out=folder), folder


def made_up(chunks, scans=None, cells=("a",)):
    """A sweep from its cells' seeds, OSPA and figures of each scan."""
    times = scans and [list(range(scans))] * len(cells)
    manifest = {"cells": [{"filter": name} for name in cells], "times": times, "metrics": [], "order": 1, "units": {}}
    padded = (Chunk(cell, seeds, np.pad(ospa[:, None], [(0, 0), (0, 7)]), each) for cell, seeds, ospa, each in chunks)
    return Collector(manifest, padded).result()


def test_curves_and_own_metrics_equal_simulate_track_and_score_by_hand(scene, study):
    model, truth = jm.set_path(scene[0], DETECTION, 0.7), scene[1]
    logs = (jm.simulate(model, truth, seed=seed).scans for seed in range(5))
    scores = [jm.score(jm.track(model, scans), truth, cutoff=20, order=2).per_time for scans in logs]
    by_hand = {name: np.array([score[name] for score in scores]) for name in scores[0]}
    by_hand["count_error"] = abs(by_hand["tracks"] - by_hand["targets"])
    curves = study[0].over_time(confidence=0.9)[:12]
    for name, values in by_hand.items():
        expected = np.sqrt((values**2).mean(0)) if name == "gospa" else values.mean(0)
        np.testing.assert_allclose(curves[name], expected, rtol=2e-3)
    _, high = stats.t.interval(0.9, 4, by_hand["ospa"].mean(0), stats.sem(by_hand["ospa"]))
    np.testing.assert_allclose(curves["ospa_high"], high, rtol=2e-3)
    np.testing.assert_allclose(study[0].per_scan["ospa"][:60], by_hand["ospa"].ravel(), rtol=2e-3)
    assert by_hand["count_error"].any()
    assert study[0].runs["most_tracks"][:5].tolist() == by_hand["tracks"].max(1).tolist()
    assert "most_tracks" not in curves


def test_curves_average_to_the_summary(study):
    result, _ = study
    cells = result.over_time().assign(square=lambda table: table["gospa"] ** 2).groupby(DETECTION)
    for metric in ("ospa", "localisation", "missed", "false", "count_error"):
        np.testing.assert_allclose(cells[metric].mean(), result.summary(metric)[f"{metric}_mean"], rtol=1e-5)
    squares = (result.runs["gospa"] ** 2).groupby(result.runs[DETECTION])
    np.testing.assert_allclose(cells["square"].mean(), squares.mean(), rtol=1e-5)


def test_curves_outlast_a_folder_and_a_pickle(study):
    result, folder = study
    for copy in (jm.load_sweep(folder), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.over_time(), result.over_time())
        pd.testing.assert_frame_equal(copy.per_scan, result.per_scan)
        assert copy.runs.attrs["order"] == 2
    pd.testing.assert_frame_equal(pd.read_csv(folder / "over_time.csv"), result.over_time())


def test_the_memory_for_curves_does_not_grow_with_the_runs():
    def peak(chunks):
        tracemalloc.start()
        parts = ((0, np.arange(20) + 20 * n, np.ones(20), np.ones((20, 7, 500))) for n in range(chunks))
        assert (made_up(parts, scans=500).over_time()["runs"] == 20 * chunks).all()
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(100) < 1.2 * peak(5)


def test_curves_count_a_repeated_run_once_and_a_failed_run_never():
    values = np.array([1.0, 2, 6, 50])[:, None, None] * np.ones((7, 3))
    ospa, seeds = np.array([1, 2, 6, np.nan]), np.arange(4)
    result = made_up([(0, seeds[part], ospa[part], values[part]) for part in (slice(1, 4), slice(0, 2))], scans=3)
    assert result.runs["seed"].tolist() == [0, 1, 2, 3]
    assert result.over_time()[["runs", "ospa"]].to_numpy().tolist() == [[3, 3]] * 3


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda estimates, truth: truth.alive, r"not the shape \[3, 2\]"),
        (lambda estimates, truth: {"a": 1}, "not a dict"),
        (lambda estimates, truth: np.asarray(truth.alive), "jax.numpy"),
        (lambda estimates, truth: truth.state[truth.alive], "jax.numpy"),
    ],
)
def test_a_metric_that_cannot_run_is_named(metric, message):
    truth = Truth(jnp.ones((3, 2), bool), jnp.ones((3, 2), int), jnp.ones((3, 2, 4)))
    with pytest.raises(jm.InputError, match=f"'mine' .*{message}"):
        jax.eval_shape(lambda truth: evaluate("mine", metric, None, truth), truth)


def test_paired_differences_are_those_of_the_paired_t_test(sweep):
    result = sweep(vary={"sensor.*.clutter_rate": [1, 2], DETECTION: [0.7, 0.8, 0.9]})
    result.runs = result.runs.drop(index=[30, 100]).sample(frac=1, random_state=0)  # as if unfinished
    table = result.compare(DETECTION, "gospa", baseline=0.8, confidence=0.9)
    assert sorted(table["runs"]) == [23] * 4
    for (clutter, detection), row in table.set_index(result.varied[:2]).iterrows():
        own = result.runs[result.runs["sensor.*.clutter_rate"] == clutter]
        pairs = own.pivot(index="seed", columns=DETECTION, values="gospa")[[detection, 0.8]].dropna()
        expected = stats.ttest_rel(pairs[detection], pairs[0.8]).confidence_interval(0.9)
        assert (row["gospa_low"], row["gospa_high"]) == pytest.approx(expected)
        assert row["gospa_difference"] == pytest.approx(np.mean(expected))


def test_paired_intervals_cover_at_their_rate():
    rng, trials, runs = np.random.default_rng(0), 4000, 8
    shared = rng.gamma(2, 10, trials * runs)
    keys = {"trial": np.arange(trials).repeat(runs), "filter": "", "seed": np.tile(np.arange(runs), trials)}
    table = pd.DataFrame(keys | dict.fromkeys(METRICS + OVERFLOWS, 0))
    sides = [table.assign(filter=name, ospa=rng.normal(shared + lead)) for name, lead in [("a", 0), ("b", 0.5)]]
    differences = jm.Sweep(pd.concat(sides)).compare("filter")
    covered = (differences["ospa_low"] < 0.5) & (differences["ospa_high"] > 0.5)
    assert covered.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / trials))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.over_time(), "per_scan=True"),
        (lambda result: result.compare("filter"), "nothing to compare"),
        (lambda result: result.compare("sensor.*.detection"), "Did you mean"),
        (lambda result: result.compare(DETECTION, baseline=0.5), "Choose from: 0.7, 0.9"),
        (lambda result: result.compare(DETECTION, confidence=95), "between 0 and 1"),
    ],
)
def test_a_question_that_the_sweep_cannot_answer_is_refused(reference, ask, message):
    with pytest.raises(jm.InputError, match=message):
        ask(reference)


def test_the_command_line_writes_the_same_tables_and_pictures_as_python(scene, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jm.save_model(scene[0], "model.toml")
    jm.write_tracks(scene[1], "truth.csv")
    command = "sweep --model model.toml --truth truth.csv --runs 4 --per-scan --out shell --metric gospa"
    varied = f"--vary {DETECTION}=0.7,0.9 --vary sensor.s1.noise_std=5,20 --compare {DETECTION}"
    with pytest.raises(SystemExit, match="0"):
        main(f"{command} {varied}".split())
    assert "gospa_difference" in capsys.readouterr().out
    vary = {DETECTION: [0.7, 0.9], "sensor.s1.noise_std": [5, 20]}
    result = jm.sweep(jm.load_model("model.toml"), "truth.csv", runs=4, vary=vary, per_scan=True, out="python")
    pd.testing.assert_frame_equal(pd.read_csv("shell/comparison.csv"), result.compare(DETECTION, "gospa"))
    pd.testing.assert_frame_equal(pd.read_csv("shell/summary-gospa.csv"), result.summary("gospa"))
    asked_for = ("comparison", "summary-gospa")
    shell, python = (
        {path.name: path.read_bytes() for path in (tmp_path / folder).glob("*.*") if path.stem not in asked_for}
        for folder in ("shell", "python")
    )
    assert {"over_time.csv", "boxes.png", "heat-map-ms-member-bp.png", "gospa-over-time.png"} < python.keys()
    assert [name for name in shell | python if shell.get(name) != python.get(name)] == []
    pictures = {"over-time": jm.plot_over_time(result), "means": jm.plot_means(result, DETECTION, metric="gospa")}
    for kind, expected in pictures.items():
        with pytest.raises(SystemExit, match="0"):
            main(["plot", "shell", "--kind", kind, "--metric", "gospa", "--out", "curves.png"])
        save_figure(expected, "expected.png")
        assert (tmp_path / "curves.png").read_bytes() == (tmp_path / "expected.png").read_bytes()
