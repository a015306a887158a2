"""The notebooks' first cell, and the tool that stores them. CI runs the notebooks themselves."""

import base64
import importlib.machinery
import importlib.util
import io
import os
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

FOLDER = Path(__file__).parent.parent / "notebooks"


@pytest.fixture
def refresh():
    pytest.importorskip("nbclient")
    return runpy.run_path(str(FOLDER / "refresh.py"))


@pytest.fixture
def in_colab(tmp_path, monkeypatch):
    """Only what lies in the working folder can be found as jaxmember, and pip stops the cell with its command."""
    find_spec = importlib.util.find_spec

    def find(name):
        return (
            importlib.machinery.PathFinder.find_spec(name, [str(tmp_path)]) if name == "jaxmember" else find_spec(name)
        )

    monkeypatch.setattr(importlib.util, "find_spec", find)
    monkeypatch.setattr(subprocess, "run", lambda command, check: sys.exit(" ".join(command)))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_clone_in_the_working_folder_is_installed_beside_the_present_jax(in_colab):
    (in_colab / "jaxmember").mkdir()
    (in_colab / "jaxmember" / "pyproject.toml").touch()
    with pytest.raises(SystemExit, match=rf"pip install --quiet \./jaxmember jax=={jax.__version__} jaxlib=="):
        runpy.run_path(str(FOLDER / "first_cell.py"))


def test_the_wheel_that_was_uploaded_last_is_installed(in_colab):
    names = ["jaxmember-0.2.0-py3-none-any.whl", "jaxmember-0.1.0-py3-none-any.whl", "other-1.0-py3-none-any.whl"]
    for time, name in enumerate(names):
        (in_colab / name).touch()
        os.utime(in_colab / name, (time, time))
    with pytest.raises(SystemExit, match=rf"--quiet \./{names[1]} jax=="):
        runpy.run_path(str(FOLDER / "first_cell.py"))


def test_with_nothing_to_install_the_cell_says_what_to_do(in_colab):
    with pytest.raises(RuntimeError, match="Upload its wheel, clone it into this folder or set SOURCE"):
        runpy.run_path(str(FOLDER / "first_cell.py"))


def test_the_address_makes_the_link_and_the_install_command(refresh, in_colab):
    notebook = refresh["nbformat"].read(FOLDER / "1-first-tracks.ipynb", 4)
    for _ in range(2):
        refresh["set_shared_parts"](notebook, "a.ipynb", "https://github.com/owner/name")
    link = "https://colab.research.google.com/github/owner/name/blob/main/notebooks/a.ipynb"
    assert notebook.cells[1].source.count(link) == 1
    with pytest.raises(SystemExit, match=r"--quiet git\+https://github.com/owner/name "):
        exec(notebook.cells[0].source, {})
    refresh["set_shared_parts"](notebook, "a.ipynb", "")
    assert "colab" not in notebook.cells[1].source


def test_paths_and_large_outputs_are_refused(refresh):
    make = refresh["nbformat"].v4

    def faults(text):
        cell = make.new_code_cell(outputs=[make.new_output("stream", text=text)])
        return " ".join(refresh["faults_of"](make.new_notebook(cells=[cell])))

    assert not faults("OSPA 5.0")
    assert "shows the path" in faults(str(Path.home() / "log.csv"))
    assert "must stay under" in faults("x" * 500_000)


def test_a_stored_picture_keeps_the_colour_of_its_grid(refresh):
    pixels, png = np.random.default_rng(0).integers(256, size=(60, 60, 3), dtype=np.uint8), io.BytesIO()
    pixels[::10] = 231
    Image.fromarray(pixels).save(png, "png")
    stored = Image.open(io.BytesIO(base64.b64decode(refresh["with_palette"](base64.b64encode(png.getvalue())))))
    assert stored.mode == "P"
    assert (np.asarray(stored.convert("RGB"))[::10] == 231).all()
    np.testing.assert_allclose(np.asarray(stored.convert("RGB"), int), pixels, atol=50)
