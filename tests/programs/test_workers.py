"""The threads that run jobs: in order where they must be, and side by side where they may."""

import asyncio
import threading

import pytest

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.net import worker
from ncbroadcast.protocol.machine import Job
from tests.support.processes import WAIT_LIMIT


async def run_all(jobs, monkeypatch):
    """Gives each job's result or failure, in the order that they were told."""
    monkeypatch.setattr(worker, "usable_cores", lambda: 3)
    told, woken = [], asyncio.Event()
    workers = worker.Workers(woken.set, 0)
    for steps in jobs:
        workers.submit(Job(done=told.append, failed=lambda error: told.append(error.reason), **steps))
    async with asyncio.timeout(WAIT_LIMIT):
        while len(told) < len(jobs):
            await woken.wait()
            woken.clear()
            for outcome in workers.take_outcomes():
                outcome()
    await workers.stop()
    return told


@pytest.mark.parametrize("step", ["before", "after"])
async def test_the_parallel_steps_of_one_lane_run_at_once(monkeypatch, step):
    together = threading.Barrier(3, timeout=WAIT_LIMIT)
    jobs = [{"work": lambda *given: given, step: lambda *_: together.wait()}] * 3
    assert len(set(await run_all(jobs, monkeypatch))) == 3


async def test_work_and_outcomes_keep_their_order_when_later_jobs_are_ready_first(monkeypatch):
    ready, worked = [threading.Event() for _ in range(4)], []
    ready[3].set()

    def job(number):
        def before():
            assert ready[number + 1].wait(WAIT_LIMIT)
            ready[number].set()
            return number

        return {"before": before, "work": lambda given: worked.append(given) or given}

    assert await run_all(list(map(job, range(3))), monkeypatch) == worked == [0, 1, 2]


async def test_a_job_that_fails_before_its_turn_does_not_hold_up_the_next(monkeypatch):
    def fail():
        raise TransferError(Status.IO_ERROR, "failed")

    jobs = [{"before": fail, "work": print}, {"work": lambda: "next"}]
    assert await run_all(jobs, monkeypatch) == ["failed", "next"]


async def test_a_lane_that_is_stuck_does_not_hold_up_another(monkeypatch):
    released = threading.Event()
    jobs = [{"work": lambda: released.wait(WAIT_LIMIT)}, {"work": released.set, "lane": b"other"}]
    assert True in await run_all(jobs, monkeypatch)
