"""Cutting the runs that are still missing into chunks, and keeping the workers fed with them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxmember.compilation import hurried
from jaxmember.sweeps.executors import Workers
from jaxmember.sweeps.identity import digest
from jaxmember.sweeps.job import Done, Job, compilation_key, fitted, pilot, run_seeds
from jaxmember.sweeps.program import Outcome
from jaxmember.tracking.running.lanes import MOST_LANES, even_split

CHUNK_SECONDS = 2.0
"""About how long a chunk runs, and so how much work a killed sweep loses."""
_WORTH_A_PILOT = 4 * MOST_LANES
"""Under `vmap`, fewer runs than this are over before tighter buffers could be compiled."""
_FEW_SCANS = 10_000
"""In all the runs of one compilation. Fewer take less time to run than to compile, even on a CPU."""


class Machine(NamedTuple):
    backend: str
    devices: int


class _Runs(NamedTuple):
    cells: Int[np.ndarray, " runs"]
    seeds: Int[np.ndarray, " runs"]

    def split(self, count: int) -> tuple[_Runs, _Runs]:
        return _Runs(self.cells[:count], self.seeds[:count]), _Runs(self.cells[count:], self.seeds[count:])


def ask_for_machine(workers: Workers) -> Machine:
    """A cluster's workers may have accelerators that this machine lacks."""
    return workers.submit(_this_machine, None).result()


def size_buffers(
    jobs: Sequence[Job], wanted: Sequence[int], runs: int, workers: Workers, machine: Machine
) -> dict[int, Job]:
    """The wanted jobs, fitted by pilot runs. Those that share a compilation go on sharing one."""
    sized, vectorised = dict(enumerate(jobs)), jobs[0].is_vectorised(machine.backend)
    pilots = []
    for members in _grouped(range(len(jobs)), lambda index: (jobs[index].roomy, compilation_key(jobs[index]))):
        job, together = jobs[members[0]], runs * len(members)
        # Pilot runs with particles would cost more than tighter buffers save, and the older emitters are slow at them.
        if job.roomy.filter.density.needs_key or not set(members) & set(wanted):
            continue
        # Within a budget that the user set, only fitted buffers may have room.
        few = _FEW_SCANS / len(job.inputs.schedule) if job.memory is None else 0
        if together < (_WORTH_A_PILOT if vectorised else few):
            sized.update({index: jobs[index]._replace(is_brief=True) for index in members})
        else:  # a resumed sweep pilots whole families, so that it arrives at the same buffers as the first try
            groups = _call_groups(sized, members, vectorised)
            pilots.append((members, [workers.submit(pilot, [jobs[i] for i in group]) for group in groups]))
    for members, peaks in pilots:
        sized.update(zip(members, fitted([jobs[i] for i in members], [one.result() for one in peaks]), strict=True))
    return {index: sized[index] for index in wanted}


def run_chunks(
    jobs: Mapping[int, Job],
    missing: Mapping[int, np.ndarray],
    workers: Workers,
    machine: Machine,
    chunk_size: int | None,
) -> Iterator[tuple[int, np.ndarray, Outcome]]:
    """A cell, some of its seeds and their results, as the chunks finish."""
    vectorised = any(job.is_vectorised(machine.backend) for job in jobs.values())
    waiting, lanes, sizes = {}, {}, {}
    for number, group in enumerate(_call_groups(jobs, missing, vectorised)):
        seeds = [missing[index] for index in group]
        waiting[number] = _Runs(np.repeat(group, list(map(len, seeds))), np.concatenate(seeds))
        for_each_worker = -(-len(waiting[number].seeds) // (workers.slots() // 2))  # each has two slots
        at_once = min(for_each_worker, chunk_size or for_each_worker)
        lanes[number] = even_split(-(-at_once // machine.devices), MOST_LANES) if vectorised else 1
        sizes[number] = chunk_size or machine.devices * (lanes[number] if vectorised else 2)
    under_way: dict[Future[Done], tuple[int, _Runs]] = {}
    while waiting or under_way:
        slots = workers.slots()
        while waiting and len(under_way) < slots:
            number = next(iter(waiting))
            chunk, waiting[number] = waiting[number].split(sizes[number])
            cells, places = np.unique(chunk.cells, return_inverse=True)
            own = [jobs[index]._replace(lanes=lanes[number]) for index in cells]
            under_way[workers.submit(_run_chunk, own, places, chunk.seeds)] = number, chunk
            if not len(waiting[number].seeds):
                del waiting[number]
        # The timeout lets a worker that has just joined start before any chunk ends.
        for future in wait(under_way, timeout=CHUNK_SECONDS, return_when=FIRST_COMPLETED).done:
            number, chunk = under_way.pop(future)
            done = future.result()
            if chunk_size is None:  # a call costs the same however few of its lanes are used
                call, paced = machine.devices * lanes[number], len(chunk.seeds) * CHUNK_SECONDS / done.seconds
                sizes[number] = call * max(int(paced) // call, 1 if vectorised else 2)
            for index in np.unique(chunk.cells).tolist():
                mine = chunk.cells == index
                yield index, chunk.seeds[mine], Outcome(*(column[mine] for column in done.outcome))


def _run_chunk(jobs: Sequence[Job], cells: np.ndarray, seeds: np.ndarray) -> Done:
    with hurried(jobs[0].is_brief, optimise=True):
        return run_seeds(jobs, cells, seeds)


def _this_machine(_: None) -> Machine:
    return Machine(jax.default_backend(), jax.local_device_count())


def _call_groups(jobs: Mapping[int, Job], cells: Iterable[int], vectorised: bool) -> list[list[int]]:
    """The cells whose runs can share a call. Under `vmap` they may differ in their models' numbers."""

    def shared(index: int) -> Any:
        job = jobs[index]
        stage = digest((job.inputs.schedule, job.inputs.truth))
        return job.program, job.roomy, job.fixed_capacity, compilation_key(job), stage

    return _grouped(cells, shared if vectorised else int)


def _grouped(cells: Iterable[int], key: Callable[[int], Any]) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for index in cells:
        groups.setdefault(key(index), []).append(index)
    return list(groups.values())
