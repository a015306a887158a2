"""An option that changes nothing says so. The work itself is cut short, since only the reading matters here."""

import contextlib
from pathlib import Path

import pytest

import jaxmember as jm
from jaxmember.cli import main

FILES = {
    "log.csv": "time,x,y\n0,1,2\n1,2,3\n",
    "frames.csv": "frame,track,x,y\n0,1,1,2\n1,1,2,3\n",
    "dates.csv": "time,track,x,y\n01/02/2025 10:00:00,1,1,2\n",
    "gt.txt": "1,1,10,20,10,40,1,1,1\n",
}


class Reached(Exception):
    """The point at which a command would start to compute."""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def stop(*arguments, **options):
        raise Reached

    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    model = jm.scenarios.linear(sensors=1).model
    jm.save_model(model, "model.toml")
    monkeypatch.setattr(jm, "guess_model", lambda *log, **options: model)
    for name in ("save_model", "track", "trajectories", "tune", "plot_cardinality", "load_sweep"):
        monkeypatch.setattr(jm, name, stop)

    def warnings_of(command):
        with contextlib.suppress(SystemExit, Reached):
            main(command.split())
        return capsys.readouterr().err

    return warnings_of


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("score log.csv log.csv", "--frame-rate 25|--min-confidence 0.5|--sheet a|--time-zone UTC|--month-first"),
        ("score log.csv log.csv", "--model model.toml"),
        ("score dates.csv dates.csv --day-first", "--time-unit ms"),
        ("score gt.txt gt.txt", "--time-unit ms|--min-confidence 0.5"),
        ("track log.csv --model model.toml --out new.csv --trajectories", "--smooth|--seed 3"),
        ("tune log.csv --model model.toml --out new.toml", "--cutoff 5|--order 2|--truth-column x=a"),
        ("plot log.csv --kind cardinality --out new.png", "--metric gospa|--cutoff 5|--order 2|--model model.toml"),
        ("plot . --out new.png", "--model model.toml|--detections log.csv|--truth log.csv"),
        ("init log.csv --out new.toml", "--compass|--scan-window 2"),
    ],
)
def test_an_option_without_effect_is_named(run, command, flags):
    flags = flags.split("|")
    said = [line.split()[1] for line in run(" ".join([command, *flags])).splitlines() if "has no effect" in line]
    assert sorted(said) == sorted(flag.split()[0] for flag in flags)


@pytest.mark.parametrize(
    "command",
    [
        "score log.csv frames.csv --frame-rate 1 --time-unit s --encoding utf-8 --decimal . --column y=y",
        "score dates.csv dates.csv --month-first --time-zone +2 --skip-bad-rows",
        "score gt.txt gt.txt --mot --frame-rate 25",
    ],
)
def test_an_option_need_apply_to_only_one_table(run, command):
    said = run(command)
    assert "warning" not in said
    assert "error" not in said


def test_a_map_without_a_crs_is_refused_before_the_work(run):
    assert "Give the model a crs" in run("track log.csv --model model.toml --out new.kml")
