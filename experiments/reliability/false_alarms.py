"""How often `track` warns of a model that is right. Arguments choose among the cases."""

import sys

import jaxmember as jm

RUNS = 10
SCENARIOS = {"linear": {}, "doppler": {}, "crossing": {}, "field": {"targets": 50}, "harbour": {}}
PARTS = {
    "occlusion": jm.Occlusion(entry_rate=0.04, exit_rate=0.1),
    "steady_clutter": jm.SteadyClutter(rate=0.1, duration=20.0),
    "outliers": jm.Outliers(probability=0.1, scale=5.0),
    "persistent_error": jm.PersistentError(std=(4.0, 4.0), duration=8.0),
}


def with_part(name: str) -> jm.Model:
    """Two sensors, of which one has the part, and reporting rules as `init` writes them."""
    region = {"x": (-500, 500), "y": (-500, 500)}
    plain = jm.PositionSensor(name="b", region=region, noise_std=2.0, detection_probability=0.8, clutter_rate=1.0)
    return jm.Model(
        motion=jm.ConstantVelocity(acceleration_std=0.2, survival_probability=0.99),
        sensors=[plain.replace(name="a", **{name: PARTS[name]}), plain],
        births=[jm.DetectionBirth(rate=0.06, initial_count=6, velocity_std=3.0)],
        filter_settings={"max_position_std": 15.0, "max_speed_out_of_view": 1.0},
    )


jm.configure_cpu()
for name in sys.argv[1:] or [*SCENARIOS, *PARTS]:
    model, truth = (with_part(name), None) if name in PARTS else getattr(jm.scenarios, name)(**SCENARIOS[name])
    length = {"duration": 150} if truth is None else {}
    logs = [jm.simulate(model, truth, seed=seed, **length).scans for seed in range(RUNS)]
    logs = [scans.padded_to(max(log.max_detections for log in logs)) for scans in logs]
    tracker = jm.fit_capacity(model, max(logs, key=lambda scans: scans.mask.sum()))
    found = [findings for scans in logs if (findings := jm.check_fit(model, scans, tracker).findings)]
    print(f"{name}: {len(found)} of {RUNS} logs draw a warning", *map(" ".join, found), sep="\n  ", flush=True)
