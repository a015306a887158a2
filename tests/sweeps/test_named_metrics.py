"""The metrics that a sweep computes when it is asked to, against those of `score`."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.metrics.padded_paths import Paths
from jaxmember.platforms.control import as_on_an_accelerator
from jaxmember.sweeps.scoring import NAMED_METRICS, Scorer

SETTINGS = {"cutoff": 20, "order": 2}


def test_a_sweep_gives_what_score_does_and_its_folder_keeps_it(scene, tmp_path):
    model, truth = jm.set_path(scene[0], "sensor.*.detection_probability", 0.6), scene[1]
    options = {"runs": 3, "metrics": NAMED_METRICS, "per_scan": True, "out": tmp_path, **SETTINGS}
    result = jm.sweep(model, truth, window=4, **options)
    found = (jm.track(model, jm.simulate(model, truth, seed=seed).scans, check=False) for seed in range(3))
    scores = [jm.score(tracks, truth, window=4, **SETTINGS) for tracks in found]
    for name in ("ospa2", "ospa_localisation", "ospa_cardinality"):
        np.testing.assert_allclose(result.runs[name], [one.to_dict()[name] for one in scores], rtol=2e-3)
        mean = np.mean([one.per_time[name] for one in scores], axis=0)
        np.testing.assert_allclose(result.over_time()[name], mean, rtol=2e-3)
    assert result.runs["seconds_per_scan"].between(1e-7, 0.05).all()  # compiling would take longer
    pd.testing.assert_frame_equal(jm.load_sweep(tmp_path).runs, result.runs)
    with pytest.raises(jm.InputError, match="other metrics"):
        jm.sweep(model, truth, window=5, **options)

    bound = jm.cramer_rao_bound(model, truth)
    np.testing.assert_array_equal(jm.plot_over_time(result, bound=bound).lines[-1].get_ydata(), bound["total"])
    with pytest.raises(jm.InputError, match="squared errors"):
        jm.plot_over_time(result, "ospa2", bound=bound)


def churning(seed, scans=30, slots=5):
    """Labels that come, go, return and move between slots, as padded arrays and as a table."""
    rng = np.random.default_rng(seed)
    label = np.array([rng.permutation(slots + 1)[:slots] + scan // 3 for scan in range(scans)], np.int32)
    present, points = rng.random(label.shape) < 0.7, np.float32(rng.normal(8 * label[..., None], 5, (*label.shape, 2)))
    columns = {"time": np.nonzero(present)[0], "track": label[present]} | dict(
        zip("xy", points[present].T, strict=True)
    )
    return (present, label, points), pd.DataFrame(columns)


@pytest.mark.filterwarnings("ignore:The truth gives")
@pytest.mark.parametrize("window", [3, None])
def test_paths_are_followed_through_changing_slots_on_an_accelerator(window):
    ((reported, label, points), tracks), (truth, table) = churning(0), churning(1)

    def figures(reported, label, points, truth):
        scorer = Scorer(jm.Estimates(reported, label, None, points, None), jm.Truth(*truth), 2, 20.0, 2.0, window, 8)
        return scorer.named("ospa2")[0], scorer.named("idf1")[0], scorer.dropped

    ospa2, idf1, dropped = as_on_an_accelerator(figures)(reported, label, points, truth)
    expected = jm.score(tracks, table, window=window, times=np.arange(30), **SETTINGS)
    assert (ospa2, dropped) == (pytest.approx(expected.ospa2, rel=1e-5), 0)
    assert idf1 == pytest.approx(expected.to_dict()["idf1"], rel=1e-5)


def test_paths_that_find_no_column_are_counted():
    label = np.arange(12, dtype=np.int32).reshape(6, 2)
    _, lost = jax.jit(Paths.of, static_argnums=(3, 4))(np.ones((6, 2, 2)), label >= 0, label, 9, 6)
    assert lost == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": ["idf2"]}, "Did you mean 'idf1'"),
        ({"window": 0}, "window"),
        ({"window": 3, "metrics": {"ospa2": len}}, "another name"),
    ],
)
def test_a_wrong_request_is_refused(sweep, options, message):
    with pytest.raises(jm.InputError, match=message):
        sweep(**options)
