import jax
import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

RECEIVERS = np.array([[0.0, 0, 6], [100, 0, 2], [100, 100, 8], [0, 100, 3]])
PLANE, NOISE, LIGHT = 1.0, 0.3, 299_792_458.0
START = np.array([[20.0, 30], [75, 20], [60, 80], [30, 65], [50, 45]])
VELOCITY = np.array([[0.6, 0.2], [-0.3, 0.6], [0.3, -0.5], [0.2, 0.4], [-0.5, -0.4]])


def sensor(kind, index, plane=PLANE):
    usual = {"name": f"r{index}", "position": RECEIVERS[index], "plane": plane}
    usual |= {"detection_probability": 0.9, "clutter_rate": 2.0}
    if kind == "range":
        return jm.RangeSensor(region={kind: (0, 150)}, noise_std=NOISE, **usual)
    region, reference = {kind: (-100 / LIGHT, 100 / LIGHT)}, RECEIVERS[index - 1]
    return jm.TimeDifferenceSensor(
        region=region, noise_std=NOISE / LIGHT, reference=reference, wave_speed=LIGHT, **usual
    )


def field(kind):
    motion = jm.ConstantVelocity(acceleration_std=0.05, survival_probability=0.99)
    birth = jm.DetectionBirth(rate=0.02, velocity_std=0.5, initial_count=5)
    return jm.Model(motion=motion, sensors=[sensor(kind, index) for index in range(4)], births=[birth])


def measured(kind, index, points):
    own, other = (np.linalg.norm(points - RECEIVERS[one], axis=1) for one in (index, index - 1))
    return own if kind == "range" else (own - other) / LIGHT


def heard(kind, seed=0):
    random, rows = np.random.default_rng(seed), []
    for time in range(40):
        for index, one in enumerate(field(kind).sensors):
            z = measured(kind, index, np.column_stack([START + time * VELOCITY, np.full(5, PLANE)]))
            z = (z + one.noise_std * random.normal(size=5))[random.random(5) < 0.9]
            rows += [(time, one.name, value) for value in [*z, *random.uniform(*one.region[kind], random.poisson(2))]]
    return pd.DataFrame(rows, columns=["time", "sensor", kind])


def errors(tracks):
    table = tracks.to_dataframe()
    truth = START + table.time.to_numpy()[:, None, None] * VELOCITY
    return table.assign(error=np.linalg.norm(truth - table[["x", "y"]].to_numpy()[:, None], axis=-1).min(1))


@pytest.mark.parametrize("kind", ["range", "time_difference"])
@pytest.mark.parametrize("space", [2, 3])
def test_a_locus_gives_its_detection_and_has_its_size(kind, space):
    one = sensor(kind, 1, PLANE if space == 2 else None)
    pose = one.raised(jm.Pose(RECEIVERS[1, :space], 0.7, np.zeros(space)), RECEIVERS[1, 2])
    z, along = measured(kind, 1, np.array([[70.0, 30, PLANE]])), np.array([0.3, 0.6])[: space - 1]

    @jax.jit
    def describe(one):
        def place(along):
            return one.on_locus(z, pose, along, 200.0)

        return place(along), jax.jacfwd(place)(along), one.locus_size(place(along), pose, 200.0)

    point, slopes, size = map(np.asarray, describe(one))
    np.testing.assert_allclose(measured(kind, 1, np.append(point, PLANE)[None, :3]), z, rtol=1e-4)
    np.testing.assert_allclose(size, np.linalg.det(slopes.T @ slopes) ** 0.5, rtol=0.01)


def test_doppler_above_a_plane_is_along_the_slant():
    one = sensor("range", 0).replace(region={"range": (0, 9), "doppler": (-5, 5)}, noise_std=(1, 1))
    pose = one.raised(jm.Pose(np.zeros(2), 0.0, np.zeros(2)), 5.0)
    np.testing.assert_allclose(one.measure(np.array([3.0, 0, 2, 1]), pose), [5, 1.2], rtol=1e-6)


@pytest.mark.parametrize("kind", ["range", "time_difference"])
def test_five_targets_in_clutter_leave_no_lasting_ghost(kind, tmp_path):
    jm.save_model(field(kind), tmp_path / "model.toml")
    model = jm.load_model(tmp_path / "model.toml")
    table = errors(jm.track(model, jm.read_detections(heard(kind), model)))
    late = table[table.time >= 10]
    assert late.track.nunique() == 5
    assert len(late) == 150
    assert late.error.max() < 1.5


@pytest.mark.parametrize("name", ["pmbm", "ms-member", "ms-cphd", "ms-tcphd", "ic-cbmember"])
def test_the_other_filters_make_room_for_a_locus(name):
    model = field("range")
    scans, tracker = jm.read_detections(heard("range")[:30], model), jm.make_filter(model, name, "gaussian")
    info = jax.eval_shape(tracker.run, model, scans.replace(source=None))[1]
    assert info.log_likelihood.shape == (len(scans),)


def test_time_differences_are_recognised():
    log = heard("time_difference")
    log = log.assign(time_difference=1e9 * log.time_difference).rename(
        columns={"time_difference": "time_difference (ns)"}
    )
    given = {"positions": {f"r{index}": RECEIVERS[index] for index in range(4)}, "plane": PLANE}
    with pytest.raises(jm.InputError, match="--reference"):
        jm.guess_model(log, **given)
    model = jm.guess_model(log, reference={f"r{i}": RECEIVERS[i - 1] for i in range(4)}, wave_speed=LIGHT, **given)
    assert model.motion.dimensions == 2
    assert all(NOISE / 3 < one.noise_std * one.wave_speed < 3 * NOISE for one in model.sensors)
    assert 0.1 < model.detection_birth.velocity_std < 2


def test_a_height_needs_a_plane_or_three_dimensions():
    with pytest.raises(jm.InputError, match="plane = Z"):
        field("range").replace(sensors=[sensor("range", 0, plane=None)])
    with pytest.raises(jm.InputError, match="--plane does not apply"):
        jm.guess_model(pd.DataFrame({"time": [0, 1, 2], "x": 0, "y": 0}), plane=1)
