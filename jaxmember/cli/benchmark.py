from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Annotated, Any

import typer

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.errors import InputError, counted

_CHECKED_RUNS = 20
_CPU_RUNS = 1000
"""For each core."""
_TOLERANCE = 0.01
"""Rounding can flip a close association, so two devices agree only so far."""


def benchmark(
    runs: Annotated[
        int | None, typer.Option(metavar="N", min=_CHECKED_RUNS, help="Of the sweep. By default they suit the device.")
    ] = None,
) -> None:
    """Check this machine's device against its CPU, and time a sweep and a gradient.

    It takes about a minute. The exit status is 1 if the results differ.
    """
    import jax
    import numpy as np

    devices, (model, truth) = jax.local_devices(), jm.scenarios.linear()
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("JAX was told not to use the CPU. Add cpu to JAX_PLATFORMS, or unset it.") from None
    runs = runs or len(devices) * (_CPU_RUNS if devices[0] == cpu else 4000)
    print(f"jaxmember {jm.__version__} and jax {jax.__version__} on {len(devices)} x {devices[0].device_kind}")

    options.report(f"Sweeping {counted(runs, 'run')} of ten targets, three sensors and 100 scans ...")
    swept, seconds, first = _timed_sweep(runs)
    print(f"sweep: {runs / seconds:,.0f} runs a second ({first:.1f} s the first time)")
    if devices[0] != cpu:
        options.report("Sweeping on the CPU ...")
        speed = sweep_speed_of_cpu()
        print(
            f"sweep on the CPU: {speed:,.0f} runs a second, so the device is {runs / seconds / speed:.2g} times as fast"
        )

    options.report("Tracking some of them one by one on the CPU, and taking a gradient ...")
    filter = jm.MSMeMBerBP(capacity=16)
    gradient = jax.jit(jax.grad(lambda model, scans: jm.log_likelihood(model, scans, filter)))

    def slopes(arguments: Any) -> Any:
        """By the logarithm of each number, so that their units do not matter."""
        pairs = zip(*map(jax.tree.leaves, (model, jax.device_get(gradient(*arguments)))), strict=True)
        return np.concatenate([np.ravel(number * slope) for number, slope in pairs])

    with jax.default_device(cpu):
        logs = [jm.simulate(model, truth, seed=seed).scans.padded_to(32) for seed in range(_CHECKED_RUNS)]
        ospa = np.mean([jm.score(jm.track(model, log, filter, check=False), truth).ospa for log in logs])
    here, on_cpu = (jax.device_put((model, logs[0].replace(source=None)), device) for device in (devices[0], cpu))
    found, seconds, first = _timed(lambda: slopes(here), repeats=10)
    print(f"gradient: {1e3 * seconds:.1f} ms for one log ({first:.1f} s the first time)")

    expected, on_cpu_seconds, _ = _timed(lambda: slopes(on_cpu), repeats=10)
    if devices[0] != cpu:
        ratio = on_cpu_seconds / seconds
        print(f"gradient on the CPU: {1e3 * on_cpu_seconds:.1f} ms, so the device is {ratio:.2g} times as fast")
    differences = {
        "mean OSPA": abs(swept["ospa"][:_CHECKED_RUNS].mean(skipna=False) / ospa - 1),
        "gradient": np.linalg.norm(found - expected) / np.linalg.norm(expected),
    }
    judge(differences)
    if devices[0] == cpu:
        print("JAX found no accelerator, so that compared the CPU with itself.")


def sweep_speed_of_cpu(runs_a_core: int = _CPU_RUNS) -> float:
    """In runs a second. It takes another process, since a sweep runs on JAX's default devices."""
    program = f"""if True:
        import jax, jaxmember
        from {__name__} import _timed_sweep
        jaxmember.configure_cpu()
        runs = {runs_a_core} * jax.local_device_count()
        print(runs / _timed_sweep(runs)[1])
    """
    return float(subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"JAX_PLATFORMS": "cpu"}))


def _timed_sweep(runs: int) -> tuple[Any, float, float]:
    model, truth = jm.scenarios.linear()
    return _timed(lambda: jm.sweep(model, truth, runs=runs, progress=False).runs, repeats=1)


def judge(differences: dict[str, Any]) -> None:
    for name, difference in differences.items():
        print(f"{name}: differs from the CPU's by {difference:.2%}")
    if wrong := [name for name, difference in differences.items() if not difference <= _TOLERANCE]:
        raise InputError(
            f"This device and the CPU differ by more than {_TOLERANCE:.0%} in the {' and the '.join(wrong)}. "
            "Use JAX_PLATFORMS=cpu for now, and report the lines above."
        )


def _timed(work: Callable[[], Any], repeats: int) -> tuple[Any, float, float]:
    """The result, the seconds of the best repeat, and those of the first call, which compiles."""
    seconds = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return result, min(seconds[1:]), seconds[0]
