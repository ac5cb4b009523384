"""The hot and warm tiers, and the limits on reuse, on virtual time."""

import asyncio

import pytest

from stovetop import BuildError
from stovetop.config.settings import PoolSettings
from stovetop.engine.engine import Group
from stovetop.engine.observer import Observer
from support.scripted import Scripted, now, on_virtual_time, passes


def tiers(pool):
    stats = pool.stats()
    assert stats.warm == sum(slot.paused and slot.destroyed_at is None for slot in pool.slots)
    return stats.hot, stats.warm


@on_virtual_time
async def test_a_claim_tries_hot_then_warm_then_building_then_cold():
    async with Scripted(size=1, warm_size=2, max_builds=2, wait=5) as pool:
        await pool.full()
        assert tiers(pool) == (1, 2)
        first = await asyncio.gather(*(pool.claim() for _ in range(3)))
        later = await asyncio.gather(pool.claim(), pool.claim())
        assert [lease.tier for lease in first + later] == [
            "hot",
            "warm",
            "warm",
            "building",
            "cold",
        ]
        assert pool.stats().claims == {"hot": 1, "warm": 2, "building": 1, "cold": 1}


@on_virtual_time
async def test_a_warm_slot_is_promoted_as_a_hot_one_goes_and_a_build_takes_its_place():
    async with Scripted(size=2, warm_size=3) as pool:
        await pool.full()
        await pool.claim()
        await passes(0.1)
        assert tiers(pool) == (2, 2)
        await pool.full()
        assert tiers(pool) == (2, 3) and len(pool.slots) == 6


@on_virtual_time
async def test_a_pool_may_have_only_warm_slots():
    async with Scripted(size=0, warm_size=2) as pool:
        for _ in range(5):
            await pool.full()
            assert tiers(pool) == (0, 2) and (await pool.claim()).tier == "warm"


@on_virtual_time
async def test_idle_slots_are_paused_and_then_dropped_and_demand_brings_them_back():
    async with Scripted(size=4, min_size=1, warm_size=2, idle_timeout=60) as pool:
        await passes(59)
        assert tiers(pool) == (4, 2)
        await passes(10)
        assert tiers(pool) == (1, 5)
        await passes(60)
        assert tiers(pool) == (1, 2) and len(pool.slots) == 6
        await pool.claim()
        await pool.full()
        assert tiers(pool) == (2, 2)
        await asyncio.gather(*(pool.claim() for _ in range(4)))
        await pool.full()
        assert tiers(pool) == (4, 2)


@on_virtual_time
async def test_a_pool_cools_even_if_its_slots_are_replaced_sooner():
    async with Scripted(size=3, min_size=1, idle_timeout=600, ttl=100) as pool:
        await passes(1500)
        assert tiers(pool) == (1, 0)


@on_virtual_time
async def test_a_new_idle_timeout_applies_to_the_slots_that_there_are():
    async with Scripted(size=2, idle_timeout=60) as pool:
        await pool.full()
        pool.engine.configure(PoolSettings(size=2))
        await passes(100)
        assert tiers(pool) == (2, 0)
        pool.engine.configure(PoolSettings(size=2, idle_timeout=10))
        await passes(11)
        assert tiers(pool) == (0, 2)


@on_virtual_time
async def test_with_reuse_a_steady_load_needs_no_builds_and_no_pauses():
    async with Scripted(size=2, warm_size=2, reuse="reset") as pool:
        await pool.full()
        for _ in range(50):
            lease = await pool.claim()
            await passes(0.1)
            await lease.release()
            await passes(2)
        assert len(pool.slots) == 5 and tiers(pool) == (3, 2)


@on_virtual_time
async def test_one_pools_warm_tier_does_not_take_the_places_of_anothers_hot_one():
    group = Group(max_slots=6)
    async with Scripted(group=group, size=0, warm_size=4), Scripted(group=group, size=2) as pool:
        await passes(10)
        await asyncio.gather(pool.claim(), pool.claim())
        for _ in range(10):
            await (await pool.claim()).release()
            await passes(10)
        assert pool.stats().claims["cold"] == 1


@on_virtual_time
async def test_outdated_slots_that_the_pool_can_spare_go_at_once():
    async with Scripted(size=1, reuse="reset") as pool:
        for lease in await asyncio.gather(*(pool.claim() for _ in range(4))):
            await lease.release()
        await passes(5)
        for slot in (old := list(pool.slots)):
            slot.on_outdated()
        await passes(2)
        assert all(slot.destroyed_at for slot in old) and tiers(pool) == (1, 0)


@on_virtual_time
async def test_a_busy_pool_pauses_nothing():
    async with Scripted(size=3, idle_timeout=60) as pool:
        await pool.full()
        for _ in range(30):
            await (await pool.claim()).release()
            await passes(10)
        assert pool.stats().claims["hot"] == 30 and not any(slot.paused for slot in pool.slots)


@on_virtual_time
async def test_a_holder_can_release_to_the_warm_tier_but_only_a_slot_that_is_reused():
    for reuse, warm in (("reset", 1), ("never", 0)):
        async with Scripted(size=1, reuse=reuse) as pool:
            await pool.full()
            await (await pool.claim()).release(warm=True)
            await passes(5)
            assert tiers(pool) == (1, warm) and pool.slots[0].resets == warm
            await passes(600)
            assert tiers(pool) == (1, 0)


@pytest.mark.parametrize(("after", "tier"), [(0.01, "building"), (0.06, "warm")])
@on_virtual_time
async def test_a_claim_waits_for_a_slot_on_its_way_to_warm_and_nothing_is_built(after, tier):
    async with Scripted(size=0, reuse="reset") as pool:
        pool.reset_time = 0.05
        await (await pool.claim()).release(warm=True)
        await passes(after)
        assert (await pool.claim()).tier == tier and len(pool.attempts) == 1


@on_virtual_time
async def test_a_warm_slot_that_is_dead_costs_a_claim_only_the_next_one():
    async with Scripted(size=0, warm_size=2) as pool:
        await pool.full()
        pool.slots[0].dead, started = True, now()
        assert (await pool.claim()).tier == "warm" and now() - started < 0.1


@on_virtual_time
async def test_a_claim_that_leaves_while_its_slot_is_resumed_leaks_nothing():
    async with Scripted(size=0, warm_size=1) as pool:
        await pool.full()
        (await pool.claiming()).cancel()
        await passes(60)
        assert tiers(pool) == (0, 1) and pool.alive == 1


@on_virtual_time
async def test_warm_slots_expire_and_are_replaced():
    async with Scripted(size=0, warm_size=3, ttl=100) as pool:
        await passes(110)
        assert tiers(pool) == (0, 3) and all(slot.destroyed_at for slot in pool.slots[:3])


@on_virtual_time
async def test_pauses_that_fail_are_reported_and_tried_ever_less_often():
    async with Scripted(size=1, warm_size=1) as pool:
        pool.pause_error = OSError("no freezer")
        with pytest.raises(BuildError, match="could not be paused: no freezer"):
            await pool.full()
        await passes(300)
        assert len(pool.slots) < 25
        for _ in range(20):
            assert (await pool.claim()).tier == "hot"
            await passes(2)


@on_virtual_time
async def test_outdated_slots_are_replaced_while_the_pool_stays_full():
    async with Scripted(size=3, warm_size=1, reuse="reset") as pool:
        await pool.full()
        lease = await pool.claim()
        await pool.full()
        for slot in (old := list(pool.slots)):
            slot.on_outdated()
        await lease.release()
        for _ in range(50):
            await passes(0.1)
            assert pool.stats().hot >= 3
        assert all(slot.destroyed_at for slot in old) and tiers(pool) == (3, 1)


@on_virtual_time
async def test_a_slot_is_reused_max_reuses_times():
    async with Scripted(size=1, reuse="reset", max_reuses=2) as pool:
        await pool.full()
        for _ in range(3):
            await (await pool.claim()).release()
        assert pool.slots[0].resets == 2 and pool.slots[0].destroyed_at


@on_virtual_time
async def test_a_reset_that_outlasts_reset_timeout_destroys_the_slot_and_is_reported():
    class Told(Observer):
        def reset(self, slot, took, fault):
            resets.append((took, fault))

    resets = []
    async with Scripted(size=1, reuse="reset", observer=Told()) as pool:
        await pool.full()
        pool.reset_time = 31
        await (await pool.claim()).release()
        await passes(40)
        assert resets == [(30, "it took longer than its reset_timeout of 30 s")]
        assert pool.slots[0].destroyed_at and tiers(pool) == (1, 0)
