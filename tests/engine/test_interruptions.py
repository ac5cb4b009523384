"""A caller who leaves at the worst moment, a build that comes late, and a clock that jumps."""

import asyncio
import time

import pytest

from stovetop import LeaseEndedError
from stovetop.execution.calls import CodeCall
from stovetop.server.served_lease import ServedLease
from stovetop.store.holders import Terms
from support.scripted import Scripted, ScriptedSlot, now, on_virtual_time, passes

DAY = 86400


@on_virtual_time
async def test_a_waiter_cancelled_after_its_grant_and_before_it_wakes_leaves_the_slot_hot():
    async with Scripted(size=1, max_leases=1) as pool:
        lease = await pool.claim()
        await pool.full()
        waiter = await pool.claiming()
        lease.abandon()
        assert (pool.stats().leased, pool.stats().waiting) == (1, 0) and not waiter.done()
        waiter.cancel()
        with pytest.raises(asyncio.CancelledError):
            await waiter
        assert pool.stats().leased == 0
        assert (await pool.claim()).live is pool.slots[1]


@on_virtual_time
async def test_a_claim_cancelled_during_a_reset_leaves_the_slot_hot():
    async with Scripted(size=1, reuse="reset", wait=60) as pool:
        await pool.full()
        pool.reset_time, pool.build_time = 5, 1000
        await (await pool.claim()).release()
        waiter = await pool.claiming()
        assert pool.stats().waiting == 1
        waiter.cancel()
        await passes(6)
        assert waiter.cancelled() and pool.stats().leased == 0
        lease = await pool.claim()
        assert (lease.tier, lease.live, lease.live.resets) == ("hot", pool.slots[0], 1)


@on_virtual_time
async def test_a_release_cancelled_during_a_reset_gives_the_slot_to_nobody_until_it_is_clean(
    monkeypatch,
):
    monkeypatch.setattr(ScriptedSlot, "clear", lambda slot: passes(5))
    async with Scripted(size=1, reuse="reset", wait=60) as pool:
        await pool.full()
        pool.build_time = 1000
        release = asyncio.create_task((await pool.claim()).release())
        await passes(1)
        assert release.cancel()
        lease = await pool.claim()
        assert release.cancelled() and (lease.live, lease.live.resets) == (pool.slots[0], 1)


class Unstoppable(Scripted):
    """As with a container engine, a build that has been asked for goes on to its end."""

    async def build(self, order):
        building = asyncio.create_task(super().build(order))
        try:
            return await asyncio.shield(building)
        except asyncio.CancelledError:
            return await building


@on_virtual_time
async def test_close_waits_for_builds_that_cannot_be_stopped_and_destroys_their_slots():
    async with Unstoppable(size=2, build_time=10) as pool:
        await passes(1)
    assert [slot.destroyed_at for slot in pool.slots] == [10, 10]


@pytest.mark.parametrize("jump", [-400 * DAY, -600, 600, 400 * DAY])
@pytest.mark.parametrize("policy", ["base_stock", "seasonal", "utilization"])
@on_virtual_time
async def test_a_policy_goes_on_following_demand_after_a_jump_of_the_wall_clock(
    monkeypatch, policy, jump
):
    async def use():
        await (lease := await pool.claim()).release()
        return lease.tier

    async def traffic(count, gap):
        uses = []
        for _ in range(count):
            uses.append(asyncio.create_task(use()))
            await passes(gap)
        return await asyncio.gather(*uses)

    offset, sizing = 1.8e9, {"policy": policy}
    monkeypatch.setattr(time, "time", lambda: offset + now())
    async with Scripted(size="auto", sizing=sizing, build_time=10, max_builds=20).steered() as pool:
        await traffic(10, gap=60)
        before = pool.stats().size
        offset += jump
        tiers = await traffic(600, gap=2)
        assert pool.stats().size > before and not pool.engine.steering.sizer.failure
        assert set(tiers[-50:]) == {"hot"}


@on_virtual_time
async def test_a_daemon_that_was_held_up_gives_each_lease_its_whole_expiry_again():
    """Its clients' renewals are waiting to be read."""
    async with Scripted(size=0) as pool:
        lease = await pool.claim()
        ServedLease(lease, "pool", Terms("owner", expiry=30))
        asyncio.get_running_loop()._selector.now += DAY
        await passes(29)
        assert (await lease.run(CodeCall(code=""))).ok
        await passes(2)
        with pytest.raises(LeaseEndedError, match="expired after 30 s"):
            lease.check()
