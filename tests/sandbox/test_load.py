"""Claims wait while a pool's leases keep every CPU busy."""

import asyncio
import contextlib
import os

import pytest

from stovetop import AsyncPool, PoolTimeoutError, Sandbox

pytestmark = [pytest.mark.slow, pytest.mark.alone]  # They take every CPU.

LIMIT = 2 * len(os.sched_getaffinity(0)) + 2
SPIN = "print(flush=True)\nwhile True: pass"


@contextlib.asynccontextmanager
async def running(pool, count, code):
    """Yields once `count` leases have begun `code`, which prints when it does."""
    leases = [await pool.claim() for _ in range(count)]
    begun = asyncio.Semaphore(0)
    calls = [lease.run_code(code, on_stdout=lambda _: begun.release()) for lease in leases]
    tasks = [asyncio.ensure_future(call) for call in calls]
    try:
        for _ in tasks:
            await begun.acquire()
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


@pytest.mark.parametrize("size", [2, 12 * LIMIT])
def test_of_many_jobs_at_once_only_a_few_share_the_cpus(size):
    at_once = most = 0

    async def job(pool):
        nonlocal at_once, most
        async with pool.claim() as lease:
            most = max(most, at_once := at_once + 1)
            result = await lease.run_code("sum(range(5_000_000))")
            at_once -= 1
            return result.ok

    async def main():
        async with AsyncPool(Sandbox(), size=size) as pool:
            await pool.wait_ready()
            return await asyncio.gather(*(job(pool) for _ in range(12 * LIMIT)))

    assert all(asyncio.run(main())) and most <= 4 * LIMIT


def test_leases_that_are_idle_or_asleep_hold_no_claim_back():
    async def main():
        sleep = "import time; print(flush=True); time.sleep(1000)"
        async with AsyncPool(Sandbox(), size=2) as pool, running(pool, 8 * LIMIT, sleep):
            async with AsyncPool(Sandbox(), size=0) as other, running(other, 2 * LIMIT, SPIN):
                await asyncio.gather(*(pool.claim(timeout=60) for _ in range(3 * LIMIT)))
            return (await pool.stats()).leased

    assert asyncio.run(main()) == 11 * LIMIT


def test_a_held_claim_gets_a_hot_slot_at_its_deadline_or_is_told_why_not():
    async def main():
        async with AsyncPool(Sandbox(), size=1) as pool, running(pool, 4 * LIMIT, SPIN):
            await pool.wait_ready()
            claims = [pool.claim(timeout=0) for _ in range(2)]
            return await asyncio.gather(*claims, return_exceptions=True)

    first, second = asyncio.run(main())
    assert first.tier == "hot"
    assert isinstance(second, PoolTimeoutError) and "keep every CPU busy" in str(second)


def test_a_timeout_that_was_mostly_waiting_for_a_cpu_says_so():
    async def main():
        async with AsyncPool(Sandbox(), size=0) as pool:
            spinning, sleeping = await pool.claim(), await pool.claim()
            async with running(pool, 2 * LIMIT, SPIN):
                spin = spinning.exec("while :; do :; done", timeout=4)
                return await asyncio.gather(spin, sleeping.exec("sleep 1000", timeout=4))

    starved, slept = asyncio.run(main())
    assert "mostly waiting for a CPU" in starved.error and "overloaded" in starved.error
    assert slept.error == "Timed out after 4 s."
