import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxmember as jm

matplotlib.use("Agg")
# Tests compile far more than they compute, and unoptimised code compiles four times sooner. The second flag is
# not in every release. test_cpu.py and the notebooks, which CI also runs, are compiled as users' programs are.
if not os.environ.get("JAXMEMBER_TEST_OPTIMISED"):
    old_emitters = " --xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith("0.10.")
    os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{old_emitters}")
# Tracing makes millions of lasting objects, which the collector would visit again and again.
gc.set_threshold(100_000)
os.environ["JAXMEMBER_CACHE"] = "off"
jm.configure_cpu(devices=2)


@pytest.fixture(autouse=True, scope="module")
def room_for_more_programs():
    """Each compiled kernel holds memory maps. Linux gives a process 65,530, and XLA crashes when it gets no more."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    """Double precision, for comparisons with exact references. Users run float32, and so do most tests."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True)
def rough_guesses(request, monkeypatch):
    """`guess_model` compiles three filters to try its numbers on. Most tests ask only what it read from a log."""
    if not request.node.get_closest_marker("selects_parts"):
        monkeypatch.setattr("jaxmember.tuning.guessing.guess._tried_on_the_log", lambda model, scans, period: model)
