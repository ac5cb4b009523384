import math
import random

from hypothesis import given
from hypothesis import strategies as st

from stovetop.config.settings import PoolSettings
from stovetop.core.effects import Build, Destroy
from stovetop.core.limits import Capacity, clamp
from stovetop.core.pool import PoolCore
from stovetop.core.pressure import Pressure
from stovetop.core.states import State
from stovetop.core.table import Claim


@given(st.dictionaries(st.text(max_size=2), st.integers(0, 50)), st.integers(1, 100))
def test_clamping_uses_the_whole_cap_and_takes_from_the_largest(declared, cap):
    sizes = clamp(declared, cap)
    assert list(sizes) == list(declared) and clamp(declared, math.inf) == declared
    assert sum(sizes.values()) == min(cap, sum(declared.values()))
    for name, size in sizes.items():
        assert size == declared[name] or declared[name] > size >= max(sizes.values()) - 1


def settle(pool, now):
    while effects := pool.decide(now):
        for effect in effects:
            if isinstance(effect, Build):
                pool.built(effect.slot)
                pool.ready(effect.slot, now)
            elif isinstance(effect, Destroy):
                pool.destroyed(effect.slot)


def filled(capacity, size, now):
    pool = PoolCore(PoolSettings(size=size, health_interval="never"), random.Random(0), capacity)
    settle(pool, now)
    return pool


def test_the_oldest_slot_is_evicted_first_unless_its_pool_is_in_demand():
    capacity = Capacity()
    busy, old, young = (
        filled(capacity, 4, now=0),
        filled(capacity, 1, now=10),
        filled(capacity, 1, now=50),
    )
    for _ in range(3):
        busy.claim(Claim(99, 200))
    busy.decide(99)
    order = [capacity.evict(100, "for the test") for _ in range(4)]
    assert order == [old, young, busy, None] and len(busy.table[State.LEASED]) == 3


def test_under_pressure_a_pool_settles_below_the_limit_and_grows_back_afterwards():
    capacity = Capacity()
    pool, pressure = filled(capacity, 100, now=0), Pressure(capacity)

    def run(seconds, others):
        sizes = []
        for now in seconds:
            pressure.observe((pool.table.idle + others) / 120, now)
            pool.tiers.resize(min(100, pressure.ceilings.get(pool, 100)), 0)
            settle(pool, now)
            sizes.append(pool.table.idle)
        return sizes

    assert set(run(range(10), others=15)) == {100}
    (steady,) = set(run(range(10, 60), others=70)[-30:])
    assert 30 < steady <= 50
    assert run(range(60, 90), others=500)[-1] == 0
    assert run(range(90, 110), others=0)[-1] == 100 and not pressure.ceilings
