import prometheus_client as prometheus
import pytest

from stovetop.core.stats import Stats
from stovetop.server.dashboard.series import POINTS, Series


def stats(hot=0, **claims):
    claims = {"hot": 0, "warm": 0, "building": 0, "cold": 0} | claims
    return Stats(hot, hot, 0, 0, 0, 0, 0, claims, 0, None, None, {})


@pytest.fixture
def times():
    buckets = (0.001, 0.01, 0.1, 1)
    return prometheus.Histogram("claim", "", ("pool", "tier"), registry=None, buckets=buckets)


def test_a_point_has_the_means_and_the_quantiles_of_its_own_step(times):
    series = Series("main", times)
    for tier, took in [("warm", 0.005)] * 8 + [("cold", 0.5)] * 2:
        times.labels("main", tier).observe(took)
    for second, hot in enumerate((1, 2, 4)):
        series.read(second, 1, stats(hot, warm=8, cold=2))
    busy, quiet = series.points("5m")
    assert (busy.hot, busy.claims, busy.hits, busy.demand) == (1.5, 10, 8, 5)
    assert 0.001 < busy.median < 0.01 and 0.1 < busy.p99 < 1
    assert (quiet.hot, quiet.claims, quiet.median, quiet.forecast) == (4, 0, None, None)


def test_a_claim_beyond_the_last_bucket_counts_as_its_bound(times):
    series = Series("main", times)
    times.labels("main", "cold").observe(60)
    series.read(0, 1, stats(cold=1))
    assert series.points("1h")[0].p99 == 1


def test_old_points_are_forgotten(times):
    series = Series("main", times)
    for second in range(4 * POINTS):
        series.read(second, 1, stats())
    assert len(points := series.points("5m")) == POINTS and points[0].time > 2 * POINTS
