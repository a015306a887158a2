"""A user's program, written against the second release (commit e8b2ae1). Do not bring it up to date.

That commit read the model files in `stored/`, and wrote the rest by running this file and `public_interface.py`:

    git worktree add ../second e8b2ae1
    cd tests/second_release/stored
    PYTHONPATH=../../../../second python ../program.py
    PYTHONPATH=../../../../second python ../../public_interface.py ../../../../second
"""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxmember as jm

MODELS = ("harbour", "airfield", "road")
TRACKERS = {"tracker.npz": {}, "late_tracker.npz": {"max_delay": 2.5}}
SAVED_AFTER = 7


def fields_of(thing, path=""):
    """Every value that a model holds, by the attributes that lead to it."""
    if dataclasses.is_dataclass(thing):
        parts = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    elif isinstance(thing, Mapping):
        parts = thing
    elif isinstance(thing, tuple):
        parts = dict(enumerate(thing))
    else:
        return {} if thing is None else {path: np.asarray(thing).tolist()}
    return {name: value for key, part in parts.items() for name, value in fields_of(part, f"{path}/{key}").items()}


def draw(model):
    simulation = jm.simulate(model, duration=12 if model.class_names else 5, seed=3)
    return simulation, jm.detections_table(simulation.scans, model)


def feed(tracker, model, indices):
    scans = jm.read_detections("harbour_detections.csv", model)
    results = []
    for k in indices:
        looks = {
            sensor.name: scans.measurements[k, s][scans.mask[k, s], : len(sensor.row_columns)]
            for s, sensor in enumerate(model.sensors)
            if scans.looked[k, s]
        }
        results.append(tracker.update(scans.time[k], looks))
    return results


def go_on(tracker, model, late):
    """With a `max_delay`, the first scan to come is older than the newest that was saved."""
    first = SAVED_AFTER - 1 if late else SAVED_AFTER + 1
    return jm.Tracks.concatenate(feed(tracker, model, [first, *range(SAVED_AFTER + 1 + (not late), 12)])).to_dataframe()


def track_harbour(model):
    return jm.track(model, jm.read_detections("harbour_detections.csv", model)).to_dataframe()


@dataclasses.dataclass(frozen=True, kw_only=True)
class StrongestClaim(jm.SequentialFilter):
    report_threshold: float = 0.5

    def correct(self, components, look, background, key):
        existence = components.existence
        forecast = self.density.forecast(self.density.branch(components.belief, 1), look)
        detected = background.likelihood_ratio(forecast.log_likelihood(), look)
        detected *= jnp.arange(len(existence)) == jnp.argmax(existence * detected, axis=-1, keepdims=True)
        missed = 1 - forecast.detection_probability
        total = missed + detected.sum(0)
        belief = self.density.merge(forecast.blend(missed / total, detected / total), jnp.ones_like(total))
        evidence = 1 - existence + existence * total[0]
        updated = components._replace(existence=existence * total[0] / evidence, belief=belief)
        unclaimed = jnp.maximum(1 - detected[:, 0] @ (existence / evidence), 0)
        return jm.Correction(updated, unclaimed, log_evidence=jnp.log(evidence).sum())

    def count_targets(self, existence):
        return (existence > self.report_threshold).sum()


class Unrivalled(jm.PartitionFilter):
    def weigh_subsets(self, prior, subsets, scan):
        weights = prior.existence * jnp.exp(subsets.log_score)
        evidence = 1 - prior.existence + weights.sum(0)
        return weights / evidence, jnp.log(evidence).sum()


@dataclasses.dataclass(frozen=True)
class Fading(jm.Unscented):
    rate: float = 0.05

    def predict(self, belief, motion, dt, key):
        inflated = jm.Moments(belief.mean, belief.covariance * jnp.exp(self.rate * dt))
        return super().predict(inflated, motion, dt, key)


class Mirror(jm.Sensor):
    required_columns = ("across", "along")

    def measure(self, state, pose):
        return jnp.stack([state[1], -state[0]])


OWN_FILTERS = {"sequential": StrongestClaim(capacity=4, density=Fading()), "partition": Unrivalled(capacity=4)}


def run_own(own_filter):
    """The existence and place of the likeliest component at each scan, with a filter and a sensor of one's own."""
    region = {"across": (-50, 50), "along": (-50, 50)}
    mirror = Mirror(
        name="mirror", position=(0, 0), noise_std=[1, 1], region=region, detection_probability=0.9, clutter_rate=1
    )
    birth = jm.GaussianBirth(existence=0.1, mean=(0, 0, 0, 0), std=(3, 3, 2, 2))
    motion = jm.ConstantVelocity(acceleration_std=0.5, survival_probability=0.99)
    model = jm.Model(motion=motion, sensors=[mirror], births=[birth])
    scans = jm.scans_from_arrays(model, [{"mirror": [[k, -2.0 * k], [30, 30]]} for k in range(5)])
    _, (estimates, *_) = own_filter.run(model, scans)
    best = np.arange(5), np.argmax(estimates.existence, axis=1)
    return np.column_stack([estimates.existence[best], estimates.mean[best]]).tolist()


def study(runs, **options):
    model, truth = jm.scenarios.linear(sensors=1)
    vary = {"assumed.sensor.*.clutter_rate": [2, 4]}
    return jm.sweep(model, truth[truth["time"] < 6], runs=runs, vary=vary, per_scan=True, **options)


if __name__ == "__main__":
    models = {name: jm.load_model(f"{name}.toml") for name in MODELS}
    for name, model in models.items():
        simulation, detections = draw(model)
        detections.to_csv(f"{name}_detections.csv", index=False, float_format="%.11g")
        simulation.truth.to_csv(f"{name}_truth.csv", index=False, float_format="%.11g")
    harbour = models["harbour"]
    track_harbour(harbour).to_csv("harbour_tracks.csv", index=False, float_format="%.7g")
    for path, options in TRACKERS.items():
        tracker = jm.Tracker(harbour, **options)
        feed(tracker, harbour, [k for k in range(SAVED_AFTER + 1) if not (options and k == SAVED_AFTER - 1)])
        tracker.save(path)
        go_on(tracker, harbour, late=bool(options)).to_csv(Path(path).with_suffix(".csv"), index=False)
    study(2, out="sweep")
    for picture in Path("sweep").glob("*.png"):
        picture.unlink()
    results = {
        "fields": {name: fields_of(model) for name, model in models.items()},
        "own": {name: run_own(own_filter) for name, own_filter in OWN_FILTERS.items()},
    }
    Path("results.json").write_text(json.dumps(results) + "\n")
