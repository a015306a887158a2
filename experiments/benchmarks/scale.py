"""How the command line's time and memory grow: with the targets in a scene, and with the runs in a sweep.

python -m experiments.benchmarks.scale targets [--cases FOLDER ...] [--peer SCRIPT]
python -m experiments.benchmarks.scale runs
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from typing import Any

import jaxmember as jm
from experiments.benchmarks.measuring import LASTING, read_case, run_command, run_peer, show, timed


def write_scenario(scenario: jm.scenarios.Scenario, folder: Path) -> Path:
    folder.mkdir()
    jm.save_model(scenario.model, folder / "model.toml")
    jm.write_tracks(scenario.truth, folder / "truth.csv")
    jm.write_detections(jm.simulate(*scenario).scans, scenario.model, folder / "detections.csv")
    return folder


def scene_row(folder: Path, scratch: Path, peer: Path | None) -> dict[str, Any]:
    model, scans, truth = read_case(folder)
    out = scratch / "tracks.csv"
    seconds, memory = run_command("track", folder / "detections.csv", "--model", folder / "model.toml", "--out", out)
    row = {
        "targets": truth["track"].nunique(),
        "OSPA": jm.score(out, truth, identity=False).value,
        "ms a scan, compiled": 1e3 * timed(lambda: jm.track(model, scans), 3, LASTING).seconds / len(scans),
        "command s": seconds,
        "peak GiB": memory,
    }
    if peer and row["targets"] <= 500:  # its cost is quadratic
        error, seconds = run_peer(peer, folder, repeats=2)
        row |= {"peer OSPA": error, "peer ms a scan": 1e3 * seconds}
    return row


def sweep_row(folder: Path, runs: int) -> dict[str, Any]:
    files = "--model", folder / "model.toml", "--truth", folder / "truth.csv"
    seconds, memory = run_command("sweep", *files, "--runs", runs, "--out", folder / str(runs))
    return {"runs": runs, "command s": seconds, "peak GiB": memory}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["targets", "runs"])
    parser.add_argument("--cases", type=Path, nargs="+", help="folders to track, in place of simulated fields")
    parser.add_argument("--peer", type=Path, help="an outside tracker to run on the folders too")
    options = parser.parse_args()
    jm.configure_cpu()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if options.what == "runs":
            folder = write_scenario(jm.scenarios.linear(), scratch / "linear")
            show([sweep_row(folder, runs) for runs in (1000, 100_000)])
        else:
            folders = options.cases or [write_scenario(jm.scenarios.field(n), scratch / str(n)) for n in (200, 2000)]
            show([scene_row(folder, scratch, options.peer) for folder in folders])


if __name__ == "__main__":
    main()
