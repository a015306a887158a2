"""Where chunks run: on this machine's devices, or on the workers of a Dask cluster."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.experimental

import jaxmember
from jaxmember.cpu import try_to_configure
from jaxmember.errors import InputError
from jaxmember.sweeps.job import Job

_SETTINGS = ("enable_x64", "default_prng_impl", "threefry_partitionable", "default_matmul_precision")
"""Those of JAX that change a run's result. Each task carries them, since a worker may start at any time."""


class Workers(NamedTuple):
    submit: Callable[..., Future[Any]]
    """Takes a function, a job and the function's other arguments."""
    slots: Callable[[], int]
    """How many chunks to keep under way now."""


@contextlib.contextmanager
def open_workers(scheduler: Any) -> Iterator[Workers]:
    """`scheduler` is None, the address of a Dask scheduler, or a Dask client."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            executor = ThreadPoolExecutor(1)
            stack.callback(executor.shutdown, wait=False, cancel_futures=True)
            # The second slot keeps the devices busy while the last chunk is written.
            yield Workers(lambda *task: executor.submit(_run_with, settings, *task), lambda: 2)
            return
        client = stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError(
                "The Dask scheduler has had no worker for a minute. Start one with `dask worker`."
            ) from None
        remote, threads = client.get_executor(pure=False), client.nthreads()
        stack.callback(remote.shutdown, wait=False)

        def submit(function: Callable[..., Any], job: Any, *arguments: Any) -> Future[Any]:
            from distributed.protocol.pickle import dumps

            return remote.submit(_run_on_worker, versions(), settings, threads, function, dumps(job), *arguments)

        def slots() -> int:
            nonlocal threads
            threads = client.nthreads()
            return 2 * max(sum(threads.values()), 1)

        yield Workers(submit, slots)


def versions() -> dict[str, str]:
    return {"jaxmember": jaxmember.__version__, "jax": jax.__version__}


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask. Install jaxmember with its `cluster` extra.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def _run_with(settings: Mapping[str, Any], function: Callable[..., Any], *arguments: Any) -> Any:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            setting = getattr(jax if hasattr(jax, name) else jax.experimental, name)  # where jax 0.7 has enable_x64
            stack.enter_context(setting(value))
        return function(*arguments)


def _run_on_worker(
    wanted: Mapping[str, str],
    settings: Mapping[str, Any],
    threads: Mapping[str, int],
    function: Callable[..., Any],
    job: bytes,
    *arguments: Any,
) -> Any:
    """The job stays packed until the versions are checked and JAX is set up, since it may hold JAX's arrays."""
    from distributed import get_worker

    for name, version in versions().items():
        if version != wanted[name]:
            raise InputError(
                f"The Dask worker at {get_worker().address} has {name} {version}, but this machine has "
                f"{wanted[name]}. Install the same version on both."
            )
    _configure_worker()
    rivals = threads_beside(get_worker().address, {**threads, get_worker().address: get_worker().state.nthreads})
    return _run_with(settings, lambda: function(shared_by(rivals, _unpacked(job, settings["enable_x64"])), *arguments))


def threads_beside(worker: str, threads: Mapping[str, int]) -> int:
    """Those of all the workers on one worker's machine."""
    from distributed.comm import get_address_host

    return sum(count for other, count in threads.items() if get_address_host(other) == get_address_host(worker))


def shared_by(threads: int, jobs: Sequence[Job] | None) -> Sequence[Job] | None:
    """With one thread's part of the machine's memory budget."""
    return jobs and [job._replace(memory=job.budget * jax.local_device_count() // threads) for job in jobs]


@functools.cache
def _configure_worker() -> None:
    # JAX would take three quarters of a GPU's memory at once, and leave the next worker too little.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try_to_configure(devices=1)  # Dask's threads, not JAX's devices, share out a worker's cores


@functools.lru_cache(maxsize=16)
def _unpacked(job: bytes, x64: bool) -> Any:
    """Unpacked anew, a user's function would be another one each time, and each chunk would be compiled again."""
    from distributed.protocol.pickle import loads

    return loads(job)
