import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import jaxmember as jm
from jaxmember.io.rig import Rig
from jaxmember.io.survey import survey

K = np.array([[800.0, 0, 640], [0, 810, 360], [0, 0, 1]])
SIZE = (1280, 720)
CORNERS = {"a": (-6, -5, 3), "b": (6, -5, 3.5), "c": (6, 5, 3), "d": (-6, 5, 2.5)}
LENS = [-0.3, 0.1, 0.002, -0.001, -0.02]
LEVEL = jm.Pose(np.zeros(3), 0.0, np.zeros(3))


def facing_the_middle(position):
    ahead = np.subtract((0, 0, 1), position) / np.linalg.norm(np.subtract((0, 0, 1), position))
    right = np.cross(ahead, (0, 0, 1)) / np.hypot(*ahead[:2])
    rotation = np.array([right, np.cross(ahead, right), ahead])
    return rotation, -rotation @ position


def matrix(name):
    return K @ np.column_stack(facing_the_middle(CORNERS[name]))


def pixels(name, points, lens=(0,) * 5):
    """The formulas of OpenCV's projectPoints."""
    rotation, translation = facing_the_middle(CORNERS[name])
    own, (k1, k2, p1, p2, k3) = points @ rotation.T + translation, lens
    x, y = (own[:, :2] / own[:, 2:]).T
    r = x**2 + y**2
    radial = 1 + k1 * r + k2 * r**2 + k3 * r**3
    x, y = x * radial + 2 * p1 * x * y + p2 * (r + 2 * x**2), y * radial + p1 * (r + 2 * y**2) + 2 * p2 * x * y
    return np.column_stack([K[0, 0] * x + K[0, 2], K[1, 1] * y + K[1, 2]])


def camera(name, **changes):
    usual = {"image_size": SIZE, "noise_std": 1.5, "detection_probability": 0.9, "clutter_rate": 1.0}
    return jm.CameraSensor(name=name, **{"matrix": matrix(name)} | usual | changes)


def room(sensors, dimensions=3):
    motion = jm.ConstantVelocity(acceleration_std=0.1, survival_probability=0.99, dimensions=dimensions)
    birth = jm.DetectionBirth(rate=0.05, velocity_std=0.5, initial_count=3)
    return jm.Model(motion=motion, sensors=sensors, births=[birth])


def walkers(time, heights=(0.6, 1.2, 1.8)):
    return np.column_stack(
        [[[-2, -1], [2, -1.5], [0, 2]] + time * np.array([[0.5, 0.2], [-0.3, 0.4], [0.2, -0.5]]), heights]
    )


def filmed(names, offset=0.0, heights=(0.6, 1.2, 1.8), clutter=1):
    """Each camera places each target wrongly by its own lasting offset."""
    random, rows = np.random.default_rng(0), []
    offsets = {name: offset * random.normal(size=(3, 2)) for name in names}
    for time in np.arange(60) / 10:
        for name in names:
            seen = pixels(name, walkers(time, heights)) + offsets[name] + 1.5 * random.normal(size=(3, 2))
            rows += [(time, name, *z) for z in [*seen[random.random(3) < 0.9], *random.random((clutter, 2)) * SIZE]]
    return pd.DataFrame(rows, columns=["time", "sensor", "u", "v"])


def errors(tracks, heights=(0.6, 1.2, 1.8), axes="xyz"):
    table = tracks.to_dataframe()
    truth = np.array([walkers(time, heights)[:, : len(axes)] for time in table.time])
    return np.linalg.norm(truth - table[list(axes)].to_numpy()[:, None], axis=-1).min(1), table


def test_a_lens_projects_as_in_opencv_and_back():
    rotation, translation = facing_the_middle(CORNERS["a"])
    sensor = camera("a", matrix=None, intrinsics=K, rotation=rotation, translation=translation, distortion=LENS)
    points, pose = np.random.default_rng(0).uniform(-2, 2, (50, 3)), LEVEL._replace(position=sensor.position)
    np.testing.assert_allclose(
        jax.jit(jm.CameraSensor.measure)(sensor, points.T, pose).T, pixels("a", points, LENS), atol=0.01
    )
    distance = np.linalg.norm(points - CORNERS["a"], axis=1)
    located = jax.jit(jm.CameraSensor.locate)(sensor, pixels("a", points, LENS).T, pose, distance)
    np.testing.assert_allclose(located.T, points, atol=1e-3)

    # Straight behind, and 63 degrees aside, where this lens's polynomial folds back into the image.
    hidden = (np.array([[0, 0, -5], [0.5, 0.2, -5], [10, 0, 5]]) - translation) @ rotation
    assert ((pixels("a", hidden, LENS) > 0) & (pixels("a", hidden, LENS) < SIZE)).all()
    assert not sensor.view.contains(jax.jit(jm.CameraSensor.measure)(sensor, hidden.T, pose)).any()


@pytest.mark.parametrize("scale", [1, -0.01])
def test_a_matrix_of_any_scale_is_taken_apart(scale):
    sensor = camera("b", matrix=scale * matrix("b"))
    np.testing.assert_allclose(sensor.intrinsics, K, atol=1e-8)
    np.testing.assert_allclose(sensor.position, CORNERS["b"])
    np.testing.assert_allclose(
        Rotation.from_rotvec(sensor.rotation).as_matrix(), facing_the_middle(CORNERS["b"])[0], atol=1e-9
    )


def test_opencv_files_are_read(tmp_path):
    rotation, translation = facing_the_middle(CORNERS["a"])
    arrays = {"camera_matrix": K, "distortion_coefficients": LENS, "rvec": Rotation.from_matrix(rotation).as_rotvec()}
    arrays = {key: np.atleast_2d(value) for key, value in (arrays | {"tvec": translation}).items()}
    as_yaml, as_xml = "%YAML:1.0\n---\nimage_width: 1280\nimage_height: 720\n", "<image_size>1280 720</image_size>"
    for key, value in arrays.items():
        (rows, cols), data = value.shape, value.ravel().tolist()
        as_yaml += f"{key}: !!opencv-matrix\n   rows: {rows}\n   cols: {cols}\n   dt: d\n   data: {data}\n"
        inside = f"<rows>{rows}</rows><cols>{cols}</cols><dt>d</dt><data>\n{' '.join(map(str, data))}</data>"
        as_xml += f'<{key} type_id="opencv-matrix">{inside}</{key}>'
    (tmp_path / "a.yml").write_text(as_yaml)
    (tmp_path / "other.xml").write_text(f'<?xml version="1.0"?>\n<opencv_storage>{as_xml}</opencv_storage>')
    (tmp_path / "inner.json").write_text(json.dumps({"K_01": K.tolist(), "dist_01": LENS, "size_01": SIZE}))
    (tmp_path / "outer.json").write_text(json.dumps({"01": {"R": rotation.tolist(), "t": translation.tolist()}}))
    files = [tmp_path / "a.yml", ("b", tmp_path / "other.xml"), tmp_path / "inner.json", tmp_path / "outer.json"]
    cameras = jm.read_cameras(files)
    assert [one.name for one in cameras] == ["a", "b", "01"]
    for one in cameras:
        np.testing.assert_allclose([*one.position, *one.distortion, *one.image_size], [*CORNERS["a"], *LENS, *SIZE])


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"a": {"P": [[1, 2, 3, 4], [2, 4, 6, 1], [0, 0, 1, 1]], "size": SIZE}}, "camera 'a': matrix is singular"),
        ({"a": {"P": matrix("a").tolist()}}, "size is missing"),
        ({"a": {"K": K.tolist(), "size": SIZE}}, "place is missing"),
        ({"a": {"K": K.tolist(), "R": K.tolist(), "t": [0, 0, 1], "size": SIZE}}, "orthonormal"),
        ({"a": {"P": [[1, 2], [3]], "size": SIZE}}, "list of numbers"),
        ({"z": {"P": matrix("a").tolist(), "size": SIZE}}, "camera 'a' is missing"),
        ([], "holds no camera"),
    ],
)
def test_a_bad_calibration_is_named(tmp_path, entry, words):
    (tmp_path / "cameras.json").write_text(json.dumps(entry))
    with pytest.raises(jm.InputError, match=words):
        jm.guess_model(filmed("a"), cameras=tmp_path / "cameras.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("start", ["// Hall\n{", "# Hall\n%YAML:1.0\n---\n{"])
def test_a_calibration_may_have_comments_and_any_unicode(tmp_path, start, encoding):
    (tmp_path / "a.txt").write_text(start + json.dumps({"P": matrix("a").tolist(), "size": SIZE})[1:], encoding)
    np.testing.assert_allclose(jm.read_cameras(tmp_path / "a.txt")[0].position, CORNERS["a"])


def test_no_camera_and_no_distortion_is_lost_in_silence(tmp_path):
    files = [tmp_path / "calibration.json", tmp_path / "calibration.yml"]
    for name, file in zip("ab", files, strict=True):
        file.write_text(json.dumps({"P": matrix(name).tolist(), "size": SIZE}))
    with pytest.raises(jm.InputError, match="differ in the matrix of camera 'calibration'"):
        jm.read_cameras(files)
    files[1].write_text(json.dumps({"size": SIZE, "lensDistortion": LENS}))
    with pytest.warns(jm.TrackingWarning, match="'lensDistortion' was not read"):
        assert len(jm.read_cameras(files)) == 1


def test_tracks_start_where_rays_meet_with_no_range_given(tmp_path):
    jm.save_model(room(list(map(camera, CORNERS))), tmp_path / "model.toml")
    model = jm.load_model(tmp_path / "model.toml")
    error, table = errors(jm.track(model, jm.read_detections(filmed(CORNERS), model)))
    assert table.track.nunique() == 3
    assert len(table) >= 175
    assert error.max() < 0.1
    with pytest.raises(jm.InputError, match="No sensor can start tracks"):
        room([camera("a")])


def test_one_camera_tracks_the_feet_of_boxes_on_a_plane(tmp_path):
    feet = filmed("a", heights=[0.5] * 3)
    boxes = feet.assign(left=feet.u - 20, top=feet.v - 90, width=40, height=90).drop(columns=["u", "v"])
    outline, _ = survey(boxes, {}, False, rig=Rig(cameras=[camera("a")], plane=0.5))
    model = room(outline.sensors, dimensions=2)
    scans = jm.read_detections(boxes, model)
    error, table = errors(jm.track(model, scans), axes="xy")
    rows = table.groupby("track").time.transform("size")
    assert table.track[rows >= 58].nunique() == 3
    assert (rows < 58).sum() <= 5  # with one camera, clutter can pass for a target for a scan
    assert np.mean(error[rows >= 58]) < 0.05

    mot = boxes.assign(time=np.round(10 * boxes.time + 1).astype(int), sensor=-1, score=1, a=-1, b=-1, c=-1)
    mot.to_csv(tmp_path / "det.txt", header=False, index=False)
    np.testing.assert_allclose(jm.read_detections(tmp_path / "det.txt", model).measurements, scans.measurements)


def test_the_simulator_puts_no_target_above_the_horizon():
    model = room([camera("a", plane=0.0, clutter_rate=0.0)], dimensions=2)
    model = model.replace(births=[model.births[0].replace(initial_count=40)])
    truth = jm.simulate(model, times=[0, 1], seed=0).truth
    distance = np.hypot(truth.x + 6, truth.y + 5)
    assert len(truth) > 20
    assert distance.max() < 590  # where a ray that misses the plane would be put


@pytest.mark.parametrize("as_angles", [False, True])
def test_noise_is_guessed_from_how_sensors_disagree(as_angles):
    log, given, unit = filmed(CORNERS, offset=12.0), {"cameras": list(map(camera, CORNERS))}, 1.0
    if as_angles:
        rays = np.array([np.linalg.solve(matrix(n)[:, :3], [u, v, 1]) for n, u, v in log[["sensor", "u", "v"]].values])
        angles = {
            "bearing": np.arctan2(rays[:, 1], rays[:, 0]),
            "elevation": np.arctan2(rays[:, 2], np.hypot(*rays.T[:2])),
        }
        log, given, unit = log[["time", "sensor"]].assign(**angles), {"positions": CORNERS}, 1 / 800
    model = jm.guess_model(log, **given)
    assert 6 < np.median([sensor.noise_std for sensor in model.sensors]) / unit < 24
    near, far = model.detection_birth.range
    assert 1 < near < 5
    assert 10 < far < 30


def test_a_camera_that_is_one_degree_off_is_turned_back():
    right = room(list(map(camera, CORNERS)))
    true = Rotation.from_rotvec(right.sensors[0].rotation)
    off = Rotation.from_rotvec(np.radians([0.6, 0.8, 0])) * true
    model = right.replace(
        sensors=[right.sensors[0].replace(rotation=off.as_rotvec(), noise_std=10), *right.sensors[1:]]
    )
    tuned = jm.tune(
        model, jm.read_detections(filmed(CORNERS), model), fit=["sensor.a.rotation", "sensor.a.noise_std"]
    ).model
    left = np.degrees((Rotation.from_rotvec(tuned.sensors[0].rotation) * true.inv()).magnitude())
    assert left < 0.1
