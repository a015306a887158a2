"""`init` speaks of lengths in the unit that the log states, and otherwise in none."""

import re

import pytest

import jaxmember as jm
from jaxmember.cli import main

ROWS = "".join(f"{time},{100 + 3 * time},{50 + time % 2}\n" for time in range(1, 20))
BOXES = "".join(f"{frame},-1,{100 + 3 * frame},{50 + frame % 2},20,40,1,-1,-1,-1\n" for frame in range(1, 20))


@pytest.mark.parametrize(
    ("name", "text", "unit"),
    [
        ("log.csv", f"time,x,y\n{ROWS}", None),
        ("log.csv", f"time,x (px),y (px)\n{ROWS}", "px"),
        ("log.csv", f"time,x,y\n(s),(micron),(micron)\n{ROWS}", "μm"),
        ("log.csv", f"time,x_km,y_km\n{ROWS}", "m"),
        ("det.txt", BOXES, "px"),
    ],
    ids=["none", "pixels", "microns", "converted", "boxes"],
)
def test_init_names_only_the_unit_that_the_log_states(tmp_path, monkeypatch, capsys, name, text, unit):
    def guess_by_reading(log, **options):
        model = jm.scenarios.linear(sensors=1).model
        births = [jm.DetectionBirth(rate=1, velocity_std=3, initial_count=1)]
        model = model.replace(births=births, filter_settings={"min_speed": 1})
        jm.read_detections(log, model, mot=options["mot"])
        return model

    monkeypatch.setattr(jm, "guess_model", guess_by_reading)
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit, match="0"):
        main(["init", str(tmp_path / name), "--out", str(tmp_path / "model.toml"), *["--mot"] * (name == "det.txt")])
    said = capsys.readouterr().err
    assert set(re.findall(r"\d (m|px|μm)\b", said)) == {unit} - {None}
    assert "metre" not in said
