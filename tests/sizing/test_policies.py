import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stovetop import ConfigError
from stovetop.sizing import BaseStock, Observation, Seasonal, Utilization
from stovetop.sizing.stocking import slots_for
from support.traffic import DAY, HOUR, MONDAY, Feed

KINDS = [BaseStock, Seasonal, Utilization]


def office(time):
    return 2.0 if 9 * HOUR <= time % DAY < 17 * HOUR else 0.1


def changes(sizes, step=10):
    """When, and by how much."""
    return [(n * step, b - a) for n, (a, b) in enumerate(itertools.pairwise(sizes)) if a != b]


@pytest.mark.parametrize("mean", [0.05, 2.5, 15, 29, 31, 400])
@pytest.mark.parametrize("miss_rate", [0.1, 0.01, 0.001])
def test_the_cover_of_independent_claims_is_the_poisson_quantile(mean, miss_rate):
    def misses(size):
        logs = (k * math.log(mean) - mean - math.lgamma(k + 1) for k in range(size))
        return 1 - sum(map(math.exp, logs))

    exact = next(size for size in itertools.count(1) if misses(size) <= miss_rate)
    assert 0 <= slots_for(mean, miss_rate) - exact <= (mean > 30) * 2
    assert slots_for(mean, miss_rate, dispersion=5) > exact


@pytest.mark.parametrize("kind", KINDS)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 1e-9, 0.1, 7, 600, 40 * DAY, -5, -2 * DAY]),
            st.sampled_from([0, 0, 1, 3, 10**7]),
            st.floats(0, 1),
            st.sampled_from([0, 1e-4, 5, 3600]),
        ),
        max_size=30,
    )
)
def test_any_calls_at_any_spacing_give_a_size_within_the_bounds(kind, calls):
    policy, now = kind(min_size=2, max_size=50), MONDAY
    for elapsed, claims, missed, build_time in calls:
        now += elapsed
        seen = Observation(
            now=now, claims=claims, misses=int(claims * missed), build_time=build_time
        )
        size = policy.target(seen)
        assert type(size) is int and 2 <= size <= 50
        assert 0 <= policy.forecast < math.inf and policy.reason


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        (BaseStock, {"hit_rate": 99}, "hit_rate: write a share between 0 and 1"),
        (BaseStock, {"min_size": 5, "max_size": 4}, "max_size: 4 is less than min_size"),
        (Seasonal, {"window": "soon"}, "window: 'soon' is not a duration"),
        (Seasonal, {"safety_margin": 0}, "safety_margin"),
        (Utilization, {"timezone": "Mars/Olympus"}, "there is no time zone"),
        (Utilization, {"scale_down_below": 0.9}, "less than scale_up_above"),
    ],
)
def test_a_bad_option_is_named(kind, keys, message):
    with pytest.raises(ConfigError, match=message):
        kind(**keys)


def test_base_stock_covers_one_build_time_however_often_it_is_asked():
    sizes = [Feed(BaseStock())(2, 600, step)[-1] for step in (0.1, 1, 10, 60)]
    assert all(28 <= size <= 36 for size in sizes), sizes
    assert Feed(BaseStock(), build_time=100)(2, 600)[-1] > 200
    assert Feed(BaseStock(hit_rate=0.9999))(2, 600)[-1] > max(sizes)


def test_base_stock_follows_a_burst_within_seconds_and_falls_to_one_in_silence():
    feed = Feed(BaseStock())
    assert feed(0.1, HOUR)[-1] <= 6
    assert feed(10, 10, step=1)[-1] > 100
    assert feed(0, HOUR, step=60)[-1] <= 2 and feed(0, 6 * HOUR, step=60)[-1] == 1


def test_one_claim_is_not_taken_for_a_rate():
    feed = Feed(BaseStock(), build_time=300)
    assert feed(0, 10) + feed(10, 0.1, 0.1) + feed(0, 10) == [1, 1, 1]


def test_misses_widen_the_margin_unless_the_pool_was_at_its_max_size():
    missing, hitting, capped = Feed(BaseStock()), Feed(BaseStock()), Feed(BaseStock(max_size=20))
    assert missing(2, 600, missed=0.1)[-1] > hitting(2, 600)[-1] + 3
    assert "making up for misses" in missing.policy.reason
    capped(5, 600, missed=0.5)
    assert "making up" not in capped.policy.reason


def test_seasonal_grows_before_the_hour_that_was_busy_on_earlier_days():
    feed = Feed(Seasonal())
    feed(office, 3 * DAY + 7 * HOUR, step=60, replayed=True)
    early = feed(office, HOUR)[-1]
    assert early < 8 and feed(office, HOUR - 60)[-1] > 25
    assert "for the time of day" in feed.policy.reason


def test_seasonal_follows_a_trend_and_adds_its_safety_margin():
    feed = Feed(Seasonal())
    feed(lambda time: time / HOUR, 4 * HOUR)
    assert feed.policy.forecast == pytest.approx(4.25, abs=0.05)
    plain, safe = (Feed(Seasonal(safety_margin=m))(10, HOUR)[-1] for m in (1, 2))
    assert (plain, safe) == pytest.approx((slots_for(100, 0.01), slots_for(200, 0.01)), abs=1)


def test_seasonal_keeps_its_two_cooldowns():
    feed = Feed(Seasonal(scale_up_cooldown="5m", scale_down_cooldown="15m"))
    moves = changes(feed(lambda time: 6 - abs(time / HOUR - 6), 12 * HOUR))
    gaps = [(later - earlier, by) for (earlier, _), (later, by) in itertools.pairwise(moves)]
    assert min(gap for gap, by in gaps if by > 0) == 300
    assert min(gap for gap, by in gaps if by < 0) == 900


def test_utilization_settles_between_its_triggers_within_its_rate_limits():
    feed = Feed(Utilization())
    rising, falling = feed(30, HOUR), feed(2, 2 * HOUR)
    assert 0.3 <= 300 / rising[-1] <= 0.8 and 0.3 <= 20 / falling[-1] <= 0.8
    sizes = rising + falling
    by_minute = [later - earlier for earlier, later in zip(sizes, sizes[6:], strict=False)]
    assert (max(by_minute), min(by_minute)) == (50, -20)


def test_utilization_doubles_on_a_spike():
    feed = Feed(Utilization(max_up_per_minute=10_000))
    before = feed(1, 2 * HOUR)[-1]
    assert feed(20, 10)[-1] == 2 * before and "spiked" in feed.policy.reason


def test_utilization_keeps_the_weeks_average_for_the_hour_with_the_days_factor():
    def floor_at_noon_of_day(day):
        feed = Feed(Utilization(max_up_per_minute=10_000))
        feed(office, (7 + day) * DAY + 12 * HOUR - 120, step=60, replayed=True)
        return feed(0, 120)[-1]

    assert floor_at_noon_of_day(1) == pytest.approx(20 * 1.2 * 1.5, abs=1)
    assert floor_at_noon_of_day(5) == pytest.approx(20 * 1.2 * 0.8, abs=1)
