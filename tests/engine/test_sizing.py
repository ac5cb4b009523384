"""A running pool and its sizer, on virtual time."""

import asyncio
from types import SimpleNamespace

import pytest

from stovetop import BuildError
from stovetop.engine import steering
from stovetop.sizing import BaseStock
from support.scripted import Scripted, now, on_virtual_time, passes
from support.traffic import HOUR, MONDAY, Constant, Feed, poisson


@pytest.fixture(autouse=True)
def wall_clock(monkeypatch):
    monkeypatch.setattr(steering, "time", SimpleNamespace(time=lambda: MONDAY + now()))


def auto(build_time=5, **settings):
    return Scripted(build_time, **{"size": "auto", "max_builds": 200} | settings).steered()


async def use(pool):
    lease = await pool.claim()
    await lease.release(False)
    return lease.tier


async def serve(pool, rate, span):
    """The tier of each claim."""
    tasks = []
    for time in poisson(rate, span, start=now()):
        await passes(time - now())
        tasks.append(asyncio.create_task(use(pool)))
    return await asyncio.gather(*tasks)


@on_virtual_time
async def test_the_pool_grows_with_demand_keeps_its_hit_rate_and_shrinks_after():
    async with auto(min_size=2) as pool:
        await pool.full()
        assert (pool.stats().hot, pool.stats().sizing.confidence) == (2, 0)
        tiers = await serve(pool, 2, HOUR / 2)
        sizing = pool.stats().sizing
        assert tiers[100:].count("hot") / len(tiers[100:]) >= 0.985
        assert 15 <= sizing.target <= 25 and sizing.forecast == pytest.approx(2, rel=0.15)
        assert sizing.confidence > 0.7 and "a build takes 5 s" in sizing.reason
        await passes(HOUR)
        assert pool.stats().hot == 2


@on_virtual_time
async def test_a_policy_hears_of_every_claim_and_miss_once_with_the_measured_build_time():
    async with auto(7, sizing=(policy := Constant(2))) as pool:
        await pool.full()
        await asyncio.gather(*(use(pool) for _ in range(5)))
        await passes(10)
    assert [sum(getattr(o, name) for o in policy.seen) for name in ("claims", "misses")] == [5, 3]
    assert policy.seen[-1].build_time == pytest.approx(7) and policy.seen[0].now == MONDAY


@on_virtual_time
async def test_a_smaller_target_is_reached_by_not_replacing_and_a_surplus_goes_after_30_s():
    async with auto(sizing=(policy := Constant(10))) as pool:
        await pool.full()
        policy.size = 4
        await passes(6)
        await use(pool)
        await passes(20)
        assert (pool.stats().size, pool.stats().hot, len(pool.attempts)) == (4, 9, 10)
        await passes(15)
        assert pool.stats().hot == 4


@pytest.mark.parametrize(("answer", "size"), [(-3, 2), (2.5, 3), (10**9, 6)])
@on_virtual_time
async def test_the_pools_bounds_hold_for_any_policy(answer, size):
    async with auto(min_size=2, max_size=6, sizing=Constant(answer)) as pool:
        await pool.full()
        assert pool.stats().hot == size


@pytest.mark.parametrize("answer", [None, "many", float("nan"), float("inf")])
@on_virtual_time
async def test_a_policy_that_fails_keeps_its_last_answer_and_fails_no_claim(answer, caplog):
    async with auto(sizing=(policy := Constant(3))) as pool:
        await pool.full()
        policy.size = answer
        await passes(60)
        assert await use(pool) == "hot" and pool.stats().size == 3
        assert "the policy failed" in pool.stats().sizing.reason and len(caplog.records) == 1
        policy.size = 4
        await passes(60)
        assert pool.stats().hot == 4


@on_virtual_time
async def test_with_a_warm_tier_a_seconds_claims_are_hot_and_the_rest_paused():
    async with auto(warm_size=100) as pool:
        tiers = await serve(pool, 2, 600)
        assert (tiers[100:].count("hot") + tiers[100:].count("warm")) / len(tiers[100:]) > 0.98
        assert pool.stats().size == 3 and pool.engine.core.tiers.warm_size >= 12
        await passes(HOUR)
        assert (pool.stats().hot, pool.stats().warm) == (1, 0)


@pytest.mark.parametrize("size", ["auto", 0, 2])
@on_virtual_time
async def test_an_announced_fan_out_hits_and_its_slots_are_not_replaced(size):
    async with auto(size=size) as pool:
        await pool.full()
        usual = pool.stats().size
        assert pool.engine.expect(20, 60) == 20
        await pool.full()
        assert pool.stats().sizing.reason == "20 claims were announced"
        for _ in range(20):
            assert await use(pool) == "hot"
            await passes(0.1)
        await passes(1)
        assert pool.stats().size == usual and len(pool.attempts) <= usual + 21


@on_virtual_time
async def test_an_announcement_is_bounded_and_lapses():
    async with auto(size=1, max_size=8) as pool:
        assert [pool.engine.expect(5, 60) for _ in range(3)] == [5, 3, 0]
        await passes(59)
        assert pool.stats().hot == 8
        await passes(50)
        assert (pool.stats().hot, pool.stats().sizing) == (1, None)


@pytest.mark.parametrize("size", ["auto", 1])
@on_virtual_time
async def test_a_schedules_slots_are_hot_when_it_starts_even_in_an_idle_pool(size):
    schedule = {"start": "10:00", "end": "10:30", "timezone": "Asia/Tokyo", "min_size": 6}
    async with auto(
        60, size=size, min_size=1, idle_timeout=90, sizing={"schedule": schedule}
    ) as pool:
        for time, hot in ((HOUR - 80, 1), (HOUR, 6), (1.5 * HOUR - 1, 6), (1.5 * HOUR + 45, 1)):
            await passes(time - now())
            assert pool.stats().hot == hot


@on_virtual_time
async def test_a_policy_that_observes_changes_nothing_and_learns_from_its_own_misses():
    async with auto(size=2, sizing={"observe_only": True}) as pool:
        tiers = await serve(pool, 2, HOUR / 2)
        stats = pool.stats()
        assert stats.size == 2 and tiers.count("hot") / len(tiers) < 0.1
        assert stats.sizing.observe_only and 15 <= stats.sizing.target <= 25
        assert stats.sizing.would_hit > 0.98


@on_virtual_time
async def test_misses_while_builds_fail_do_not_widen_the_margin():
    async with auto(sizing=(policy := Constant(2))) as pool:
        await pool.full()
        assert not any(seen.held_back for seen in policy.seen)
        pool.error = BuildError("no such image")
        await use(pool)
        await passes(60)
        assert policy.seen[-1].held_back
    feed = Feed(BaseStock())
    feed(2, 600, missed=1, held_back=True)
    assert "making up" not in feed.policy.reason


@on_virtual_time
async def test_a_forecast_or_a_reason_that_raises_is_done_without():
    class Unready(Constant):
        forecast = reason = property(lambda self: 1 / 0)

    async with auto(sizing=Unready()) as pool:
        await pool.full()
        assert (pool.stats().hot, pool.stats().sizing.forecast) == (5, 0)
