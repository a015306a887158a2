import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.tuning.choosing.filter_choice import is_left_open

pytestmark = pytest.mark.filterwarnings("ignore::jaxmember.TrackingWarning")

SENSOR = jm.PositionSensor(
    name="a", region={"x": (-500, 500), "y": (-500, 500)}, noise_std=1.0, detection_probability=0.9, clutter_rate=0.1
)
MODEL = jm.Model(
    motion=jm.ConstantVelocity(acceleration_std=0.3, survival_probability=0.999),
    sensors=[SENSOR],
    births=[jm.DetectionBirth(rate=0.001, velocity_std=1.0, initial_count=4)],
    filter_settings={"capacity": 64},
    guessed=["filter"],
)


def log(spacing):
    """Four targets that weave about their places in a row."""
    rng, time = np.random.default_rng(0), np.arange(96)[:, None]
    x, y = 3 * np.sin(time / 5 + rng.uniform(0, 6, (2, 1, 4))) + rng.normal(size=(2, 96, 4))
    table = pd.DataFrame({"time": time.repeat(4), "x": (x + spacing * np.arange(4)).ravel(), "y": y.ravel()})
    return jm.read_detections(table[rng.random(len(table)) < 0.9], MODEL)


def tuned(model, scans):
    return jm.tune(model, scans, fit="sensor.a.detection_probability", steps=1)


def kind(fit):
    return dict(fit.model.filter_settings).get("kind")


def test_the_mixture_filter_is_chosen_only_while_it_predicts_better(tmp_path):
    close = tuned(MODEL, scans := log(spacing=1))
    assert kind(close) == "pmbm"
    mixture, usual = (jm.track(close.model, scans, f, check=False).log_likelihood.sum() for f in (None, "ms-member-bp"))
    assert close.parts.loc["filter.pmbm", "gain"] == pytest.approx(mixture - usual, abs=0.01)
    assert "kept filter.pmbm" in repr(close)

    jm.save_model(close.model, tmp_path / "model.toml")
    apart = tuned(jm.load_model(tmp_path / "model.toml"), log(spacing=100))
    assert kind(apart) is None
    assert apart.parts.loc["filter.pmbm", "gain"] == pytest.approx(0, abs=1)


def test_the_choice_is_left_open_only_by_its_key_and_not_if_the_user_names_another_filter():
    assert is_left_open(MODEL)
    assert not is_left_open(MODEL.replace(guessed=["birth.1.velocity_std"]))
    assert not is_left_open(MODEL.replace(filter_settings={"kind": "ms-member-bp"}))
