"""Trackers side by side on the linear case (3 sensors, p_D 0.9), on whatever device is present.

python -m experiments.benchmarks.compare [--cases FOLDER ...] [--peer SCRIPT]
"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import NamedSharding, PartitionSpec

import jaxmember as jm
from experiments.benchmarks import with_numba, with_numpy, with_stone_soup
from experiments.benchmarks.linear_case import LinearCase, detection_lists
from experiments.benchmarks.measuring import LASTING, read_case, run_peer, show, timed
from jaxmember.sweeps.program import local_mesh
from jaxmember.tracking.running.capacity import with_room_for

Row = dict[str, Any]
Positions = list[np.ndarray]

COST = "us a scan"
PEER = "the peer"
NUMBA = "Numba, scalar and gated, one core"
SWEEP = "ms-member-bp, whole sweep with simulation and scoring"
_PEER_RUNS = 5


class Bench:
    """Every tracker gets the same logs. Times are microseconds a scan."""

    def __init__(self, model: jm.Model, logs: list[jm.Scans], truth: pd.DataFrame) -> None:
        room = max(log.max_detections for log in logs)
        self.model, self.logs, self.truth = model, [log.padded_to(room) for log in logs], truth
        self.case, self.scans = LinearCase.of(model), len(logs[0])

    def row(self, name: str, positions: list[Positions], seconds: float, setup: float | None = None) -> Row:
        """`seconds` is for one log."""
        targets = [rows[["x", "y"]].to_numpy() for _, rows in self.truth.groupby("time")]
        errors = [jm.ospa(found, real) for log in positions for found, real in zip(log, targets, strict=True)]
        figures = {COST: 1e6 * seconds / self.scans, "compile s": setup}
        return {"tracker": name, "logs": len(positions), "OSPA": np.mean(errors)} | figures

    def least_room(self, tracker: jm.Filter) -> jm.Filter:
        """With the smallest of the usual capacities that drops nothing from any log, as a sweep would choose."""
        while any(tracker.run(self.model, log)[1].dropped.any() for log in self.logs):
            tracker = with_room_for(tracker, self.model, tracker.capacity + 1)
        return tracker

    def batched(self, name: str, **settings: Any) -> Row:
        tracker = self.least_room(jm.make_filter(self.model, name, capacity=12, **settings))
        mesh, on_cpu = local_mesh(), jax.default_backend() == "cpu"
        copies = mesh.size * (5 if on_cpu else 200)
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *self.logs * copies)
        batch = jax.device_put(batch, NamedSharding(mesh, PartitionSpec("runs")))

        def run(scans: jm.Scans) -> tuple[jax.Array, ...]:
            estimates = tracker.run(self.model, scans)[1].estimates
            return estimates.mean, estimates.reported, estimates.label

        each = functools.partial(jax.lax.map, run) if on_cpu else jax.vmap(run)
        rows = PartitionSpec("runs")
        run_all = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False))
        (mean, reported, _), seconds, setup = timed(lambda: jax.block_until_ready(run_all(batch)), lasting=LASTING)
        mean, reported = np.asarray(mean), np.asarray(reported)
        positions = [[m[r, :2] for m, r in zip(mean[i], reported[i], strict=True)] for i in range(len(self.logs))]
        return self.row(_label(f"{name}, batched", settings), positions, seconds / len(mean), setup)

    def swept(self, runs: int) -> Row:
        result, seconds, setup = timed(lambda: jm.sweep(self.model, self.truth, runs=runs, progress=False), repeats=2)
        figures = {
            "OSPA": result.runs["ospa"].mean(),
            COST: 1e6 * seconds / runs / self.scans,
            "compile s": setup,
        }
        return {"tracker": SWEEP, "logs": runs} | figures

    def streamed(self, **settings: Any) -> Row:
        chosen = jm.MSMeMBerBP(**settings) if settings else None

        def feed(log: jm.Scans) -> tuple[Positions, list[float]]:
            tracker = jm.Tracker(self.model, chosen, max_detections=log.max_detections)
            named = [dict(zip(self.model.sensor_names, scan, strict=True)) for scan in detection_lists(log)]
            calls = [timed(functools.partial(tracker.update, float(k), scan), 0) for k, scan in enumerate(named)]
            return [call.result.mean[:, :2] for call in calls], [call.seconds for call in calls]

        rounds: list[Any] = []
        timed(lambda: rounds.append(list(map(feed, self.logs))), lasting=LASTING)
        seconds = np.array([[calls for _, calls in one] for one in rounds])
        steady = np.median(seconds[..., 1:].mean(-1), axis=1).min() * self.scans
        positions = [found for found, _ in rounds[0]]
        return self.row(_label("ms-member-bp, streaming", settings), positions, steady, seconds[0, 0, 0])

    def on_lists(self, name: str, track: Callable[..., Positions], logs: int, repeats: int) -> Row:
        lists = [detection_lists(log) for log in self.logs[:logs]]
        positions, seconds, _ = timed(lambda: [track(self.case, log) for log in lists], repeats, LASTING * repeats)
        return self.row(name, positions, seconds / len(lists))

    def numba(self) -> Row:
        inputs = [(log.measurements, log.mask.sum(-1)) for log in self.logs]
        results, seconds, setup = timed(lambda: [with_numba.track(self.case, *one) for one in inputs], 20, LASTING)
        positions = [[points[:count] for points, count in zip(*one, strict=True)] for one in results]
        return self.row(NUMBA, positions, seconds / len(inputs), setup)

    def rows(self, runs: int, stone_soup_logs: int) -> Iterator[Row]:
        yield self.batched("ms-member-bp")
        yield self.batched("ms-member", prune_threshold=1e-3)
        yield self.batched("ms-member")
        yield self.swept(runs)
        yield self.streamed()
        yield self.streamed(capacity=12)
        yield self.numba()
        yield self.on_lists("NumPy", with_numpy.track, len(self.logs), repeats=1)
        yield self.on_lists("Stone Soup, nearest neighbour", with_stone_soup.track_gnn, stone_soup_logs, repeats=0)
        yield self.on_lists("Stone Soup, GM-PHD", with_stone_soup.track_phd, stone_soup_logs, repeats=0)


def _label(name: str, settings: dict[str, Any]) -> str:
    return ", ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def add_case_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cases", type=Path, nargs="+", help="folders of one linear scene, in place of simulated logs")
    parser.add_argument("--peer", type=Path, help="an outside tracker to run on the folders too")
    parser.add_argument("--runs", type=int, default=4000, help="of the sweep")
    parser.add_argument("--stone-soup-logs", type=int, default=2)


def bench_for(parser: argparse.ArgumentParser, options: argparse.Namespace) -> Bench:
    if options.peer and not options.cases:
        parser.error("--peer needs --cases")
    jm.configure_cpu()
    if options.cases:
        models, logs, truths = zip(*map(read_case, options.cases), strict=True)
        return Bench(models[0], list(logs), truths[0])
    model, truth = jm.scenarios.linear()
    return Bench(model, [jm.simulate(model, truth, seed=seed).scans for seed in range(20)], truth)


def side_by_side(bench: Bench, options: argparse.Namespace) -> dict[str, float]:
    """Prints the table, and gives each tracker's microseconds a scan."""
    rows = list(bench.rows(options.runs, options.stone_soup_logs))
    if options.peer:
        errors, seconds = np.transpose([run_peer(options.peer, folder, _PEER_RUNS) for folder in options.cases])
        rows.append({"tracker": PEER, "logs": len(errors), "OSPA": errors.mean(), COST: 1e6 * np.median(seconds)})
    costs, base = {row["tracker"]: row[COST] for row in rows}, PEER if options.peer else "NumPy"
    show([row | {f"times {base}": costs[base] / row[COST]} for row in rows])
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_options(parser)
    options = parser.parse_args()
    side_by_side(bench_for(parser, options), options)


if __name__ == "__main__":
    main()
