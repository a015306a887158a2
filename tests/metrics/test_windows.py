"""OSPA(2) over a window, and OSPA's parts."""

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from tests.sweeps.test_named_metrics import churning


@pytest.mark.filterwarnings("ignore::jaxmember.TrackingWarning")
@pytest.mark.parametrize(("window", "order"), [(1, 1), (4, 2), (7, 16), (50, 1)])
def test_each_window_is_scored_as_a_whole_run_would_be(window, order):
    tracks, truth = (churning(seed, scans=16)[1] for seed in range(2))
    tracks, settings = tracks[~tracks["time"].between(5, 9)], {"cutoff": 20, "order": order}
    result = jm.score(tracks, truth, "ospa2", window=window, **settings)
    for end, found in result.per_time.set_index("time")["ospa2"].items():
        part = jm.score(tracks, truth, "ospa2", times=np.arange(max(end - window + 1, 0), end + 1), **settings)
        assert found == pytest.approx(part.value, rel=1e-9)
        assert part.value == part.ospa2 == part.identity.ospa2
    assert result.value == result.ospa2 == result.per_time["ospa2"].mean()


def test_a_far_pair_is_an_error_of_localisation_and_a_wrong_count_one_of_cardinality():
    tracks = pd.DataFrame({"time": 0, "x": [3, 500, 900], "y": 0})
    truth = pd.DataFrame({"time": 0, "x": [0, 200], "y": 0})
    figures = jm.score(tracks, truth, cutoff=10, order=2).to_dict()
    assert figures["ospa_localisation"] == pytest.approx(np.sqrt((9 + 100) / 3))
    assert figures["ospa_cardinality"] == pytest.approx(np.sqrt(100 / 3))
    with pytest.raises(jm.InputError, match="needs a track column"):
        jm.score(tracks, truth, window=3)
