"""What a scan of `meeting` costs PMBM and the default filter, in a batch of logs under `vmap`.

python -m experiments.filters.cost
"""

import time

import jax
import numpy as np

import jaxmember as jm
from experiments.filters.cases import meeting
from jaxmember.tracking.running.capacity import choose_filter

if __name__ == "__main__":
    jm.configure_cpu(devices=1)
    model = meeting(0).model
    logs = [jm.simulate(*meeting(seed), seed=seed).scans.replace(source=None) for seed in range(20)]
    logs = [log.padded_to(max(log.max_detections for log in logs)) for log in logs]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *logs)
    for name in ("ms-member-bp", "pmbm"):
        tracker, seconds = choose_filter(model, batch, name), []
        run = jax.jit(jax.vmap(tracker.run, (None, 0)))
        for _ in range(4):
            started = time.process_time()
            _, info = jax.block_until_ready(run(model, batch))
            seconds.append(time.process_time() - started)
        cost = 1e6 * min(seconds) / info.dropped.size
        print(f"{name}: {cost:.0f} microseconds of CPU a scan, {tracker.capacity} slots, {info.dropped.sum()} dropped")
