"""The table of `compare`, and the speeds that the project aims for on a CPU, as ratios of timings from this one run.

python -m experiments.benchmarks.ratios [--cases FOLDER ...] [--peer SCRIPT] [--earlier CHECKOUT]
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax

import jaxmember as jm
from experiments.benchmarks.compare import NUMBA, PEER, SWEEP, Bench, add_case_options, bench_for, side_by_side
from experiments.benchmarks.measuring import LASTING, timed

Ratio = tuple[str, float, str]

THREE_KINDS = """
import time, jax, jaxmember as jm
jm.configure_cpu()
model, truth = jm.scenarios.harbour()
scans, tracker = jm.simulate(model, truth).scans.replace(source=None), jm.MSMeMBerBP(capacity=48)
started = time.process_time()
jax.jit(jax.grad(lambda model, scans: jm.log_likelihood(model, scans, tracker))).lower(model, scans).compile()
print(time.process_time() - started)
"""
SIX_FILTERS = """
import time, jaxmember as jm
jm.configure_cpu()
filters = ["ms-member-bp", "ms-member", "ic-cbmember", "ms-cphd", "ms-tcphd", "pmbm"]
jm.sweep(*jm.scenarios.linear(), runs=30, filters=filters, progress=False)
print(time.process_time())
"""
TEN_ROWS = """
import time, numpy as np
from jaxmember.cli import main
rows = np.arange(10)[:, None] * [1, 3, 1] + np.random.default_rng(0).normal(size=(10, 3)) * [0, 5, 5]
np.savetxt("ten.csv", rows, "%.3f", ",", header="time,x,y", comments="")
open("ten.toml", "w").write('''version = 1
motion = { kind = "constant_velocity", acceleration_std = 1, survival_probability = 0.99 }
birth = [{ kind = "detections", rate = 0.1, velocity_std = 5 }]
[[sensor]]
name = "s1"
kind = "position"
noise_std = [3, 3]
detection_probability = 0.9
clutter_rate = 0.1
region = { x = [-50, 100], y = [-50, 100] }
''')
try:
    main("tune ten.csv --model ten.toml --out tuned.toml".split())
finally:
    print(time.process_time())
"""
FIRST_ANSWERS = {
    "a first sweep of six filters over 30 runs": SIX_FILTERS,
    "compiling a gradient for three kinds of sensor": THREE_KINDS,
    "tune on a log of ten rows": TEN_ROWS,
}
"""Each program prints its seconds of CPU last."""


def against_other_trackers(bench: Bench, options: argparse.Namespace) -> Iterator[Ratio]:
    costs = side_by_side(bench, options)
    name, peer = ("the outside tracker", costs[PEER]) if options.peer else ("our own NumPy tracker", costs["NumPy"])
    aims = [f"at least {aim}" if options.peer else "none" for aim in (100, 45, 8)]
    a_core = costs["ms-member-bp, batched"] * jax.local_device_count()
    yield "ms-member-bp, batched: speed for each core over Numba's", costs[NUMBA] / a_core, "at least 1.2"
    yield f"a whole sweep: speed over that of {name}", peer / costs[SWEEP], aims[0]
    yield "ms-member, batched: the same", peer / costs["ms-member, batched"], aims[1]
    yield "a streaming call: the same", peer / costs["ms-member-bp, streaming"], aims[2]


def within_the_filter(bench: Bench) -> Iterator[Ratio]:
    tracker, log = jm.MSMeMBerBP(capacity=16), bench.logs[0].replace(source=None)

    def likelihood(model: jm.Model, scans: jm.Scans) -> jax.Array:
        return jm.log_likelihood(model, scans, tracker)

    def seconds(function: object, model: jm.Model) -> float:
        compiled, arguments = jax.jit(function), jax.device_put((model, log))
        return timed(lambda: jax.block_until_ready(compiled(*arguments)), lasting=LASTING).seconds

    agile = jm.Mode(name="agile", motion=jm.ConstantVelocity(acceleration_std=3), entry_rate=0.02, exit_rate=0.1)
    two_modes = bench.model.replace(motion=bench.model.motion.replace(modes=[agile]))
    forward = seconds(likelihood, bench.model)
    yield "a gradient, in forward passes", seconds(jax.grad(likelihood), bench.model) / forward, "at most 4"
    yield "two motion modes: time over that of one", seconds(likelihood, two_modes) / forward, "at most 2.5"


def in_new_processes(earlier: Path | None) -> Iterator[Ratio]:
    here = Path(jm.__file__).parent.parent
    with tempfile.TemporaryDirectory() as folder:

        def python(*words: str, cache: str = "off", checkout: Path = here) -> str:
            own = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_COMP"))}
            own |= {"JAXMEMBER_CACHE": cache, "PYTHONPATH": str(checkout.resolve())}
            own.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
            command = [sys.executable, *words]
            return subprocess.run(command, cwd=folder, env=own, check=True, capture_output=True, text=True).stdout

        python("-m", "jaxmember", "demo", "--out", ".")
        track = ["-m", "jaxmember", "track", "detections.csv", "--model", "model.toml", "--out", "again.csv"]
        imports = timed(lambda: python("-c", "import jax, pandas; jax.devices()"), repeats=3).seconds
        _, later, extra = timed(lambda: python(*track, cache=f"{folder}/cache"), repeats=3)
        yield "track with an empty cache: time over that of the imports", (later + extra) / imports, "at most 3.5"
        yield "track from then on: the same", later / imports, "at most 2"
        for name, program in FIRST_ANSWERS.items() if earlier else ():
            now, before = (float(python("-c", program, checkout=one).split()[-1]) for one in (here, earlier or here))
            yield f"{name}: CPU time over the earlier", now / before, "at most 0.5"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_options(parser)
    parser.add_argument("--earlier", type=Path, help="a checkout of an earlier jaxmember")
    options = parser.parse_args()
    bench = bench_for(parser, options)
    for ratios in (against_other_trackers(bench, options), within_the_filter(bench), in_new_processes(options.earlier)):
        for name, ratio, aim in ratios:
            print(f"{name:<76}{ratio:7.2f}   aim: {aim}", flush=True)


if __name__ == "__main__":
    main()
