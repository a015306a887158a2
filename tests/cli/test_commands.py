import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import jaxmember as jm
from jaxmember.cli import main


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with pytest.raises(SystemExit, match="0"):
        main(["demo", "--out", str(folder)])
    return folder


@pytest.fixture
def run(demo_folder, monkeypatch, capsys):
    monkeypatch.chdir(demo_folder)
    monkeypatch.setattr("jaxmember.progress._FIRST_PAUSE", 3600)  # no line may depend on the machine's speed

    def run(command):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_demo_follows_each_boat_with_one_track_for_most_of_its_way(run):
    pairs = pd.read_csv("truth.csv").merge(pd.read_csv("tracks.csv"), on="time", suffixes=("", "_found"))
    near = pairs[np.hypot(pairs["x"] - pairs["x_found"], pairs["y"] - pairs["y_found"]) < 30]
    longest = near.groupby(["track", "track_found"]).size().groupby("track").max()
    assert (longest / pairs.groupby("track")["time"].nunique() > 0.75).tolist() == [True] * 6


def test_the_demos_trajectories_are_nearer_the_truth_than_its_tracks(run):
    assert jm.score("trajectories.csv", "truth.csv").ospa < 0.5 * jm.score("tracks.csv", "truth.csv").ospa


def test_score_as_json_equals_the_librarys(run):
    code, out, _ = run("score tracks.csv truth.csv --json")
    assert (code, json.loads(out)) == (0, jm.score("tracks.csv", "truth.csv").to_dict())


@pytest.mark.quick
def test_track_on_the_demos_files_gives_the_demos_tracks(run):
    assert run("track detections.csv --model model.toml --out again.csv --plot again.png")[:2] == (0, "")
    again = pd.read_csv("again.csv")
    assert list(again.columns[:7]) == ["time", "track", "x", "y", "vx", "vy", "existence"]
    pd.testing.assert_frame_equal(again, pd.read_csv("tracks.csv"), atol=0.01)
    assert np.asarray(Image.open("again.png")).std() > 0


def test_simulate_depends_on_the_seed_alone(run, demo_folder):
    for seed, folder in [(3, "a"), (3, "b"), (4, "c")]:
        assert run(f"simulate --model model.toml --truth truth.csv --seed {seed} --out {folder}")[0] == 0
    first, same, other = ((demo_folder / name / "detections.csv").read_text() for name in "abc")
    assert first == same != other


def test_score_prints_the_parts_of_gospa(run, demo_folder):
    (demo_folder / "one.csv").write_text("time,track,x,y\n0,1,3,4\n0,2,100,0\n")
    (demo_folder / "origin.csv").write_text("time,track,x,y\n0,1,0,0\n")
    out = run("score one.csv origin.csv --metric gospa --cutoff 10 --order 2")[1]
    assert "GOSPA 8.660" in out
    assert "localisation 25.000, missed 0.000, false 50.000" in out


@pytest.mark.parametrize("choice", ["", "--kind cardinality", "--kind error"])
def test_plot_draws_each_kind(run, choice):
    assert (
        run(
            f"plot tracks.csv --model model.toml --detections detections.csv --truth truth.csv --out kind.png {choice}"
        )[0]
        == 0
    )
    pixels = np.asarray(Image.open("kind.png").convert("RGB")).astype(int)
    assert (np.ptp(pixels, axis=-1) > 100).sum() > 300  # lines in colour, and not only grey axes


def test_plot_shades_a_map_beneath_the_tracks(run):
    model = jm.load_model("model.toml")
    first, *others = model.sensors
    mapped = first.replace(clutter_map=jm.Grid(over=first.columns[:1], weights=[9, 1]))
    jm.save_model(model.replace(sensors=[mapped, *others]), "mapped.toml")
    white = []
    for choice in ("", f"--map clutter={first.name}"):
        assert run(f"plot tracks.csv --model mapped.toml --out map.png {choice}")[0] == 0
        white.append((np.asarray(Image.open("map.png").convert("L")) == 255).mean())
    assert white[1] < white[0] - 0.1


def test_score_reads_mot_boxes_and_compares_them_by_overlap(run, demo_folder):
    for name, width in ("gt.txt", 40), ("found.txt", 30):
        (demo_folder / name).write_text("".join(f"{frame},1,100,200,{width},90,1,-1,-1,-1\n" for frame in (1, 2, 3)))
    code, out, _ = run("score found.txt gt.txt --metric hota --frame-rate 25 --json")
    assert code == 0
    assert json.loads(out)["hota"] == pytest.approx(15 / 19)  # an overlap of 0.75 meets 15 of the 19 thresholds


def test_a_film_has_a_frame_for_each_moment_and_plays_in_a_notebook(run):
    tracks = jm.read_tracks("tracks.csv")
    film = jm.animate(tracks, truth=jm.read_tracks("truth.csv"), frames=4)
    film.save("run.gif")
    with Image.open("run.gif") as saved:
        assert saved.n_frames == 4
    assert film._repr_html_().count("data:image/png;base64") == 4


def test_a_truth_without_ids_is_drawn_as_points(run):
    truth = pd.read_csv("truth.csv")[["time", "x", "y"]]
    axes = jm.plot_tracks(pd.read_csv("tracks.csv"), truth=truth)
    (drawn,) = (part for part in axes.collections if part.get_label() == "truth")
    np.testing.assert_allclose(drawn.get_offsets(), truth[["x", "y"]])


def test_swapped_tracks_and_truth_are_pointed_out(run):
    with pytest.warns(jm.TrackingWarning, match="swapped"):
        jm.score("truth.csv", "tracks.csv")


def test_names_are_drawn_as_they_are_and_not_as_mathematics(run):
    tracks = pd.DataFrame({"time": [0, 1], "track": r"$\nosuch$", "x": [0, 1], "y": [0, 1]})
    axes = jm.plot_tracks(tracks)
    axes.figure.canvas.draw()
    assert [text.get_text() for text in axes.texts] == [r"\$\nosuch\$"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("track nothing.csv --model model.toml --out new.csv", "nothing.csv"),
        ("track detections.csv --model truth.csv --out new.csv", "truth.csv: this looks like a table"),
        ("track detections.csv --model model.toml --out new.csv --filter ms-membr", "Did you mean 'ms-member'"),
        ("track detections.csv --model model.toml --out new.csv --density partical", "Did you mean 'particle'"),
        ("track detections.csv --model model.toml --out new.csv --plot new.doc", "End its name in"),
        ("track detections.csv --model model.toml --out new/new.csv", "new"),
        ("track detections.csv --model model.toml --out detections.csv", "is also an input"),
        ("score tracks.csv truth.csv --cutoff 0", "cutoff"),
        ("simulate --model model.toml --seed -1 --out new", "seed"),
        ("sweep --model model.toml --runs 2 --vary sensor.radar.clutter_rate --out new", "equals sign"),
        ("sweep --model model.toml --runs 2 --vary sensor.radar.clutter_rate=a,b --out new", "needs numbers"),
        ("plot tracks.csv --kind error --out new.png", "needs --truth"),
        ("plot tracks.csv --map clutter --out new.png", "--map needs --model"),
        ("plot . --kind error --out new.png", "cannot be 'error' for a sweep"),
        ("plot tracks.csv --truth truth.csv --truth-column track=Vessel --out new.png", "no column 'Vessel'"),
        ("simulate --model model.toml --truth model.toml --out new", "(--truth-column NAME=HEADING)"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(run, demo_folder, command, message):
    before = {path: path.stat().st_mtime_ns for path in demo_folder.rglob("*")}
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert message in err
    assert {path: path.stat().st_mtime_ns for path in demo_folder.rglob("*")} == before


@pytest.mark.quick
@pytest.mark.parametrize("arguments", ["--help", "--version", "track --help"])
def test_help_does_not_import_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxmember", *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "jaxmember" in result.stdout
    assert "typer" in result.stderr
    assert "jaxlib" not in result.stderr


def test_importing_everything_changes_no_setting_of_jax():
    script = (
        "import jax, os; before = dict(jax.config.values), dict(os.environ); import jaxmember as jm; "
        "[getattr(jm, name) for name in jm.__all__]; assert before == (dict(jax.config.values), dict(os.environ))"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
