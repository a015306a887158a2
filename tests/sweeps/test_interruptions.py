"""Real processes: a sweep that is killed, and a cluster on this machine whose workers come and go."""

import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.sweeps import executors
from jaxmember.sweeps.store import Store


def wait_for_chunks(folder, count, running):
    deadline = time.monotonic() + 600
    while len(list(folder.glob("chunks/*.npz"))) < count:
        assert running()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_killed_sweep_ends_with_the_same_table(scene, tmp_path):
    jm.save_model(scene[0], tmp_path / "model.toml")
    jm.write_tracks(scene[1], tmp_path / "truth.csv")
    arguments = "sweep --model model.toml --truth truth.csv --runs 600 --chunk-size 2 --out sweep"
    command = [
        sys.executable,
        "-m",
        "jaxmember",
        *arguments.split(),
        "--vary",
        "sensor.*.detection_probability=0.7,0.9",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for_chunks(tmp_path / "sweep", 5, lambda: process.poll() is None)
        finally:
            process.kill()
    assert 10 <= len(jm.load_sweep(tmp_path / "sweep").runs) < 1200

    inputs = jm.load_model(tmp_path / "model.toml"), jm.read_tracks(tmp_path / "truth.csv")
    options = {"runs": 600, "vary": {"sensor.*.detection_probability": [0.7, 0.9]}, "progress": False}
    resumed = jm.sweep(*inputs, out=tmp_path / "sweep", **options)
    pd.testing.assert_frame_equal(resumed.runs, jm.sweep(*inputs, **options).runs, check_exact=True)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)  # Dask's sockets
@pytest.mark.usefixtures("float64")
def test_workers_that_join_late_or_restart_take_part_and_give_the_local_table(sweep, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        executors.open_workers(client) as workers,
    ):
        (victim,), add, slots = client.run(os.getpid).values(), Store.add, [workers.slots()]

        def add_and_change_the_workers(store, chunk):
            add(store, chunk)
            if len(slots) == 1:
                os.kill(victim, signal.SIGKILL)
                cluster.scale(2)
                deadline = time.monotonic() + 600
                while len(set(client.run(os.getpid, on_error="ignore").values()) - {victim}) < 2:
                    assert time.monotonic() < deadline
                    time.sleep(0.1)
                slots.append(workers.slots())

        monkeypatch.setattr(Store, "add", add_and_change_the_workers)
        result = sweep(runs=40, chunk_size=2, out=tmp_path, scheduler=cluster.scheduler_address)
        assert slots == [2, 4]
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert [count > 0 for count in tasks.values()] == [True, True]

        monkeypatch.setattr(jm, "__version__", "0.0.1")
        with pytest.raises(jm.InputError, match=r"worker at tcp://127.* has jaxmember .* this machine has 0\.0\.1"):
            sweep(scheduler=client)
    # Single precision would differ from the seventh digit, if it drew the same random numbers at all.
    pd.testing.assert_frame_equal(result.runs, sweep(runs=40).runs, rtol=1e-10, atol=0)
