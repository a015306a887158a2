"""Two birth sites of 20 m are sought from two of 500 m, some 750 m away, in logs of 200 to 1,000 scans."""

import numpy as np

import jaxmember as jm

FIT = ["default", "birth.*.mean", "birth.*.std"]
PLACES = np.array([[-600.0, 450.0], [500.0, -560.0]])

jm.configure_cpu()
model = jm.scenarios.linear(sensors=2).model
model = jm.set_path(model, "motion.survival_probability", 0.97)
model = model.replace(births=[jm.GaussianBirth(existence=0.05, mean=[*p, 0, 0], std=[20, 20, 5, 5]) for p in PLACES])
start = model.replace(
    births=[b.replace(mean=[x, 0, 0, 0], std=[500, 500, 5, 5]) for b, x in zip(model.births, (-1, 1), strict=True)]
)
for seed in range(10):
    scans = jm.simulate(model, duration=[200, 400, 600, 800, 1000][seed % 5], seed=seed).scans.padded_to(32)
    first = jm.tune(start, scans, fit=FIT)
    second = jm.tune(first.model, scans, fit=FIT)
    true, once, twice = (
        jm.track(m, scans, check=False).log_likelihood.sum() for m in (model, first.model, second.model)
    )
    off = np.linalg.norm(PLACES[:, None] - [birth.mean[:2] for birth in first.model.births], axis=-1).min(1).max()
    print(
        f"log {seed}, {len(scans)} scans: {first.outcome}, sites within {off:.1f} m, {once - true:+.1f} nats "
        f"on the true model, and a second call gains {twice - once:.1f}",
        flush=True,
    )
