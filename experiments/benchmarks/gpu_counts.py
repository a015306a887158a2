"""What an NVIDIA GPU would be asked to do for each scan, and an estimate of its time. This measures no speed.

pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12  # in jax's release
JAX_PLATFORMS=cpu python -m experiments.benchmarks.gpu_counts [PROGRAM...]

XLA compiles for a T4 that is absent. Each kernel is taken to last as long as the slowest of a launch, its bytes at
the peak bandwidth, and its arithmetic at the peak rate. The A100's column is the T4's program at an A100's peaks.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import jaxmember as jm
from experiments.benchmarks.kernels import CompiledText, Step
from jaxmember.simulation.simulate import set_stage
from jaxmember.sweeps.program import Inputs, Program, run_once

LANES, LOGS = 4096, 64
LAUNCH = 3e-6
"""In seconds. A wait is counted as one too, though it lasts longer."""
PEAKS = {"T4": (320e9, 40 * 64 * 1.59e9), "A100": (1555e9, 108 * 64 * 1.41e9)}
"""Bytes and operations a second."""

_T4 = """
platform_name: "CUDA" device_description_str: "T4" dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 7 minor: 5 } core_count: 40 fpus_per_core: 64 clock_rate_ghz: 1.59
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 1024
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 65536 shared_memory_per_core: 65536
  l2_cache_size: 4194304 device_memory_size: 16106127360 memory_bandwidth: 320000000000
}"""


def compiled_for_t4(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    (device,) = topologies.get_topology_desc("T4", "cuda", target_config=_T4, topology="1x1x1").devices
    there = jax.sharding.SingleDeviceSharding(device)
    return jax.jit(function, in_shardings=there).lower(*jax.eval_shape(lambda: arguments)).compile()


def copies(count: int, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def programs(model: jm.Model, truth: pd.DataFrame, log: jm.Scans) -> dict[str, tuple[Any, ...]]:
    """Each is a number of runs, a function and its arguments."""
    default, stage = jm.MSMeMBerBP(capacity=16), set_stage(model, truth, None, None)
    run = functools.partial(run_once, Program(default, log.max_detections, 16, order=1.0))
    cells = Inputs(*copies(LANES, (stage.model, stage.model)), stage.schedule, stage.truth, 100.0)
    by_lane: Any = Inputs._make([0, 0, None, None, None])

    def likelihood(model: jm.Model, logs: jm.Scans) -> jax.Array:
        return jax.vmap(lambda log: jm.log_likelihood(model, log, default))(logs).sum()

    return {
        "ms-member-bp": (LANES, jax.vmap(default.run, (None, 0)), model, copies(LANES, log)),
        "ms-member": (LANES, jax.vmap(jm.MSMeMBer(capacity=44).run, (None, 0)), model, copies(LANES, log)),
        "sweep": (LANES, jax.vmap(run, (by_lane, 0)), cells, np.arange(LANES, dtype=np.uint32)),
        "likelihood": (LOGS, likelihood, model, copies(LOGS, log)),
        "gradient": (LOGS, jax.grad(likelihood), model, copies(LOGS, log)),
    }


def seconds(steps: list[Step], bandwidth: float, rate: float) -> float:
    return sum(step.times * max(LAUNCH, step.bytes / bandwidth, step.operations / rate) for step in steps)


def main() -> None:
    model, truth = jm.scenarios.linear()
    log = jm.simulate(model, truth).scans.replace(source=None)
    rows, known = {}, programs(model, truth, log)
    for name in sys.argv[1:] or known:
        runs, compiled = known[name][0], compiled_for_t4(*known[name][1:])
        steps = list(CompiledText(compiled.as_text()).steps())
        rows[name] = {
            "runs": runs,
            "launches": sum(step.times for step in steps if not step.is_wait) / len(log),
            "waits": sum(step.times for step in steps if step.is_wait) / len(log),
            "MiB": compiled.memory_analysis().temp_size_in_bytes / 2**20,
            "kB a run": sum(step.times * step.bytes for step in steps) / len(log) / runs / 1e3,
        } | {f"{gpu}, us a run": 1e6 * seconds(steps, *peaks) / len(log) / runs for gpu, peaks in PEAKS.items()}
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    main()
