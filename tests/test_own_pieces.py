"""A part, a sensor and a motion that are defined outside the package, and used everywhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.models.paths import unit_at
from jaxmember.tuning.choosing.parts import optional_parts, switched_off, with_named_parts
from jaxmember.tuning.fitting.selection import choose_places
from jaxmember.tuning.fitting.unconstrained import Unconstrained


class Blinking(jm.Part):
    """A target's lamp is lit or dark for a while. Only a lit one is detected, and it is brighter than clutter."""

    switch_rate: float = jm.positive(unit="per second", fit="default", start=0.1)
    dark_share: float = jm.probability(fit="default", start=0.2, off=1e-9)
    contrast: float = jm.number(fit="default", start=1.0, off=0.0)

    trait = "lit"
    columns = ("brightness",)

    @classmethod
    def law(cls, parts):
        dark = jnp.array([part.dark_share if part else 0.0 for part in parts])
        rate = jnp.array([part.switch_rate if part else 0.0 for part in parts])
        return jm.TraitLaw(prior=jnp.stack([1 - dark, dark]), redraw_rate=rate)

    def evidence(self, look):
        return jm.Evidence(seen=jnp.array([1.0, 0.0]), hit=jnp.array([[1.0], [0.0]]))

    def likelihoods(self, look):
        brightness = look.attributes["brightness"]
        return jax.scipy.stats.norm.pdf(brightness, self.contrast), jax.scipy.stats.norm.pdf(brightness)

    def draw(self, causes):
        return (self.contrast * causes.is_target + jax.random.normal(causes.key, causes.is_target.shape))[None]


class Scanner(jm.Sensor, kind="test_scanner"):
    """Its first column wraps around every 400 units."""

    scale: float = jm.number(default=1.0, unit="units per m")
    blinking: Blinking | None = jm.nested(Blinking)

    required_columns = ("along", "across")
    linear = True

    def measure(self, state, pose):
        return self.scale * state[:2]

    def fixes(self, dimensions):
        return "position"

    def locate(self, z, pose, distance):
        return z / self.scale

    def describe(self, name):
        return jm.Column(name, unit="units", period=400 if name == "along" else None)


class Dragged(jm.Motion, kind="test_dragged"):
    drag: float = jm.positive(unit="per second")
    push_std: float = jm.positive(fit="default", is_noise=True)

    linear = True

    def transition(self, state, dt):
        lost = -jnp.expm1(-self.drag * dt)
        return jnp.concatenate([state[:2] + lost / self.drag * state[2:], (1 - lost) * state[2:]])

    def noise_covariance(self, dt):
        return jm.ConstantVelocity(acceleration_std=self.push_std).noise_covariance(dt)


MODEL = jm.Model(
    motion=Dragged(drag=0.1, push_std=0.3, survival_probability=0.995),
    sensors=[
        Scanner(
            name="s",
            position=(0, 0),
            scale=-1.0,
            region={"along": (-200, 200), "across": (-100, 100)},
            noise_std=0.5,
            detection_probability=0.95,
            clutter_rate=2,
            blinking=Blinking(switch_rate=0.3, dark_share=0.2, contrast=2.0),
        )
    ],
    births=[jm.DetectionBirth(rate=0.02, velocity_std=1, initial_count=4)],
    filter_settings={"capacity": 16},
)


@pytest.fixture(scope="module")
def simulated():
    return jm.simulate(MODEL, duration=80, seed=1)


def test_declarations_give_the_checks():
    with pytest.raises(jm.InputError, match="dark_share must be at most 1"):
        jm.set_path(MODEL, "sensor.s.blinking.dark_share", 1.5)
    with pytest.raises(jm.InputError, match="drag must be above 0"):
        Dragged(drag=0, push_std=1)
    with pytest.raises(jm.InputError, match="its period of 400"):
        jm.set_path(MODEL, "sensor.s.region.along", (0, 500))


def test_they_go_through_files(tmp_path, simulated):
    jm.save_model(MODEL, tmp_path / "model.toml")
    assert repr(jm.load_model(tmp_path / "model.toml")) == repr(MODEL)
    jm.write_detections(simulated.scans, MODEL, tmp_path / "log.csv")
    read = jm.read_detections(tmp_path / "log.csv", MODEL)
    marks = [np.sort(scans.measurements[..., 2][scans.mask]) for scans in (read, simulated.scans)]
    np.testing.assert_allclose(*marks, atol=1e-5)


def test_they_are_tracked_and_revised(simulated):
    errors = [
        jm.score(run(MODEL, simulated.scans, check=False), simulated.truth, cutoff=10).ospa
        for run in (jm.track, jm.trajectories)
    ]
    assert errors[1] < errors[0] < 3


def test_they_are_tuned(simulated):
    start = jm.set_path(MODEL, "sensor.s.blinking.contrast", 0.7)
    fit = jm.tune(start, simulated.scans, fit=["sensor.s.blinking", "motion.push_std"], standard_errors=False)
    assert fit.model.sensors[0].blinking.contrast == pytest.approx(2, abs=0.3)
    assert fit.parts.kept.to_dict() == {"sensor.s.blinking": True}


def test_they_are_swept():
    path = "sensor.s.blinking.dark_share"
    table = jm.sweep(MODEL.replace(filter_settings={}), vary={path: [0.01, 0.7]}, runs=4, duration=30, cutoff=10).runs
    assert table.groupby(path).ospa.mean().is_monotonic_increasing
    assert unit_at(MODEL, "sensor.s.blinking.switch_rate", False) == "per second"
    assert unit_at(MODEL, "sensor.s.noise_std", False) == "units"


def test_a_search_can_add_the_part_and_switch_it_off():
    added = with_named_parts(jm.set_path(MODEL, "sensor.s.blinking", None), ["sensor.*.blinking"])
    assert list(optional_parts(added)) == ["sensor.s.blinking"]
    assert switched_off(added, "sensor.s.blinking").sensors[0].blinking.contrast == 0


def test_an_undeclared_number_is_free_whatever_its_name():
    class Gauge(jm.PositionSensor):
        scale: float = -1.0

    model, _ = jm.scenarios.linear(sensors=1)
    model = model.replace(sensors=[Gauge(**vars(model.sensors[0]))])
    free = Unconstrained.of(model, choose_places(model, ["sensor.*.scale"], []), period=1.0)
    assert [free.model(np.array([step])).sensors[0].scale for step in (0.0, 4.0)] == [-1, 1]
