"""Clocks, child processes and outside trackers, for the benchmarks."""

from __future__ import annotations

import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pandas as pd

import jaxmember as jm


class Timing(NamedTuple):
    result: Any
    seconds: float
    """The best of the calls after the first."""
    setup: float
    """How much longer the first call took: compiling, where there is any."""


LASTING = 8.0
"""Seconds. A shared machine runs at half its speed for seconds on end, so short work is repeated for this long."""


def timed(work: Callable[[], Any], repeats: int = 5, lasting: float = 0.0) -> Timing:
    """`work` must wait for its results, as with `jax.block_until_ready`."""
    seconds, total = list[float](), 0.0
    while len(seconds) <= repeats or total - seconds[0] < lasting:
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
        total += seconds[-1]
    steady = min(seconds[1:] or seconds)
    return Timing(result, steady, max(seconds[0] - steady, 0))


def run_command(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak GiB of one `jaxmember` command, compiling included."""
    started = time.perf_counter()
    command, uncached = [sys.executable, "-m", "jaxmember", *map(str, arguments)], {"JAXMEMBER_CACHE": "off"}
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=uncached | dict(os.environ))
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"jaxmember {arguments[0]} failed")
    return time.perf_counter() - started, peak_memory(usage)


def peak_memory(usage: resource.struct_rusage | None = None) -> float:
    """In GiB, of this process unless another's usage is given."""
    return (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def run_peer(script: Path, folder: Path, repeats: int = 1) -> tuple[float, float]:
    """The OSPA and seconds a scan of an outside tracker: `python SCRIPT FOLDER` prints `OSPA 5.1, 2.2 ms a scan`."""
    command = [sys.executable, "-B", str(script), str(folder)]
    outputs = [subprocess.run(command, check=True, capture_output=True, text=True).stdout for _ in range(repeats)]
    return min(
        ((float(a), float(b) / 1e3) for a, b in re.findall(r"OSPA ([\d.]+), ([\d.]+) ms", "".join(outputs))),
        key=lambda pair: pair[1],
    )


def read_case(folder: Path) -> tuple[jm.Model, jm.Scans, pd.DataFrame]:
    model = jm.load_model(folder / "model.toml")
    return model, jm.read_detections(folder / "detections.csv", model), jm.read_tracks(folder / "truth.csv")


def show(rows: list[dict[str, Any]]) -> None:
    device = jax.local_devices()[0]
    print(f"jax {jax.__version__} on {jax.local_device_count()} x {device.device_kind} ({platform.machine()})")
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format), flush=True)
