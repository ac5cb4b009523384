"""A timeout counts only the time in which the host could run."""

import asyncio
import math

import pytest

from stovetop.execution.countdown import Countdown
from support.scripted import now, on_virtual_time, passes


def stall(seconds):
    asyncio.get_running_loop()._selector.now += seconds


@pytest.mark.parametrize("seconds", [0, 0.05, 1, 300])
@on_virtual_time
async def test_it_ends_on_time(seconds):
    Countdown(seconds, (ended := asyncio.Event()).set)
    await ended.wait()
    assert now() == pytest.approx(seconds)


@on_virtual_time
async def test_a_stall_costs_a_quarter_of_it_at_most():
    countdown = Countdown(8, (ended := asyncio.Event()).set)
    await passes(0.5)
    assert countdown.seconds_left == 7.5
    stall(1000)
    await ended.wait()
    assert now() == 1000.5 + 6


@pytest.mark.parametrize(("seconds", "before"), [(0.05, 0), (8, 7.9)])
@on_virtual_time
async def test_a_stall_over_its_end_leaves_time_to_read_the_answer(seconds, before):
    Countdown(seconds, (ended := asyncio.Event()).set)
    await passes(before)
    stall(1000)
    await ended.wait()
    assert now() == pytest.approx(before + 1000 + 1)


@on_virtual_time
async def test_a_host_that_is_always_late_still_ends_it():
    Countdown(8, (ended := asyncio.Event()).set)
    for _ in range(20):
        stall(10)
        await passes(0)
    assert ended.is_set()


@on_virtual_time
async def test_one_that_is_cancelled_or_endless_never_ends():
    Countdown(1, (ended := asyncio.Event()).set).cancel()
    assert Countdown(math.inf, ended.set).seconds_left == math.inf
    await passes(1000)
    assert not ended.is_set()
