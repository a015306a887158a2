"""What runs on the devices: simulate, filter and score, for a batch of seeds."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxmember.compilation import host_program
from jaxmember.filters.adaptation import NOTHING, Adapter
from jaxmember.filters.base import Filter
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.wrapping import brought_inside
from jaxmember.simulation.sample import Sample, draw
from jaxmember.simulation.truth import Truth
from jaxmember.sweeps.own_metrics import OwnMetrics, evaluate
from jaxmember.sweeps.scoring import Scorer


@dataclasses.dataclass(frozen=True)
class Program:
    """All that is static. Cells with equal programs and models of one structure share a compilation."""

    filter: Filter
    max_detections: int
    max_targets: int
    order: float
    per_scan: bool = False
    metrics: OwnMetrics = ()
    window: int | None = None
    max_paths: int = 0
    """Room for whole tracks, if a metric follows them."""
    adapter: Adapter = NOTHING
    adapted: tuple[str, ...] = ()
    """The paths whose estimates follow the user's metrics. They are blank in a cell that lacks them."""


class Inputs(NamedTuple):
    simulated: Model
    assumed: Model
    schedule: Scans
    truth: Truth | None
    cutoff: float


class Outcome(NamedTuple):
    ospa: Float[Array, "*runs"]
    gospa: Float[Array, "*runs"]
    localisation: Float[Array, "*runs"]
    missed: Float[Array, "*runs"]
    false: Float[Array, "*runs"]
    dropped_components: Int[Array, "*runs"]
    dropped_detections: Int[Array, "*runs"]
    dropped_targets: Int[Array, "*runs"]
    peaks: Int[Array, "*runs 3"]
    """The most components, detections and targets that the run held at once."""
    own: Float[Array, "*runs metrics"]
    """The further metrics."""
    per_scan: Float[Array, "*runs figures scans"]
    """The numbers of tracks and of targets, the five errors and the further metrics. Empty unless asked for."""


def draw_run(program: Program, inputs: Inputs, key: PRNGKeyArray) -> Sample:
    sizes = program.max_targets, program.max_detections
    return draw(inputs.simulated, inputs.schedule, key, inputs.truth, *sizes, program.filter.needs_truth)


def run_once(program: Program, inputs: Inputs, seed: UInt32[Array, ""]) -> Outcome:
    """The run that `simulate`, `track` and `score` would give for this seed."""
    key = jax.random.key(seed)
    drawn = draw_run(program, inputs, key)
    scans, truth, space = drawn.scans, drawn.truth, inputs.simulated.motion.dimensions
    info, adapted = program.adapter.run(program.filter, inputs.assumed, scans, key)
    found = info.estimates._replace(mean=brought_inside(info.estimates.mean, inputs.simulated.wraps))
    truth = truth._replace(state=brought_inside(truth.state, inputs.simulated.wraps))
    scorer = Scorer(found, truth, space, inputs.cutoff, program.order, program.window, program.max_paths)
    (tracks, targets), errors = scorer.counts, scorer.errors
    ospa, _, localisation, missed, false = (jnp.where(info.finite.all(), scorer.mean(one), jnp.nan) for one in errors)
    own = [
        scorer.named(metric) if isinstance(metric, str) else evaluate(name, metric, found, truth)
        for name, metric in program.metrics
    ]
    own += [(one.mean(), one) for one in (adapted.get(path, jnp.nan * tracks) for path in program.adapted)]
    per_scan = [tracks, targets, *errors, *(each_scan for _, each_scan in own)]
    return Outcome(
        ospa=ospa,
        gospa=(localisation + missed + false) ** (1 / program.order),
        localisation=localisation,
        missed=missed,
        false=false,
        dropped_components=info.dropped.sum(),
        dropped_detections=drawn.dropped_detections,
        dropped_targets=drawn.dropped_targets + scorer.dropped,
        peaks=jnp.stack([(info.estimates.existence > 0).sum(1).max(), scans.mask.sum(-1).max(), targets.max()]),
        own=jnp.where(info.finite.all(), jnp.array([whole_run for whole_run, _ in own]), jnp.nan),
        per_scan=jnp.stack(per_scan) if program.per_scan else jnp.zeros((0, 0)),
    )


@host_program(0, 4, 5)
def run_batch(
    program: Program,
    inputs: Inputs,
    seeds: UInt32[Array, "devices width"],
    counts: Int[Array, " devices"],
    mesh: Mesh,
    vectorise: bool,
) -> Outcome:
    """Each device runs its row of seeds: all at once, or only the first `counts` of them, one by one.

    For all at once, the models have a first axis along all the devices' lanes, so that each may be another cell's.
    """

    def on_device(inputs: Inputs, seeds: Array, counts: Array) -> Outcome:
        if vectorise:
            return jax.vmap(functools.partial(run_once, program), (_by_field(0, None), 0))(inputs, seeds[0])
        run = functools.partial(run_once, program, inputs)

        def add_run(index: Array, outcomes: Outcome) -> Outcome:
            return jax.tree.map(lambda all_runs, one: all_runs.at[index].set(one), outcomes, run(seeds[0, index]))

        def blank(shape: Any) -> Array:
            return jnp.zeros((seeds.shape[1], *shape.shape), shape.dtype)

        return jax.lax.fori_loop(0, counts[0], add_run, jax.tree.map(blank, jax.eval_shape(run, seeds[0, 0])))

    # Under plain jit, sharding would put an all-gather into every top_k.
    rows, everywhere = PartitionSpec("runs"), PartitionSpec()
    shares = _by_field(rows if vectorise else everywhere, everywhere), rows, rows
    return jax.shard_map(on_device, mesh=mesh, in_specs=shares, out_specs=rows, check_vma=False)(inputs, seeds, counts)


def _by_field(models: Any, others: Any) -> Inputs:
    return Inputs(models, models, others, others, others)


def local_mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("runs",))
