"""The filters on every case, with their default settings: the table in docs/filters.md.

python -m experiments.filters.table [--seeds 20] [--cases meeting twelve] [--filters pmbm] [--trajectories]
"""

from __future__ import annotations

import argparse
import functools

import numpy as np
import pandas as pd

import jaxmember as jm
from experiments.filters.cases import CASES
from jaxmember.filters.registry import FILTERS
from jaxmember.tracking.running.capacity import choose_filter, with_room_for

COLUMNS = ["ms-member-bp", "pmbm", "ms-member", "ms-cphd", "ms-tcphd", "ic-cbmember"]


def measure(case: str, names: list[str], seeds: int, trajectories: bool) -> dict[str, str]:
    """Each filter's median OSPA or, for `meeting`, its RMS GOSPA."""
    scenarios = [CASES[case](seed) for seed in range(seeds)]
    logs = [jm.simulate(*scenario, seed=seed).scans for seed, scenario in enumerate(scenarios)]
    model, room = scenarios[0].model, max(log.max_detections for log in logs)
    logs, cells = [log.padded_to(room) for log in logs], {}
    for name in names:
        tracker, errors = choose_filter(model, logs[0], name), []
        tracker = with_room_for(tracker, model, 2 * tracker.capacity)  # to grow it would cost another compilation
        for log, (_, truth) in zip(logs, scenarios, strict=True):
            run = jm.trajectories if trajectories else functools.partial(jm.track, check=False)
            tracks = run(model, log, tracker)
            settings = {"metric": "gospa", "cutoff": 10, "order": 2} if case == "meeting" else {}
            errors.append(jm.score(tracks, truth, **settings).value)
        error = np.sqrt(np.mean(np.square(errors))) if case == "meeting" else np.median(errors)
        cells[name] = f"{error:.2f}"
        print(case, name, cells[name], flush=True)
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--filters", nargs="+", choices=FILTERS, default=COLUMNS)
    parser.add_argument("--trajectories", action="store_true")
    given = parser.parse_args()
    jm.configure_cpu(devices=1)
    rows = {case: measure(case, given.filters, given.seeds, given.trajectories) for case in given.cases}
    print(pd.DataFrame(rows).T.to_string())
