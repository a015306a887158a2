"""All fits here have one shape, so that each objective is compiled once. The logs are drawn by NumPy alone."""

from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.cli import main
from jaxmember.models.editing import set_path
from jaxmember.models.paths import places
from jaxmember.tuning.choosing.parts import belongs_to, without_parts
from jaxmember.tuning.fitting.birth_sites import _clusters
from jaxmember.tuning.fitting.descent import Descent
from jaxmember.tuning.fitting.floors import Floors
from jaxmember.tuning.fitting.objective import Objective, Terms, _opening_share
from jaxmember.tuning.fitting.selection import choose_places
from jaxmember.tuning.fitting.unconstrained import Unconstrained
from jaxmember.tuning.guessing.guards import steadied

EAST = 500_000.0
"""Far enough from the origin that float32 alone would spoil the fit."""
SENSORS = {"a": (0.9, 1.0, 2.0), "b": (0.6, 2.0, 4.0)}
WINDOW = 60

pytestmark = pytest.mark.filterwarnings("ignore:The logs do not determine")


def true_model():
    sensors = [
        jm.PositionSensor(
            name=name,
            detection_probability=probability,
            clutter_rate=rate,
            noise_std=(noise, noise),
            region={"x": (EAST - 500, EAST + 500), "y": (-500, 500)},
        )
        for name, (probability, rate, noise) in SENSORS.items()
    ]
    births = [jm.GaussianBirth(existence=0.03, mean=[EAST, 0, 0, 0], std=[5, 5, 3, 3])]
    motion = jm.ConstantVelocity(acceleration_std=0.05, survival_probability=0.99)
    return jm.Model(motion=motion, sensors=sensors, births=births, filter_settings={"capacity": 15})


def bad_start():
    model = set_path(true_model(), "sensor.*.clutter_rate", 10)
    return set_path(set_path(model, "sensor.*.noise_std", 12), "sensor.*.detection_probability", 0.3)


def draw(seed, length, bias=0.0):
    """Three targets leave the birth site, ten seconds apart."""
    rng = np.random.default_rng(seed)
    velocities = np.array([[3.0, 0], [-2, 2], [-1, -3]])
    truth = [(t, n, *(v * (t - 10 * n))) for t in range(length) for n, v in enumerate(velocities) if t >= 10 * n]
    truth = pd.DataFrame(truth, columns=["time", "track", "x", "y"])
    rows = []
    for time, targets in truth.groupby("time"):
        for name, (probability, rate, noise) in SENSORS.items():
            seen = targets[["x", "y"]].to_numpy()[rng.random(len(targets)) < probability]
            seen = seen + rng.normal(0, noise, seen.shape) + [bias * (name == "b"), 0]
            points = [*seen, *rng.uniform(-500, 500, (rng.poisson(rate), 2))] or [(np.nan, np.nan)]
            rows += [(time, name, x + EAST, y) for x, y in points]
    table = pd.DataFrame(rows, columns=["time", "sensor", "x", "y"])
    return jm.read_detections(table, true_model()).padded_to(16), truth.assign(x=truth["x"] + EAST)


@pytest.fixture(scope="module")
def logs():
    return [draw(seed, length)[0] for seed, length in enumerate([130, 100, 40])]


@pytest.fixture(scope="module")
def fit(logs):
    return jm.tune(bad_start(), logs, window=WINDOW)


def test_a_bad_start_reaches_the_true_numbers_and_leaves_the_rest(fit):
    assert fit.outcome == "converged"
    for sensor, (probability, rate, noise) in zip(fit.model.sensors, SENSORS.values(), strict=True):
        found = [sensor.detection_probability, sensor.clutter_rate, *sensor.noise_std]
        assert found == pytest.approx([probability, rate, noise, noise], rel=0.15)
    assert fit.model.motion.survival_probability == 0.99
    assert fit.model.births[0].mean.tolist() == [EAST, 0, 0, 0]


def test_standard_errors_are_those_of_counting(fit):
    scans, chances = 270, 3 * 270 - 3 * 30
    errors = fit.parameters["standard_error"]
    assert errors["sensor.b.clutter_rate"] == pytest.approx(np.sqrt(2 / scans), rel=0.2)
    assert errors["sensor.b.detection_probability"] == pytest.approx(np.sqrt(0.6 * 0.4 / chances), rel=0.2)
    assert errors["sensor.b.noise_std.x"] == pytest.approx(4 / np.sqrt(2 * 0.6 * chances), rel=0.3)


def test_long_logs_are_fitted_on_their_opening_and_finished_on_the_whole(fit, logs, monkeypatch):
    monkeypatch.setattr("jaxmember.tuning.fitting.objective._OPENING", 120)
    monkeypatch.setattr("jaxmember.tuning.fitting.objective._WINDOWS", 24)  # so that a window keeps its length
    with mock.patch.object(Objective, "gradient", autospec=True, side_effect=Objective.gradient) as gradient:
        long = jm.tune(bad_start(), logs, window=WINDOW)
    scans = [call.args[0].training_scans for call in gradient.call_args_list]
    assert long.outcome == "converged"
    assert 0 < scans.count(270) < len(scans) / 2
    errors = fit.parameters["standard_error"].filter(like="sensor")
    assert ((long.parameters["after"] - fit.parameters["after"])[errors.index].abs() < errors).all()
    assert long.parameters["standard_error"][errors.index].tolist() == pytest.approx(errors.tolist(), rel=0.4)


def test_an_opening_that_lacks_a_sensor_does_not_stand_for_the_logs(logs, monkeypatch):
    monkeypatch.setattr("jaxmember.tuning.fitting.objective._OPENING", 26)
    late = logs[0].replace(looked=logs[0].looked & ((np.arange(130) > 60)[:, None] | [True, False]))
    assert [_opening_share([log]) for log in (logs[0], late)] == [0.2, 1.0]


def test_a_short_log_is_not_said_to_have_converged(logs):
    with pytest.warns(jm.TrackingWarning, match="too short to determine"):
        short = jm.tune(true_model(), logs[0][:10])
    assert short.outcome == "not determined"


def test_no_switch_is_fitted_quicker_than_the_scans():
    rest = jm.Mode(name="rest", motion=jm.AtRest(drift_std=0.1), entry_rate=0.2, exit_rate=50.0)
    lasting = true_model().sensors[0].replace(persistent_error=jm.PersistentError(std=(2.0, 2.0), duration=1.0))
    model = true_model().replace(motion=true_model().motion.replace(modes=[rest]), sensors=[lasting])
    free = Unconstrained.of(model, choose_places(model, ["default"], []), 0.05)
    high, low = (free.model(Floors.of(free, 0.05).nearest_allowed(np.full(len(free), far))) for far in (9.0, -9.0))
    assert [high.motion.modes[0].entry_rate, high.motion.modes[0].exit_rate] == pytest.approx([20, 50])
    assert low.sensors[0].persistent_error.duration == pytest.approx(0.05)
    assert high.sensors[0].clutter_rate > 1000


def test_windows_add_up_to_the_likelihood_of_whole_logs(fit, logs):
    whole = jm.track(fit.model, logs[0]).log_likelihood
    cut = jm.tune(fit.model, logs[0], fit="birth.1.existence", window=WINDOW, validation=0.3, learning_rate=1e-9)
    assert cut.history.iloc[0].tolist() == pytest.approx([-whole[:91].mean(), -whole[91:].mean()], rel=1e-5)


def test_an_accelerators_lanes_give_the_loss_and_gradient_of_threads(monkeypatch, logs):
    def found():
        models = [true_model(), bad_start()]
        objective = Objective(models[0], jm.make_filter(models[0]), logs, None, Terms(100.0, 1.0, 0.02), WINDOW, 0.0)
        evaluations = list(objective.evaluate_all(models))
        gradient = jax.tree.leaves(objective.gradient(models[0], evaluations[0]))
        return [one.training for one in evaluations], np.column_stack([x.reshape(len(x), -1) for x in gradient])

    losses, shares = found()
    monkeypatch.setattr("jaxmember.tuning.fitting.objective.lanes_for", lambda wanted, size: 5)
    in_lanes = found()
    assert in_lanes[0] == pytest.approx(losses, rel=1e-5)
    np.testing.assert_allclose(in_lanes[1], shares, rtol=0.01, atol=0.01)


def test_a_supporting_sensor_is_left_out_and_kept_as_it_is(logs):
    camera = true_model().sensors[1].replace(name="camera", supporting=True, noise_std=30.0)
    whole = true_model().replace(sensors=[*true_model().sensors, camera])
    log = logs[0].replace(
        sensor_names=None, **{k: getattr(logs[0], k)[:, [0, 1, 1]] for k in ("measurements", "mask", "looked")}
    )
    alone, beside = (jm.tune(*both, window=WINDOW) for both in [(true_model(), logs[0]), (whole, log)])
    pd.testing.assert_frame_equal(beside.parameters, alone.parameters)
    assert beside.model.sensors[2].noise_std.tolist() == [30, 30]


def test_a_bias_and_a_birth_site_are_found_on_request():
    start = set_path(true_model(), "birth.1.mean.x", EAST + 6)
    logs = [draw(seed, WINDOW, bias=5.0)[0] for seed in range(3)]
    model = jm.tune(start, logs, fit=["sensor.b.bias", "birth.1.mean.x"]).model
    assert model.sensors[1].bias == pytest.approx([5, 0], abs=0.8)
    assert model.births[0].mean[0] == pytest.approx(EAST, abs=2.5)


def test_a_birth_site_is_found_from_afar():
    model = true_model()
    start = model.replace(births=[model.births[0].replace(mean=[EAST + 400, 300, 0, 0], std=[100, 100, 3, 3])])
    logs = [draw(seed, WINDOW)[0] for seed in range(3)]
    site = jm.tune(start, logs, fit=["birth.1.mean", "birth.1.std"]).model.births[0]
    assert site.mean[:2] == pytest.approx([EAST, 0], abs=3)
    assert site.std[:2].max() < 5


def test_a_part_is_kept_and_learnt_only_where_it_earns_its_place():
    actual = true_model().replace(births=[true_model().births[0].replace(existence=0.05)])
    wild = actual.sensors[0].replace(outliers=jm.Outliers(probability=0.2, scale=6.0))
    scans = jm.simulate(actual.replace(sensors=[wild, actual.sensors[1]]), duration=130, seed=0).scans
    fit = jm.tune(actual, scans, fit="sensor.*.outliers")
    assert fit.parts["kept"].to_dict() == {"sensor.a.outliers": True, "sensor.b.outliers": False}
    kept, dropped = (sensor.outliers for sensor in fit.model.sensors)
    assert [kept.probability, kept.scale] == pytest.approx([0.2, 6], rel=0.3)
    assert dropped is None
    assert "dropped sensor.b.outliers" in repr(fit)


def test_effort_bounds_the_search_and_by_default_only_for_a_guessed_model(logs, fit, monkeypatch):
    monkeypatch.setattr("jaxmember.tuning.fitting.effort._UNIT", 1.0)
    guessed = bad_start().replace(guessed=["sensor.a.clutter_rate"])
    cut = jm.tune(guessed, logs, window=WINDOW)
    assert (cut.outcome, cut.history.index[-1]) == ("out of effort", 4)
    assert cut.history["training"].min() == pytest.approx(fit.history["training"][:5].min())
    assert "Raise effort" in repr(cut)
    assert jm.tune(guessed, logs, window=WINDOW, effort=np.inf).outcome == "converged"
    assert jm.tune(true_model(), logs[2], window=WINDOW, fit="sensor.a.clutter_rate").outcome == "converged"
    with pytest.raises(jm.InputError, match="effort"):
        jm.tune(guessed, logs, effort=0)


def test_a_search_with_little_effort_sheds_the_slots_that_it_does_not_need(logs):
    model = true_model()
    free = Unconstrained.of(model, choose_places(model, ["default"], []), 1.0)
    objective = Objective(model, jm.MSMeMBerBP(capacity=63), logs, None, Terms(100.0, 1.0, 0.02), WINDOW, 0.0)
    roomy, idle = objective.evaluate(model).training, mock.Mock(map=map)
    descent = Descent(objective, free, 0.3, None, 3.0, 500, True, idle, idle, max_effort=1e-9)
    assert objective.filter.capacity == 7
    assert descent.here.loss == pytest.approx(roomy, abs=0.5)


def test_a_guessed_persistent_error_cannot_come_to_last_for_ever():
    model = true_model()
    lasting = model.sensors[0].replace(persistent_error=jm.PersistentError(std=(2.0, 2.0), duration=10.0))
    for guessed, longest in [(["birth.1.existence"], 40), ([], 10 * np.exp(5))]:
        start = model.replace(sensors=[lasting], guessed=guessed)
        free = Unconstrained.of(start, choose_places(start, ["default"], []), 1.0)
        reached = free.model(Floors.of(free).nearest_allowed(np.full(len(free), 5.0)))
        assert reached.sensors[0].persistent_error.duration == pytest.approx(longest)


def test_sensors_with_a_margin_keep_still_targets_still_and_none_is_much_finer_than_its_like():
    def moving(name, noise):
        error = jm.PersistentError(std=(3 * noise, 3), duration=10.0)
        return true_model().sensors[0].replace(name=name, noise_std=(noise, 1), persistent_error=error, error_margin=2)

    rest = jm.Mode(name="rest", motion=jm.AtRest(drift_std=0.1), entry_rate=0.2, exit_rate=0.05)
    plain = true_model().replace(motion=true_model().motion.replace(modes=[rest]))
    model = steadied(plain.replace(sensors=[moving("c", 0.1), moving("d", 2), moving("e", 5), *plain.sensors]), 0.25)
    assert [sensor.noise_std[0] for sensor in model.sensors] == [2, 2, 5, 2, 4]
    assert model.sensors[0].persistent_error.std.tolist() == [6, 3]
    assert [model.motion.modes[0].entry_rate, model.motion.modes[0].exit_rate] == pytest.approx([0.004, 0.001])
    assert steadied(plain, 0.25) is plain


def test_a_random_walk_is_dropped_with_those_of_the_moving_modes():
    walking = jm.ConstantVelocity(acceleration_std=1.0, drift_std=2.0)
    rates = {"entry_rate": 0.1, "exit_rate": 0.1}
    modes = [jm.Mode(name="fast", motion=walking, **rates)]
    modes += [jm.Mode(name="rest", motion=jm.AtRest(drift_std=3), **rates)]
    model = true_model().replace(motion=walking.replace(survival_probability=0.9, modes=modes))
    own = [place.path for place in places(model) if belongs_to(model, "motion.drift_std", place)]
    assert sorted(own) == ["motion.drift_std", "motion.modes.fast.drift_std"]
    assert [motion.drift_std for motion in without_parts(model, ["motion.drift_std"]).motions] == [None, None, 3]


def test_a_map_can_be_all_that_is_fitted(logs):
    fit = jm.tune(true_model(), logs[2], fit="sensor.a.clutter_map")
    assert fit.outcome == "converged"
    assert fit.parameters["standard_error"].isna().all()


def test_a_number_that_the_logs_cannot_tell_is_named(logs):
    with pytest.warns(jm.TrackingWarning, match=r"do not determine sensor\.a\.heading\. "):
        jm.tune(true_model(), logs[0], fit=["sensor.a.heading", "sensor.a.clutter_rate"], window=WINDOW)


def test_validation_keeps_the_model_that_suits_the_scans_held_out():
    logs = [draw(0, WINDOW, bias=12.0)[0], draw(1, WINDOW, bias=3.0)[0]]
    fit = jm.tune(true_model(), logs, fit="sensor.b.bias.x", validation=0.5, learning_rate=0.1)
    assert fit.model.sensors[1].bias[0] == pytest.approx(3, abs=1.2)


def test_truth_leads_from_no_tracks_to_good_ones():
    scans, truth = draw(0, WINDOW)
    start = set_path(set_path(bad_start(), "birth.1.existence", 1e-6), "sensor.*.clutter_rate", 1000)
    with pytest.warns(jm.TrackingWarning):
        assert not len(jm.track(start, scans))
    tuned = jm.tune(start, scans, truth, cutoff=20).model
    scans, truth = draw(1, WINDOW)
    ours, ideal = (jm.score(jm.track(m, scans), truth, "gospa", cutoff=20).gospa for m in (tuned, true_model()))
    assert ours < 1.15 * ideal


def spoil_gradient(monkeypatch, call, spoil):
    gradient, calls = Objective.gradient, iter(range(10**6))
    monkeypatch.setattr(
        Objective, "gradient", lambda *args: (spoil if next(calls) == call else lambda g: g)(gradient(*args))
    )


def test_the_search_recovers_from_a_step_that_is_not_finite(monkeypatch, logs):
    spoil_gradient(monkeypatch, 2, lambda gradient: jax.tree.map(lambda leaf: leaf * np.nan, gradient))
    start = set_path(true_model(), "sensor.b.clutter_rate", 10)
    with pytest.warns(jm.TrackingWarning, match="1 of .* not finite"):
        model = jm.tune(start, logs, fit="sensor.b.clutter_rate", window=WINDOW).model
    assert model.sensors[1].clutter_rate == pytest.approx(2, rel=0.15)


def test_ctrl_c_writes_the_best_model_so_far(monkeypatch, tmp_path, capsys, logs):
    def interrupt(_):
        raise KeyboardInterrupt

    spoil_gradient(monkeypatch, 8, interrupt)
    monkeypatch.chdir(tmp_path)
    jm.save_model(bad_start(), "start.toml")
    jm.write_detections(logs[0], bad_start(), "log.csv")
    with pytest.raises(SystemExit, match="130"):
        main(["tune", "log.csv", "--model", "start.toml", "--out", "best.toml", "--window", "60", "--plot", "fit.png"])
    assert jm.load_model("best.toml").sensors[0].clutter_rate < 4
    assert "sensor.a.clutter_rate" in capsys.readouterr().out
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fit": "sensor.a.cluter_rate"}, "Did you mean 'sensor.a.clutter_rate'"),
        ({"fit": "sensor.a.region"}, "cannot be fitted"),
        ({"fit": "birth", "freeze": "birth.*"}, "Nothing is left"),
        ({"truth": [pd.DataFrame()]}, "one truth for each log"),
        ({"validation": 1}, "validation must be"),
    ],
)
def test_mistakes_are_named(logs, arguments, message):
    with pytest.raises(jm.InputError, match=message):
        jm.tune(true_model(), logs, **arguments)


@pytest.mark.parametrize("truths", [["--truth", "t", "u", "v"], ["--truth", "t", "--truth", "u", "--truth", "v"]])
def test_truth_files_may_share_one_flag(truths, tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["tune", "a", "b", *truths, "--model", "m.toml", "--out", str(tmp_path / "out.toml")])
    assert "2 logs and 3 truth files" in capsys.readouterr().err


def test_a_small_site_is_not_lost_beside_a_large_one_and_strays():
    rng = np.random.default_rng(0)
    points = np.r_[rng.normal([500, -500], 20, (14, 2)), rng.normal([-600, 450], 20, (5, 2)), [[0, 0], [900, 900]]]
    large, small = _clusters(points, 2)
    assert len(large) >= 12
    assert large.max() < 14
    assert small.tolist() == [14, 15, 16, 17, 18]
