"""Pools under one cap, and a change of template, on virtual time."""

import asyncio
import random

import pytest

from stovetop import BuildError, PoolClosedError, PoolTimeoutError
from stovetop.engine.engine import Group
from support.scripted import Scripted, ScriptedBackend, now, on_virtual_time, passes


def backend_of(lease):
    return lease._entry.live.backend


@on_virtual_time
async def test_at_the_cap_the_oldest_claim_of_any_pool_goes_first_and_refill_last():
    group = Group(max_slots=2)
    async with Scripted(size=2, group=group) as a, Scripted(size=0, group=group) as b:
        await a.full()
        held = [await a.claim(), await b.claim()]
        first = await b.claiming()
        await passes(1)
        second = await a.claiming()
        await held[0].release()
        await passes(10)
        assert first.done() and not second.done()
        await held[1].release()
        await second


@on_virtual_time
async def test_at_the_cap_slots_that_grow_old_are_replaced_one_at_a_time():
    async with Scripted(size=4, ttl=100, group=Group(max_slots=4)) as pool:
        await pool.full()
        while now() < 400:
            await passes(0.5)
            assert pool.stats().hot >= 3
        assert len(pool.slots) >= 16


@pytest.mark.parametrize(("max_slots", "fewest"), [(None, 6), (6, 3)])
@on_virtual_time
async def test_a_new_template_takes_over_without_emptying_the_pool(max_slots, fewest):
    async with Scripted(size=6, group=Group(max_slots)) as pool:
        await pool.full()
        staging = asyncio.create_task(pool.engine.stage(new := ScriptedBackend()))
        while not staging.done():
            assert pool.stats().hot >= fewest
            await passes(0.1)
        pool.engine.commit()
        assert pool.stats().hot >= fewest
        assert {backend_of(await pool.claim()) for _ in range(6)} == {new}
        assert pool.closed


@on_virtual_time
async def test_a_template_that_does_not_build_changes_nothing():
    async with Scripted(size=2) as pool:
        await pool.full()
        broken = ScriptedBackend()
        broken.error = OSError("no such image")
        with pytest.raises(BuildError, match="no such image"):
            await pool.engine.stage(broken)
        pool.engine.unstage()
        await passes(5)
        assert (pool.stats().hot, pool.stats().last_error, len(pool.slots)) == (2, None, 2)
        assert broken.closed and not pool.closed


@on_virtual_time
async def test_a_staged_template_that_breaks_before_it_is_in_force_is_reported():
    async with Scripted(size=1) as pool:
        await pool.full()
        await pool.engine.stage(new := ScriptedBackend())
        new.error = OSError("no such image")
        new.slots[0].on_death("it was killed")
        await passes(5)
        with pytest.raises(BuildError, match="no such image"):
            pool.engine.check_staging()


@on_virtual_time
async def test_claims_that_wait_through_a_change_get_the_new_template():
    async with Scripted(size=0, build_time=100, max_leases=2) as pool:
        holder = await pool.claim()
        building, queued = await pool.claiming(), await pool.claiming()
        await pool.engine.stage(new := ScriptedBackend())
        pool.engine.commit()
        assert backend_of(await building) is new and not queued.done() and not pool.closed
        await holder.release()
        assert backend_of(await queued) is new and now() < 110


@on_virtual_time
async def test_with_every_place_leased_a_new_template_waits_its_turn_to_be_tried():
    async with Scripted(size=1, build_timeout=50, group=Group(max_slots=1)) as pool:
        holder = await pool.claim()
        with pytest.raises(PoolTimeoutError, match="no room"):
            await pool.engine.stage(ScriptedBackend())
        pool.engine.unstage()
        staging = asyncio.create_task(pool.engine.stage(new := ScriptedBackend()))
        await passes(1)
        later = await pool.claiming()
        await holder.release()
        await staging
        pool.engine.commit()
        assert backend_of(await later) is new


@on_virtual_time
async def test_a_drain_refuses_claims_and_ends_with_the_last_lease():
    async with Scripted(size=2) as pool:
        holder = await pool.claim()
        draining = asyncio.create_task(pool.engine.drain())
        await passes(100)
        with pytest.raises(PoolClosedError):
            await pool.claim()
        assert not draining.done() and pool.stats().hot == 0
        await holder.release()
        await draining


@pytest.mark.parametrize("seed", range(20))
@on_virtual_time
async def test_whatever_happens_the_cap_holds_and_every_claim_gets_the_template_in_force(seed):
    chance, cap, backends = random.Random(seed), 2 + seed % 4, []
    group = Group(cap)

    def new_backend(backend):
        backend.destroy_time = chance.choice([0, 0.3])
        backend.on_build = lambda: counts.append(sum(each.alive for each in backends))
        backends.append(backend)
        return backend

    async def hold(pool):
        for _ in range(15):
            await passes(chance.expovariate(1))
            oldest = backends.index(in_force[pool])
            claim = await pool.claiming(timeout=1000)
            if chance.random() < 0.2:
                await passes(chance.random())
                if claim.cancel():
                    continue
            lease = await claim
            assert backends.index(backend_of(lease)) >= oldest and not backend_of(lease).rejected
            await passes(chance.expovariate(1))
            lease.check()
            await lease.release()

    async def change(pool):
        for _ in range(5):
            await passes(chance.expovariate(0.2))
            backend = new_backend(ScriptedBackend(chance.uniform(0.1, 3)))
            backend.rejected = True
            await pool.engine.stage(backend)
            await passes(chance.choice([0, 2]))
            if chance.random() < 0.3:
                pool.engine.unstage()
            else:
                pool.engine.commit()
                backend.rejected, in_force[pool] = False, backend

    counts = []
    async with (
        Scripted(size=cap - 1, ttl=20, group=group) as a,
        Scripted(size=1, max_builds=1, group=group) as b,
    ):
        in_force = {a: new_backend(a), b: new_backend(b)}
        await asyncio.gather(*map(hold, [a, a, a, b, b]), change(a), change(b))
        await a.full()
        await b.full()
    assert max(counts) == cap and all(backend.closed for backend in backends)
