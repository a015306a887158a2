import pytest

from jaxmember.sweeps.executors import shared_by, threads_beside
from jaxmember.sweeps.job import Job


def test_the_threads_of_one_machine_share_its_budget():
    pytest.importorskip("distributed")
    threads = {"tcp://a:1": 2, "tcp://a:2": 3, "tcp://b:1": 1}
    assert [threads_beside(worker, threads) for worker in threads] == [5, 5, 1]
    for memory in (None, 2**30):
        job = Job(None, None, None, False, "auto", memory)
        assert shared_by(5, [job])[0].budget == pytest.approx(job.budget / 5)
