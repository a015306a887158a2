"""The estimate behind the memory limit, against what XLA plans for a step. It compiles, and runs nothing."""

import jax

import jaxmember as jm
from jaxmember.tracking.running.memory import step_bytes

CASES = [
    ("ms-member-bp", "unscented", 2048, 1024, {}),
    ("ms-member-bp", "particle", 256, 128, {}),
    ("ms-member-bp", "mixture", 256, 128, {"max_gaussians": 8}),
    ("ms-member", "unscented", 1024, 128, {"max_subsets": 32, "max_partitions": 256}),
    ("ms-cphd", "particle", 256, 32, {}),
    ("ms-tcphd", "unscented", 2048, 128, {}),
    ("ic-cbmember", "particle", 256, 128, {}),
    ("ic-cbmember", "mixture", 256, 128, {}),
]

model = jm.scenarios.field().model
for kind, density, capacity, detections, more in CASES:
    tracker = jm.make_filter(None, kind, density, capacity=capacity, **more)
    scan = jm.scans_from_arrays(model, [{}]).padded_to(detections)[0]
    state = jax.eval_shape(tracker.init, model)
    plan = jax.jit(tracker.step).lower(model, state, scan, jax.random.key(0)).compile().memory_analysis()
    planned = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    estimate = step_bytes(tracker, model, detections)
    print(f"{kind:13} {density:10} planned {planned / 2**20:6.0f} MiB, estimated {estimate / planned:.2f} of that")
