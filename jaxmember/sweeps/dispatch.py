"""Cutting the runs that are still missing into chunks, and keeping the workers fed with them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import jax
import numpy as np

from jaxmember.sweeps.executors import Workers
from jaxmember.sweeps.job import MOST_AT_ONCE, Done, Job, fitted, pilot, run_seeds

CHUNK_SECONDS = 2.0
"""About how long a chunk runs, and so how much work a killed sweep loses."""


def size_buffers(jobs: Sequence[Job], wanted: Sequence[int], workers: Workers) -> dict[int, Job]:
    """The wanted jobs, fitted by pilot runs. Those that share a compilation go on sharing one."""
    families: dict[Any, list[int]] = {}
    for index, job in enumerate(jobs):
        leaves, structure = jax.tree.flatten(job.inputs)
        families.setdefault((job.roomy, structure, tuple(map(np.shape, leaves))), []).append(index)
    # A resumed sweep pilots whole families, so that it arrives at the same buffers as the first try.
    needed = [members for members in families.values() if set(members) & set(wanted)]
    # Pilot runs with particles would cost more than tighter buffers save.
    needed = [members for members in needed if not jobs[members[0]].roomy.tracker.density.needs_key]
    pilots = {index: workers.submit(pilot, jobs[index]) for members in needed for index in members}
    sized = dict(enumerate(jobs))
    for members in needed:
        sized.update(
            zip(members, fitted([jobs[i] for i in members], [pilots[i].result() for i in members]), strict=True)
        )
    return {index: sized[index] for index in wanted}


def run_chunks(
    jobs: Mapping[int, Job], missing: Mapping[int, np.ndarray], workers: Workers, chunk_size: int | None
) -> Iterator[tuple[int, np.ndarray, Done]]:
    """Each chunk's cell, seeds and result, as it finishes."""
    waiting = dict(missing)
    sizes = {index: chunk_size or _first_size(job) for index, job in jobs.items()}
    under_way: dict[Future[Done], tuple[int, np.ndarray]] = {}
    while waiting or under_way:
        slots = workers.slots()
        while waiting and len(under_way) < slots:
            index = next(iter(waiting))
            seeds, waiting[index] = np.split(waiting[index], [sizes[index]])
            under_way[workers.submit(run_seeds, jobs[index], seeds)] = index, seeds
            if not len(waiting[index]):
                del waiting[index]
        # The timeout lets a worker that has just joined start before any chunk ends.
        for future in wait(under_way, timeout=CHUNK_SECONDS, return_when=FIRST_COMPLETED).done:
            index, seeds = under_way.pop(future)
            done = future.result()
            if chunk_size is None:
                devices, paced = jax.local_device_count(), len(seeds) * CHUNK_SECONDS / done.seconds
                sizes[index] = max(int(paced) // devices * devices, _first_size(jobs[index]))
            yield index, seeds, done


def _first_size(job: Job) -> int:
    """A vectorised call costs the same however few of its lanes are used."""
    return jax.local_device_count() * (MOST_AT_ONCE if job.vectorised else 2)
