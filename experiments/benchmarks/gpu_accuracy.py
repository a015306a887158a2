"""Mean OSPA of the program that a GPU gets, run on the device at hand, beside that of the device's own program.

python -m experiments.benchmarks.gpu_accuracy [FILTER...] [--cases FOLDER...] [--runs N]
"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmember as jm
from experiments.benchmarks.measuring import read_case, show
from jaxmember.platforms.control import as_on_an_accelerator
from jaxmember.simulation.simulate import detection_room, set_stage
from jaxmember.sweeps.program import Inputs, Program, run_once

CAPACITY = {"ms-member-bp": 16, "ms-member": 44}
"""Tight, since only a small filter takes an accelerator's shortcuts."""


def scenes(cases: list[Path]) -> Iterator[tuple[str, jm.Model, Any]]:
    for name in ("linear", "crossing"):
        for detection in (0.5, 0.9):
            yield f"{name}, p_D {detection}", *getattr(jm.scenarios, name)(detection_probability=detection)
    # With fewer births there are fewer slots, and so messages on shortlists.
    yield "crossing, 6 targets, p_D 0.5", *jm.scenarios.crossing(detection_probability=0.5, targets=6)
    for folder in cases:
        model, _, truth = read_case(folder)
        yield folder.name, model, truth


@functools.cache
def both_ways(program: Program) -> tuple[Any, Any]:
    def run_all(inputs: Inputs, seeds: jax.Array) -> Any:
        return jax.lax.map(functools.partial(run_once, program, inputs), seeds)

    return jax.jit(run_all), as_on_an_accelerator(run_all)


def rows(name: str, cases: list[Path], runs: int) -> Iterator[dict[str, Any]]:
    for scene, model, truth in scenes(cases):
        stage, tracker = set_stage(model, truth, None, None), jm.make_filter(kind=name, capacity=CAPACITY[name])
        program = Program(tracker, detection_room(model, stage.truth.alive.shape[1]), 16, order=1.0)
        inputs = Inputs(stage.model, stage.model, stage.schedule, stage.truth, 100.0)
        own, gpu = jax.device_get([way(inputs, np.arange(runs, dtype=np.uint32)) for way in both_ways(program)])
        yield {
            "filter": name,
            "scenario": scene,
            "own": own.ospa.mean(),
            "GPU's": gpu.ospa.mean(),
            "ratio": gpu.ospa.mean() / own.ospa.mean(),
            "own runs with dropped": np.count_nonzero(own.dropped_components),
            "GPU's runs with dropped": np.count_nonzero(gpu.dropped_components),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=list(CAPACITY))
    parser.add_argument("--cases", type=Path, nargs="+", default=[], help="folders whose model and truth to add")
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    jm.configure_cpu(devices=1)
    show([row for name in options.filters for row in rows(name, options.cases, options.runs)])
