import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmember as jm
from jaxmember import cache, compilation
from jaxmember.cli import main
from jaxmember.compilation import HostProgram


def command(factor=2, x=(1.0, 2.0)):
    """What a new process would compute, and whether it had to trace."""
    traces = []

    def scaled(factor, x):
        traces.append(factor)
        return {"y": factor * x}

    with cache.keeping_programs():
        return HostProgram(scaled, static=(0,))(factor, np.array(x))["y"].tolist(), bool(traces)


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMEMBER_CACHE", str(tmp_path / "cache"))
    with compilation.configured(jax_compilation_cache_dir=None):
        yield tmp_path / "cache"


@pytest.mark.quick
def test_a_program_is_traced_again_only_if_something_that_it_depends_on_changed(monkeypatch):
    assert command() == ([2, 4], True)
    assert command(x=(3.0, 4.0)) == ([6, 8], False)
    assert command(factor=3) == ([3, 6], True)
    assert command(x=(1.0,)) == ([2], True)
    with compilation.configured(jax_enable_x64=True):
        assert command() == ([2, 4], True)
    monkeypatch.setattr(jax, "__version__", "99")
    assert command() == ([2, 4], True)


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + b"?!" + data[101:]]
)
@pytest.mark.quick
def test_a_damaged_cache_is_mended_without_a_word(root, damage):
    def both():
        with cache.keeping_programs():
            assert jax.jit(lambda x: jnp.cos(x))(0.0) == 1
        return command()

    both()
    for path in (files := list(root.glob("*/*"))):
        path.write_bytes(damage(path.read_bytes()))
    assert {path.name[-5:] for path in files} == {"cache", "ogram"}
    damaged = {path.read_bytes() for path in root.glob("*/jit__lambda*")}
    assert both() == ([2, 4], True)
    assert both() == ([2, 4], False)
    assert not damaged & {path.read_bytes() for path in root.glob("*/jit__lambda*")}


@pytest.mark.quick
def test_a_program_that_calls_a_library_is_lowered_in_every_process(root):
    """Older releases of jax set LAPACK up only then, and crash in a program that was merely loaded."""

    def run(function):
        with cache.keeping_programs():
            return HostProgram(function)(np.diag(np.float32([1, 2, 3, 4])))

    assert float(run(lambda x: jnp.linalg.det(x))) == pytest.approx(24)
    assert not list(root.glob("*/*.program"))
    assert run(lambda x: jax.lax.top_k(x, 1)[0].sum()) == 10
    assert len(list(root.glob("*/*.program"))) == 1


@pytest.mark.parametrize("setting", ["on", "off"])
def test_one_call_keeps_a_python_users_programs(root, monkeypatch, setting):
    monkeypatch.setenv("JAXMEMBER_CACHE", "off" if setting == "off" else str(root))
    with compilation.configured(jax_persistent_cache_min_compile_time_secs=1):
        cache.enable_cache()
        jax.jit(lambda x: jnp.cos(x))(0.0)
    cache.reset_cache()
    assert bool(list(root.glob("*/jit__lambda*"))) == (setting == "on")


@pytest.mark.parametrize("trouble", ["a file in its place", "open to others", "off"])
def test_a_folder_that_cannot_be_used_only_costs_time(root, monkeypatch, trouble):
    if trouble == "a file in its place":
        root.write_text("mine")
    elif trouble == "open to others":
        command()
        next(root.iterdir()).chmod(0o777)
    else:
        monkeypatch.setenv("JAXMEMBER_CACHE", "off")
    assert [command(), command()] == [([2, 4], True)] * 2


def test_a_full_disk_only_costs_time(monkeypatch):
    def refuse(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cache.tempfile, "NamedTemporaryFile", refuse)
    monkeypatch.setattr(cache.Path, "write_bytes", refuse)
    with cache.keeping_programs():
        assert jax.jit(lambda x: jnp.cos(x))(0.0) == 1
    assert [command(), command()] == [([2, 4], True)] * 2


def test_trimming_keeps_the_latest_and_what_is_not_ours(root):
    (ours := root / ("compiled-" + 16 * "a")).mkdir(parents=True)
    for age, path in enumerate([ours / "new", ours / "older", ours / "oldest", root / "notes"]):
        path.write_bytes(bytes(100))
        os.utime(path, (1000 - age, 1000 - age))
    cache.trim(root, 250)
    assert {path.name for path in root.rglob("*") if path.is_file()} == {"new", "older", "notes"}


def test_two_commands_fill_the_users_folder_at_once_and_a_third_only_reads(tmp_path, root, monkeypatch):
    model = jm.scenarios.linear(sensors=1).model
    jm.save_model(model, tmp_path / "model.toml")
    (tmp_path / "log.csv").write_text("time,sensor,x,y\n" + "".join(f"{t},s1,400,400\n" for t in range(5)))
    words = f"track {tmp_path}/log.csv --model {tmp_path}/model.toml --out".split()
    with pytest.raises(SystemExit, match="0"):
        main([*words, str(tmp_path / "plain.csv"), "--no-cache"])
    assert not root.exists()

    own = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    own |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))

    def run(*names):
        started = [subprocess.Popen([sys.executable, "-m", "jaxmember", *words, tmp_path / n], env=own) for n in names]
        assert {process.wait() for process in started} == {0}
        return {path: path.stat().st_ino for path in (tmp_path / "home").rglob("*.program")}

    kept = run("a.csv", "b.csv")
    assert kept
    assert run("c.csv") == kept
    assert len({(tmp_path / f"{name}.csv").read_text() for name in ("plain", "a", "b", "c")}) == 1


def test_a_program_that_jax_had_cached_is_kept_whole(tmp_path):
    script = """if True:
        import contextlib, sys, jax.numpy as jnp, numpy as np
        from jaxmember.cache import keeping_programs
        from jaxmember.compilation import HostProgram
        def doubled(x): return 2 * jnp.pad(jnp.cos(x)[1:], 2)
        with keeping_programs() if sys.argv[1] == "command" else contextlib.nullcontext():
            print(float(HostProgram(doubled)(np.zeros(50, np.float32)).sum()))
    """
    of_jax = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for how in ("python", "command", "command"):
        assert float(subprocess.check_output([sys.executable, "-c", script, how], env=os.environ | of_jax)) == 98
