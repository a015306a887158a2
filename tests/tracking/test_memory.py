import numpy as np
import pytest

import jaxmember as jm
from jaxmember.io import limits
from jaxmember.tracking.running.memory import step_bytes


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"density": "particle", "particles": 1_000_000, "capacity": 4096}, "particles 1,000,000"),
        ({"max_subsets": 4096, "capacity": 65_536}, "max_subsets 4,096"),
        ({"kind": "ms-member", "capacity": 65_536}, "capacity 65,536"),
        ({"kind": "ms-member", "max_partitions": 65_536, "max_subsets": 1024}, "max_partitions 65,536"),
        ({"kind": "ms-cphd", "density": "particle", "capacity": 2048}, "capacity 2,048"),
        ({"density": "mixture", "max_gaussians": 256, "capacity": 8192}, "max_gaussians 256"),
    ],
)
def test_a_filter_too_large_for_memory_is_refused(linear, monkeypatch, settings, named):
    monkeypatch.delattr(jm.Filter, "init")  # so that a failure here cannot take the memory
    model = linear[0].replace(filter_settings=settings)
    with pytest.raises(jm.InputError, match=f"{named}.* past the limit of 8 GiB"):
        jm.track(model, linear[1])
    with pytest.raises(jm.InputError, match=f"{named}.* past the limit of 8 GiB"):
        jm.Tracker(model)


def test_growth_stops_at_the_limit_and_the_stream_goes_on(linear, monkeypatch):
    model, _, _, chosen = linear
    monkeypatch.setattr(limits, "MAX_STEP_BYTES", step_bytes(chosen, model, 24))
    tracker, site = jm.Tracker(model, chosen, max_detections=24), np.array([[400.0, 400.0]])
    tracker.update(0, {"s1": site})
    with pytest.raises(jm.InputError, match="room for 1,024 detections"):
        tracker.update(1, {"s1": np.zeros((1000, 2))})
    assert tracker.update(1, {"s1": site}).track.tolist() == [1]
