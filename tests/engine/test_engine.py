"""The engine on a scripted backend and virtual time, where every race can be staged."""

import asyncio
import itertools

import pytest

from stovetop import (
    BuildError,
    IsolationError,
    LeaseEndedError,
    PoolClosedError,
    PoolTimeoutError,
    UnsavedWorkError,
)
from stovetop.errors import SlotLostError
from stovetop.execution.calls import CodeCall
from support.scripted import Scripted, now, on_virtual_time, passes


async def number(lease):
    return int((await lease.run(CodeCall(code=""))).stdout)


@on_virtual_time
async def test_a_claim_takes_the_oldest_hot_slot_even_after_health_checks():
    async with Scripted(size=6, health_interval=5) as pool:
        await passes(60)
        assert [await number(await pool.claim()) for _ in range(6)] == [0, 1, 2, 3, 4, 5]
        assert pool.stats().claims["hot"] == 6


@on_virtual_time
async def test_a_miss_waits_for_a_slot_that_is_nearly_ready():
    async with Scripted(size=1) as pool:
        await pool.full()
        await pool.claim()
        await passes(0.95)
        started = now()
        assert (await pool.claim()).tier == "building"
        assert now() - started < 0.1


@on_virtual_time
async def test_a_miss_starts_cold_at_once_if_no_slot_is_near():
    async with Scripted(size=1) as pool:
        await pool.full()
        await pool.claim()
        await passes(0.5)
        await pool.claiming()
        await passes(0)
        assert pool.attempts[-1] == now()


@on_virtual_time
async def test_a_refill_that_hangs_costs_a_claim_no_more_than_wait():
    async with Scripted(size=10, build_time=1000) as pool:
        await passes(1)
        pool.build_time = 1
        assert (await pool.claim()).tier == "cold"
        assert now() == pytest.approx(2.1)


@on_virtual_time
async def test_a_broken_refill_falls_back_to_a_cold_start():
    async with Scripted(size=1, wait=60, max_builds=2) as pool:
        pool.error = OSError("disk full")
        await passes(0.5)
        pool.error = None
        assert (await pool.claim()).tier == "cold"
        assert now() == 2


@on_virtual_time
async def test_a_waiter_cancelled_as_it_is_handed_a_slot_gives_it_back():
    for turns in range(6):
        async with Scripted(size=0) as pool:
            waiter = await pool.claiming()
            await passes(1)
            for _ in range(turns):
                await passes(0)
            if waiter.cancel():
                with pytest.raises(asyncio.CancelledError):
                    await waiter
                assert pool.stats().leased == 0


@on_virtual_time
async def test_a_claim_cancelled_while_its_slot_is_being_assigned_destroys_the_slot():
    async with Scripted(size=1) as pool:
        await pool.full()
        pool.assign_time = 1
        waiter = await pool.claiming(env={"SECRET": "s"})
        waiter.cancel()
        await passes(0.1)
        assert waiter.cancelled()
        assert pool.slots[0].destroyed_at is not None


@on_virtual_time
async def test_a_claim_cancelled_during_a_check_leaves_the_slot_hot():
    async with Scripted(size=1, health_interval=10, wait=60) as pool:
        pool.check_time = 5
        await passes(13)
        waiter = await pool.claiming()
        assert pool.stats().waiting == 1
        waiter.cancel()
        await passes(5)
        assert waiter.cancelled()
        assert await number(await pool.claim()) == 0


@on_virtual_time
async def test_a_cancelled_release_still_destroys_the_slot():
    async with Scripted(size=0) as pool:
        pool.destroy_time = 1
        release = asyncio.create_task((await pool.claim()).release())
        await passes(0.5)
        release.cancel()
        await passes(1)
        assert release.cancelled() and pool.slots[0].destroyed_at == 2


@on_virtual_time
async def test_a_build_whose_caller_left_is_finished_and_parked_for_a_while():
    async with Scripted(size=0) as pool:
        (await pool.claiming()).cancel()
        await passes(2)
        assert (await pool.claim()).tier == "hot"
        (await pool.claiming()).cancel()
        await passes(40)
        assert pool.stats().hot == 0 and pool.slots[1].destroyed_at


@on_virtual_time
async def test_the_oldest_waiter_goes_before_a_releaser_who_claims_again():
    async with Scripted(size=3, max_leases=1) as pool:
        await pool.full()
        lease = await pool.claim()
        first, second = await pool.claiming(), await pool.claiming()
        lease.abandon()
        again = await pool.claiming()
        for served, *behind in ([first, second, again], [second, again], [again]):
            lease = await served
            await passes(5)
            assert not any(task.done() for task in behind)
            await lease.release()


@on_virtual_time
async def test_one_deadline_covers_the_queue_the_wait_and_the_build():
    async with Scripted(size=0, max_leases=1, build_time=3) as pool:
        lease = await pool.claim()
        started, waiter = now(), await pool.claiming(timeout=4)
        await passes(2)
        await lease.release()
        with pytest.raises(PoolTimeoutError, match=r"after 4 s: .* 1 building, 0 leased of max_l"):
            await waiter
        assert now() - started == 4


@on_virtual_time
async def test_a_claim_that_cannot_wait_still_gets_a_hot_slot():
    async with Scripted(size=1) as pool:
        await pool.full()
        assert (await pool.claim(timeout=0)).tier == "hot"
        with pytest.raises(PoolTimeoutError):
            await pool.claim(timeout=0)


@on_virtual_time
async def test_slots_born_together_are_replaced_apart_and_before_they_go():
    async with Scripted(size=8, max_builds=9, ttl=1000) as pool:
        await pool.full()
        for _ in range(1000):
            await passes(1)
            assert pool.stats().hot >= 8
        ends = [slot.destroyed_at for slot in pool.slots[:8]]
        assert len(set(ends)) == 8 and max(ends) - min(ends) > 20


@on_virtual_time
async def test_a_slot_is_not_served_past_its_ttl_even_if_it_cannot_be_replaced():
    async with Scripted(size=1, ttl=100) as pool:
        await pool.full()
        pool.error = OSError("no")
        await passes(99)
        assert pool.stats().hot == 1
        await passes(2)
        assert pool.stats().hot == 0


@on_virtual_time
async def test_failing_builds_back_off_to_a_cap_show_their_cause_and_recover():
    async with Scripted(size=5, build_time=0.001) as pool:
        pool.error = OSError("disk full")
        await passes(600)
        gaps = [b - a for a, b in itertools.pairwise(pool.attempts)]
        assert len(gaps) < 40 and 24 <= max(gaps) <= 30.01
        assert "disk full" in pool.stats().last_error
        pool.error = None
        await passes(31)
        assert (pool.stats().hot, pool.stats().last_error) == (5, None)


@on_virtual_time
async def test_a_claim_and_wait_ready_say_why_builds_fail():
    async with Scripted(size=1) as pool:
        pool.error = OSError("disk full")
        for wait in (pool.full, pool.claim):
            with pytest.raises(BuildError, match="disk full"):
                await wait()
        with pytest.raises(PoolTimeoutError, match=r"The last build failed: .*disk full"):
            await pool.claim(timeout=0.5)


@on_virtual_time
async def test_wait_ready_rides_out_a_passing_failure_but_not_a_permanent_one():
    async with Scripted(size=1) as pool:
        pool.error = OSError("busy")
        await passes(0.5)
        pool.error = None
        await pool.full()
    async with Scripted(size=1) as pool:
        pool.error = IsolationError("no namespaces")
        with pytest.raises(IsolationError):
            await pool.full()
        assert len(pool.attempts) == 1


@on_virtual_time
async def test_a_build_that_hangs_is_given_up():
    async with Scripted(size=0, build_time=1000, build_timeout=5) as pool:
        with pytest.raises(BuildError, match="build_timeout of 5 s"):
            await pool.claim()


@on_virtual_time
async def test_a_slot_that_dies_while_it_warms_is_destroyed_and_tried_twice_more():
    async with Scripted(size=0) as pool:
        pool.warm_error = SlotLostError("its parent died")
        with pytest.raises(BuildError, match="its parent died"):
            await pool.claim()
        assert len(pool.slots) == 3


@on_virtual_time
async def test_refill_neither_stops_nor_overshoots_and_its_builds_are_bounded():
    async with Scripted(size=20, max_builds=4) as pool:
        for round in range(3):
            await pool.full()
            await passes(10)
            assert (pool.stats().hot, len(pool.slots)) == (20, 20 * (round + 1))
            for _ in range(20):
                await (await pool.claim()).release()
        assert pool.most_building == 3


@on_virtual_time
async def test_cold_claims_are_built_before_refill_and_within_the_bound():
    async with Scripted(size=20, max_builds=2, wait=0) as pool:
        await asyncio.gather(*(pool.claim() for _ in range(6)))
        assert now() == 3
        assert pool.most_building == 2


@on_virtual_time
async def test_refill_waits_for_a_pause_in_a_burst_only_while_half_the_pool_is_left():
    async with Scripted(size=10) as pool:
        await pool.full()
        building = []
        for _ in range(7):
            await pool.claim()
            building.append(bool(pool.stats().building))
        assert building == [False] * 5 + [True] * 2


@on_virtual_time
async def test_two_claims_never_get_one_slot():
    async with Scripted(size=5) as pool:
        leases = await asyncio.gather(*(pool.claim() for _ in range(50)))
        assert len({await number(lease) for lease in leases}) == 50


@on_virtual_time
async def test_close_fails_waiters_ends_leases_and_destroys_builds_in_flight():
    async with Scripted(size=2, max_leases=2) as pool:
        await pool.full()
        lease = await pool.claim()
        await pool.claim()
        waiter, watcher = await pool.claiming(), asyncio.create_task(pool.full())
        await passes(0.5)
        assert pool.building
    for refused in (waiter, watcher, pool.claim()):
        with pytest.raises(PoolClosedError):
            await refused
    with pytest.raises(LeaseEndedError, match="the pool was closed"):
        await number(lease)
    assert pool.building == 0


@on_virtual_time
async def test_a_slot_seen_to_die_is_replaced_and_never_handed_out():
    async with Scripted(size=2) as pool:
        await pool.full()
        pool.slots[0].on_death("killed")
        assert await number(await pool.claim()) == 1
        await pool.full()


@on_virtual_time
async def test_a_health_check_finds_a_slot_that_died_unseen():
    async with Scripted(size=1, health_interval=10) as pool:
        await pool.full()
        pool.slots[0].dead = True
        await passes(15)
        assert pool.slots[0].destroyed_at and pool.stats().hot == 1


@on_virtual_time
async def test_dead_slots_that_were_handed_out_are_swapped_before_their_first_use():
    async with Scripted(size=2) as pool:
        await pool.full()
        pool.slots[0].dead = pool.slots[1].dead = True
        lease = await pool.claim(env={"A": "1"}, role="qa")
        first, second = await asyncio.gather(number(lease), number(lease))
        assert first == second >= 2
        assert pool.slots[first].env == {"A": "1", "STOVETOP_ROLE": "qa"}
        assert pool.stats().leased == 1


@on_virtual_time
async def test_a_release_during_such_a_swap_leaks_nothing():
    async with Scripted(size=0) as pool:
        lease = await pool.claim()
        pool.slots[0].dead = True
        using = asyncio.create_task(number(lease))
        await passes(0.5)
        await lease.release()
        with pytest.raises(LeaseEndedError):
            await using
        await passes(1)
        assert pool.stats().leased == 0


@on_virtual_time
async def test_a_slot_that_dies_after_use_is_never_swapped_behind_its_holders_back():
    async with Scripted(size=2) as pool:
        lease = await pool.claim()
        pool.slots[await number(lease)].dead = True
        with pytest.raises(LeaseEndedError, match="it was killed"):
            await number(lease)
        assert pool.stats().leased == 0


@on_virtual_time
async def test_a_lease_ends_at_its_timeout_and_frees_its_place():
    async with Scripted(size=1, max_leases=1, lease_timeout=30) as pool:
        lease = await pool.claim()
        await pool.claim()
        assert now() == 31
        with pytest.raises(LeaseEndedError, match="lease_timeout of 30 s"):
            await number(lease)


@on_virtual_time
async def test_a_jump_of_the_wall_clock_expires_nothing(monkeypatch):
    async with Scripted(size=1, ttl=100, lease_timeout=100) as pool:
        lease = await pool.claim()
        await pool.full()
        monkeypatch.setattr("time.time", lambda: 4e9)
        assert (await pool.claim()).tier == "hot"
        assert await number(lease) == 0


@on_virtual_time
async def test_a_slot_with_unsaved_work_is_held_and_does_not_starve_the_pool():
    async with Scripted(size=1, max_leases=1) as pool:
        lease = await pool.claim()
        pool.slots[0].unsaved = True
        with pytest.raises(UnsavedWorkError, match=r"notes\.txt"):
            await lease.release()
        assert await number(await pool.claim()) == 1
        assert pool.stats().held == 1
        pool.slots[0].unsaved = False
        await lease.release()
        assert pool.slots[0].destroyed_at is not None


@on_virtual_time
async def test_a_reset_slot_is_next_in_line_and_its_last_lease_stays_ended():
    async with Scripted(size=1, reuse="reset") as pool:
        pool.reset_time = 0.05
        for _ in range(5):
            await pool.full()
            lease = await pool.claim()
            assert await number(lease) == 0
            await passes(2)
            await lease.release()
            await passes(60)
        await pool.claim()
        with pytest.raises(LeaseEndedError):
            await number(lease)
        await lease.release()
        assert (len(pool.slots), pool.slots[0].resets, pool.stats().leased) == (2, 5, 1)


@on_virtual_time
async def test_a_reset_that_fails_or_is_cut_short_destroys_the_slot():
    async with Scripted(size=1, reuse="reset") as pool:
        pool.reset_time = 10
        first, second = await pool.claim(), await pool.claim()
        pool.slots[0].dead = True
        await first.release()
        await passes(11)
        assert pool.slots[0].destroyed_at is not None
        await second.release()
    assert [slot.resets for slot in pool.slots[:2]] == [0, 0]


@on_virtual_time
async def test_slow_checks_leave_half_the_pool_for_claims():
    async with Scripted(size=4) as pool:
        await pool.full()
        pool.check_time = 5
        for slot in pool.slots:
            slot.on_stale()
        assert [(await pool.claim()).tier for _ in range(2)] == ["hot", "hot"]
        await passes(6)
        assert [slot.checks for slot in pool.slots[:4]] == [1, 1, 0, 0]
