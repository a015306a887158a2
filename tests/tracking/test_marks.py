"""Sizes, names and appearance: against exact references, and on scenes in which positions alone mislead."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import jaxmember as jm
from jaxmember.models.fields import nested
from jaxmember.models.parts.base import Part

SIZES = jm.Sizes(names=("width", "height"), typical=(90, 120))
LOOKS = jm.Appearance(prefix="emb_", length=16, trust=4.0)
EMBEDDING = list(LOOKS.columns)
MARKS = {"sizes": SIZES, "identity": jm.Identity(), "appearance": LOOKS}


def model_with(kind=jm.PositionSensor, **parts):
    region = {"x": (0, 800), "y": (0, 600)}
    sensor = kind(name="eye", region=region, noise_std=2, detection_probability=0.95, clutter_rate=0.1, **parts)
    return jm.Model(
        motion=jm.ConstantVelocity(acceleration_std=8, survival_probability=0.99),
        births=[jm.DetectionBirth(rate=0.05, velocity_std=10, initial_count=2)],
        sensors=[sensor],
    )


def log_of(rows, *kept):
    """From rows of time, x, y and target. Only the `kept` marks are filled, and some of those cells are blank too."""
    random, log = np.random.default_rng(0), pd.DataFrame(rows, columns=["time", "x", "y", "who"])
    log[["x", "y"]] += random.normal(0, 1, (len(log), 2))
    log[["width", "height"]] = np.array([[220, 160], [40, 90], [90, 120]])[log.who] + random.normal(0, 1, (len(log), 2))
    log["identity"] = np.array(["235001234", "235001235", "Nærøy"])[log.who]
    log[EMBEDDING] = random.normal(size=(3, 16))[log.who] + random.normal(0, 0.3, (len(log), 16))
    for field, columns in {"sizes": list(SIZES.names), "identity": ["identity"], "appearance": EMBEDDING}.items():
        log.loc[(log.time % 7 == 3) | (field not in kept), columns] = np.nan
    return log


BOUNCE = [(t, 400 + side * 8.0 * abs(t - 12), 300.0, who) for t in range(25) for who, side in enumerate((-1, 1))]
"""Two targets meet and turn back, which looks just like passing through each other."""


def turned_back(tracks):
    ends = tracks.to_dataframe().groupby("track").x.agg(["first", "last"])
    return len(ends) == 2 and (abs(ends["first"] - ends["last"]) < 20).all()


@pytest.mark.parametrize(
    "run", [jm.track, lambda *given, check: jm.track(*given, "pmbm", check=check), jm.trajectories]
)
@pytest.mark.parametrize("kept", [(), ("sizes",), ("identity",), ("appearance",), tuple(MARKS)])
def test_each_mark_keeps_targets_apart(run, kept):
    model = model_with(**MARKS)
    tracks = run(model, jm.read_detections(log_of(BOUNCE, *kept), model), check=False)
    assert turned_back(tracks) == bool(kept)
    last = tracks.to_dataframe().tail(2).sort_values("x")
    assert last.identity.dropna().tolist() == ["235001234", "235001235"] * ("identity" in kept)
    np.testing.assert_allclose(last.width, [220, 40] if "sizes" in kept else [90, 90], rtol=0.05)


@pytest.mark.parametrize(("kept", "count"), [("identity", 2), ("appearance", 2), ("sizes", 4)])
def test_a_target_that_comes_back_elsewhere_keeps_its_track(kept, count):
    visits = [(0, 0, 100.0), (16, 2, 500.0), (32, 0, 550.0), (48, 2, 50.0)]
    rows = [(start + t, 100.0 + 5 * t, y, who) for start, who, y in visits for t in range(8)]
    model = model_with(**MARKS).replace(motion=jm.ConstantVelocity(acceleration_std=1, survival_probability=0.9))
    log = pd.concat([log_of(rows, kept), pd.DataFrame({"time": [t for t in range(56) if t % 16 >= 8]})])
    table = jm.trajectories(model, jm.read_detections(log.sort_values("time"), model), check=False).to_dataframe()
    assert table.track.nunique() == count
    assert table.time.tolist() == [row[0] for row in rows]
    assert table.track[0] != table.track[8]


def test_a_saved_stream_goes_on_as_the_log_does_despite_wrong_names(tmp_path):
    model, log = model_with(**MARKS), log_of(BOUNCE, "identity")
    log.loc[[0, 40], "identity"] = ["garbled", "235001235"]
    tracker, found = jm.Tracker(model), []
    for time, rows in log.groupby("time"):
        found.append(tracker.update(time, {"eye": rows}))
        if time == 10:
            tracker.save(tmp_path / "saved.zip")
            tracker = jm.Tracker.load(tmp_path / "saved.zip")
    live = jm.Tracks.concatenate(found).to_dataframe()
    whole = jm.track(model, jm.read_detections(log, model), check=False).to_dataframe()
    assert live.identity.tolist() == whole.identity.tolist()
    assert set(live.query("time > 4 and track == 1").identity) == {"235001234"}


def test_sizes_give_the_exact_likelihood_of_a_gaussian_process():
    part = jm.Sizes(names="area", typical=50, spread=0.5, noise=0.1, drift=0.2, jump_probability=1e-12)
    time, area = np.array([0, 1, 1.5, 4, 9]), np.float32([80, 70, 85, 60, 75])
    covariance = 0.25 * np.exp(-np.abs(time[:, None] - time) * 0.2**2 / 0.5) + 0.01 * np.eye(5)
    together, apart = (multivariate_normal(cov=c).logpdf(np.log(area / 50)) for c in (covariance, 0.26 * np.eye(5)))
    memory, total = part.blank(), 0.0
    for dt, one in zip(np.diff(time, prepend=0), area, strict=True):
        memory, log_ratio = part.combined(part.aged(memory, dt), part.noted(one[None]))
        total += log_ratio
    assert total == pytest.approx(together - apart, abs=1e-3)


def test_the_simulator_draws_what_the_parts_say():
    sizes = SIZES.replace(error_growth=1.0, drift=0.0, spread=0.5, jump_probability=1e-9)
    names = jm.Identity(error_probability=0.2)
    model = model_with(sizes=sizes, identity=names, appearance=LOOKS.replace(unrelated_cosine=0.5))
    model = jm.set_path(model, "sensor.eye.clutter_rate", 0.0)
    places = [(t, who, 100.0 + 60 * who, 300.0) for t in range(100) for who in range(10)]
    truth = pd.DataFrame(places, columns=["time", "track", "x", "y"])
    log = jm.detections_table(jm.simulate(model, truth=truth, seed=1).scans, model).dropna(subset="x")
    targets = log.groupby(((log.x - 100) / 60).round())
    assert targets.identity.agg(lambda own: own.value_counts(normalize=True).max()).mean() == pytest.approx(
        0.8, abs=0.05
    )
    growth = np.sqrt(targets.width.median() * targets.height.median() / (90 * 120))
    np.testing.assert_allclose(targets.y.std(), 2 * growth, rtol=0.25)
    guessed = jm.guess_model(log, marks=["width", "height"], appearance="emb_").sensors[0]
    assert guessed.identity is not None
    assert guessed.appearance.unrelated_cosine == pytest.approx(0.5, abs=0.15)
    assert guessed.appearance.trust == pytest.approx(4, abs=1)
    np.testing.assert_allclose(guessed.sizes.noise, 0.05, rtol=0.3)


def test_the_likelihood_asks_for_trust_only_in_a_vector_that_deserves_it():
    model, log = model_with(appearance=LOOKS.replace(trust=1.5)), log_of(BOUNCE, "appearance")
    noise = log.assign(**dict(zip(EMBEDDING, np.random.default_rng(1).normal(size=(16, len(log))), strict=True)))
    slope = jax.jit(jax.grad(lambda model, scans: jm.MSMeMBerBP(capacity=8).run(model, scans)[1].log_likelihood.sum()))
    telling, idle = (slope(model, jm.read_detections(one, model)).sensors[0].appearance.trust for one in (log, noise))
    assert idle < 0 < telling


def test_marks_survive_files_and_arrays(tmp_path):
    model, log = model_with(**MARKS), log_of([(0, 1.0, 2.0, 0), (1, 1.0, 2.0, 2), (3, 1.0, 2.0, 1)], *MARKS)
    jm.save_model(model, tmp_path / "model.toml")
    model = jm.load_model(tmp_path / "model.toml")
    scans = jm.read_detections(log, model)
    jm.write_detections(scans, model, tmp_path / "log.csv")
    assert pd.read_csv(tmp_path / "log.csv").identity.fillna("").tolist() == ["235001234", "Nærøy", ""]
    np.testing.assert_allclose(jm.read_detections(tmp_path / "log.csv", model).measurements, scans.measurements, 1e-6)
    row = log.loc[[0], ["x", "y", "width", "height", "identity", *EMBEDDING]].to_numpy(float)
    np.testing.assert_array_equal(jm.scans_from_arrays(model, [[row]]).measurements[0], scans.measurements[0])


def test_boxes_are_written_with_the_tracks_own_sizes(tmp_path):
    frames = [(frame, who) for frame in range(1, 30) for who in range(2)]
    lines = [f"{f},-1,{100 * who + f},10,{20 + 30 * who + f % 2},50,0.9,-1,-1,-1" for f, who in frames]
    (tmp_path / "det.txt").write_text("\n".join(lines))
    sizes = jm.guess_model(tmp_path / "det.txt", mot=True).sensors[0].sizes
    assert (sizes.names, sizes.error_growth is not None) == (("width", "height"), True)
    tracks = pd.DataFrame({"time": [2, 1], "track": 1, "x": 50.0, "y": 35.0, "width": [30.0, 10.0], "height": 70.0})
    jm.write_mot(tracks, tmp_path / "out.txt", tmp_path / "det.txt")
    written = np.loadtxt(tmp_path / "out.txt", delimiter=",")[:, :6].tolist()
    assert sorted(written) == [[1, 1, 45, 0, 10, 70], [2, 1, 35, 0, 30, 70]]


class Loudness(Part):
    columns = ("loudness",)


class Microphones(jm.PositionSensor):
    loudness: Loudness | None = nested(Loudness)


def test_a_mark_of_ones_own_is_read_and_written():
    model = model_with(Microphones, loudness=Loudness())
    scans = jm.read_detections(pd.DataFrame({"time": [0], "x": 1, "y": 2, "Loudness": -3.5}), model)
    assert jm.detections_table(scans, model).loudness.tolist() == [-3.5]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda log: jm.read_detections(log.assign(width=-1), model_with(sizes=SIZES)), "width is below 0"),
        (lambda log: jm.read_detections(log.drop(columns="emb_3"), model_with(**MARKS)), "no column 'emb_3'"),
        (lambda log: jm.read_detections(log.assign(identity="n" * 30), model_with(**MARKS)), "max_length = 30"),
        (lambda log: jm.Tracker(model_with(sizes=SIZES)).update(0, {"eye": -np.ones((1, 4))}), "at least 0"),
        (lambda log: jm.guess_model(log, marks=["area"]), "no column 'area'"),
        (lambda log: jm.guess_model(log, appearance="feat"), "0 that start with 'feat'"),
        (lambda log: model_with(sizes=jm.Sizes(names="x", typical=1)), "'x' has another meaning"),
        (lambda log: jm.Sizes(names="area", typical=(1, 2)), "one for each of area"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(jm.InputError, match=message):
        attempt(log_of(BOUNCE, *MARKS))


def test_names_that_the_model_ignores_are_pointed_out():
    with pytest.warns(jm.TrackingWarning, match="identity went unused"):
        jm.read_detections(log_of(BOUNCE, "identity"), model_with())
