"""What a gradient costs beside a forward pass, and what tuning on 20,000 scans costs beside 2,000."""

import time
import timeit

import jax
import numpy as np

import jaxmember as jm
from experiments.benchmarks.measuring import peak_memory
from experiments.tuning.cases import bad_start, unequal_linear, worst_error
from jaxmember.tuning.fitting.objective import Objective, Terms

jm.configure_cpu(devices=1)
# About eight targets at a time, which die before they can wander out of view.
model = jm.set_path(unequal_linear()[0], "birth.*.existence", 0.04)
model = jm.set_path(model, "motion.survival_probability", 0.98)
log = jm.simulate(model, duration=20_000, seed=0).scans
tracker = jm.fit_capacity(model, log)

window = Objective(model, tracker, [log[:500]], None, Terms(100.0, 1.0, 0.02), 500, 0.0)
evaluation = window.evaluate(model)
calls = lambda: window.evaluate(model), lambda: window.gradient(model, evaluation)
forward, backward = np.median([[timeit.timeit(call, number=1) for call in calls] for _ in range(30)], axis=0)
print(f"500 scans: forward {forward:.3f} s, gradient {backward:.3f} s, {backward / forward:.1f} forward passes")

for scans in (2_000, 20_000):
    jax.clear_caches()  # so that each compiles for itself
    started = time.process_time()
    fit = jm.tune(bad_start(model, seed=0), log[:scans], filter=tracker, standard_errors=False)
    seconds, error = time.process_time() - started, worst_error(fit.model, model)
    print(f"{scans:,} scans: {fit.outcome} in {seconds:.0f} s of CPU, worst error {error:.1%}")
print(f"peak memory {peak_memory():.2f} GiB")
