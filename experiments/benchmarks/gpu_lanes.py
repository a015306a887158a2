"""How the sweep of the second notebook is batched on an accelerator. The batches are the same on any device.

python -m experiments.benchmarks.gpu_lanes
"""

from unittest import mock

import jaxmember as jm
from jaxmember.sweeps import job

VARY = {"sensor.*.detection_probability": [0.5, 0.7, 0.9], "sensor.*.clutter_rate": [2, 5, 10]}
MEMORY = 9
"""In GiB: the share that a sweep takes of a T4's memory."""

jm.configure_cpu(devices=1)
for name in ("ms-member-bp", "ms-member"):
    with (
        mock.patch.object(job._Batch, "results", autospec=True, side_effect=job._Batch.results) as passes,
        mock.patch.object(job, "planned_bytes", side_effect=job.planned_bytes) as compilations,
    ):
        result = jm.sweep(*jm.scenarios.linear(), runs=50, vary=VARY, filters=name, batching="vmap", memory=MEMORY)
    runs, lanes = len(result.runs), sum(call.args[0].runs.size for call in passes.call_args_list)
    print(f"{name}: compilations {compilations.call_count}, passes {passes.call_count}, {runs} runs in {lanes} lanes")
