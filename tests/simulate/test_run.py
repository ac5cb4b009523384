import asyncio
import bisect
from types import SimpleNamespace

import pytest

from stovetop import ConfigError
from stovetop.config.settings import PoolSettings
from stovetop.engine import steering
from stovetop.simulate.compare import best_fixed, compare, winner
from stovetop.simulate.run import World, run
from stovetop.simulate.trace import Rows, arrivals
from stovetop.sizing import lstm
from support.machine import lacking
from support.scripted import Scripted, now, on_virtual_time, passes
from support.traffic import DAY, HOUR, MONDAY, poisson, trace, wave


def pool(size="auto", **keys):
    return PoolSettings(**{"size": size, "max_builds": 1000, "max_size": 1000} | keys)


def test_a_case_worked_by_hand():
    outcome = run(trace([MONDAY + 10, MONDAY + 14], 100), pool(1), World(10, hold=(5, 5)))
    # The first claim's replacement is built from 10.01 s, and serves the second. The second's own
    # build then ends at 24 s.
    assert (outcome.claims, outcome.hits, outcome.waits["max"]) == (2, 1, pytest.approx(6.01))
    assert outcome.idle_slot_hours * HOUR == pytest.approx(10 + 76)
    assert outcome.slot_hours * HOUR == pytest.approx(86 + 2 * 10 + 2 * 5)


@pytest.mark.parametrize(
    "policy",
    ["base_stock", "seasonal", "utilization", pytest.param("lstm", marks=pytest.mark.slow)],
)
def test_deleting_the_future_changes_no_earlier_decision(policy):
    if policy == "lstm" and not lstm.has_torch():
        lacking("needs PyTorch: pip install torch")
    times = [float(MONDAY + 600 * row) for row in range(160)]
    counts = [600 * wave(5 * HOUR, 0.2)(time) for time in times]

    def decisions(rows):
        replayed = arrivals(Rows(times[:rows], counts[:rows], 600), scale=0.7)
        return run(replayed, pool(sizing=policy), World(30, learn=23 * HOUR)).sizes

    whole, cut = decisions(160), decisions(152)
    known = bisect.bisect(whole, (times[152],))
    assert known > 3 and whole[:known] == cut[:known]


@pytest.mark.parametrize("seed", [1, 2])
def test_on_a_daily_wave_base_stock_keeps_its_hit_rate_with_fewer_idle_slots(seed):
    replayed = trace(poisson(wave(DAY, 0.2), DAY, seed), DAY)
    auto, fixed = outcomes = compare(replayed, [pool()], World(30))
    assert auto.hit_rate >= 0.99 and auto.idle_slot_hours < 0.75 * fixed.idle_slot_hours
    assert winner(outcomes, 0.99) is auto


@pytest.mark.parametrize("hit_rate", [0.9, 0.99, 0.999])
def test_base_stock_keeps_any_hit_rate_when_claims_come_in_bursts(hit_rate):
    starts = poisson(0.05, DAY)
    times = [time + n / 4 for time in starts for n in range(1 + int(time * 1000) % 7)]
    outcome = run(trace(times, DAY + 2), pool(hit_rate=hit_rate), World(5))
    assert hit_rate <= outcome.hit_rate < hit_rate + (1 - hit_rate) * 0.8


@pytest.mark.parametrize(("max_builds", "fail_rate"), [(1000, 0), (7, 0), (1000, 0.2)])
def test_the_best_fixed_size_is_the_smallest_that_is_enough(max_builds, fail_rate):
    replayed, world = trace(poisson(0.5, HOUR), HOUR), World(10, fail_rate)
    size = best_fixed(replayed, pool(max_builds=max_builds), world).most_size
    smaller, enough = (
        run(replayed, pool(n, max_builds=max_builds), world) for n in (size - 1, size)
    )
    assert smaller.hit_rate < 0.99 <= enough.hit_rate


def test_a_failed_build_fails_only_the_claim_that_it_was_for():
    replayed = trace(times := poisson(0.05, DAY), DAY)
    cold, stocked = (run(replayed, pool(size), World(1, fail_rate=0.25)) for size in (0, 20))
    assert cold.failed / len(times) == pytest.approx(0.25, abs=0.03) and cold.claims == len(times)
    assert (stocked.failed, stocked.hit_rate) == (0, 1)


@on_virtual_time
async def test_the_engine_gives_the_same_hits_as_the_simulator(monkeypatch):
    monkeypatch.setattr(steering, "time", SimpleNamespace(time=lambda: MONDAY + now() - 5))
    times = poisson(wave(900, 1), HOUR / 2)
    for size in (7, "auto"):
        simulated = run(trace(times, HOUR / 2), pool(size), World(5))
        async with Scripted(5, size=size, max_builds=1000, ttl="never").steered() as live:
            await live.full()
            began, claims = now(), []
            for time in times:
                await passes(time - MONDAY + began - now())
                claims.append(asyncio.create_task(live.claim()))
            await asyncio.gather(*claims)
            assert live.stats().claims["hot"] == pytest.approx(simulated.hits, abs=3)


def test_a_trace_is_thinned_or_scaled_evenly():
    rows = Rows([0.0, 60.0, 180.0], [10_000, 0.5, 29_999.5], 60)
    for scale in (0.1, 1, 2.5):
        times = arrivals(rows, scale).times
        assert len(times) == pytest.approx(40_000 * scale, rel=0.05 * (scale != 1))
        assert sum(time < 60 for time in times) / len(times) == pytest.approx(0.25, abs=0.02)
        assert list(times) == sorted(times) and not any(60 <= time < 180 for time in times)
    with pytest.raises(ConfigError, match=r"thin it with --scale 0\.001"):
        arrivals(Rows([0.0], [1e9], 60))
