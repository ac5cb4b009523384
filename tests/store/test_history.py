import asyncio
import contextlib
import sqlite3
import time
from pathlib import Path

import pytest

from stovetop import AsyncPool, ConfigError, Pool, Sandbox
from stovetop.engine.steering import Steering
from stovetop.sizing.sizer import Sizer
from stovetop.store import history
from stovetop.store.history import Archive, History, archive, sqlite
from stovetop.store.history.counts import KEPT
from support import redis_server
from support.daemon import until
from support.machine import python
from support.redis_server import PASSWORD
from support.scripted import Scripted
from support.traffic import Constant, Total

RELEASED = sorted(Path(__file__).with_name("released").glob("traffic/*.sql"))


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(archive, "_BATCH_TIME", 0.01)
    monkeypatch.setattr(archive, "_RETRY_TIME", 0.01)


@pytest.fixture(params=["sqlite", pytest.param("redis", marks=pytest.mark.uses("redis"))])
def place(request, tmp_path):
    return request.getfixturevalue("redis").url if request.param == "redis" else tmp_path / "h.db"


@contextlib.contextmanager
def opened(place):
    try:
        yield (made := Archive(place))
    finally:
        asyncio.run(made.close())


def minute():
    return int(time.time()) // 60 * 60 - 60


def test_counts_add_up_stay_apart_by_pool_and_end_after_15_days(place):
    now, odd = minute(), "a:{b}*' é"
    for _ in range(2):
        with opened(place) as kept:
            kept.add("a", {now - KEPT - 7200: 9, now - 86400: 70_000, now: 1})
            kept.add(odd, {now: 5})
    assert history.read(place, "a") == [(now - 86400, 140_000), (now, 2)]
    assert history.read(place, odd) == [(now, 10)] and history.read(place, "b") == []
    if isinstance(place, Path):
        with contextlib.closing(sqlite3.connect(place)) as database:
            assert database.execute("SELECT count(*) FROM claims").fetchone() == (3,)


def test_replicas_share_redis_each_learns_its_share_and_every_key_expires(redis):
    now = minute()
    with opened(redis.url) as one, opened(redis.url) as other:
        one.add("a", {now - 600: 6, now: 4, now + 1: 2})
        other.add("a", {now: 4}, 30.0)
    assert history.read(redis.url, "a") == [(now - 600, 6), (now, 8), (now + 1, 2)]
    with opened(redis.url) as new:
        assert asyncio.run(new.recall("a", list))[0] == [(now - 600, 6), (now, 4), (now + 1, 1)]
    assert all(0 < redis.client.ttl(key) <= KEPT for key in redis.client.scan_iter())


def test_the_released_form_in_redis_is_read(redis):
    hour = minute() // 3600 - 1
    cells = bytes(4 * 61) + (6).to_bytes(4) + bytes(4 * 3539) + (2).to_bytes(4)
    redis.client.set(f"stovetop:traffic:1:{{a}}:{hour}", cells)
    redis.client.set("stovetop:traffic:1:{a}:build_time", "2.5")
    with opened(f"{redis.url}?decode_responses=True") as kept:
        assert asyncio.run(kept.recall("a", list)) == ([(hour * 3600 + 61, 3)], 2.5)


@pytest.mark.uses("redis")
def test_a_redis_cluster_takes_any_pools_and_counts_none_twice_after_a_failure():
    now, pools = minute(), ["b", "c", "d", "}no tag"]
    with redis_server.cluster() as (first, second), opened(first.url) as kept:
        second.client.config_set("maxmemory", 1)
        for pool in pools:
            kept.add(pool, {now - 7200: 1, now: 2}, 3.0)
        assert "maxmemory" in until(lambda: kept.problem)
        second.client.config_set("maxmemory", 0)
        until(lambda: not kept.problem)
        for pool in pools:
            assert asyncio.run(kept.recall(pool, list)) == ([(now - 7200, 1), (now, 2)], 3.0)
            assert history.read(second.url, pool) == [(now - 7200, 1), (now, 2)]
        assert first.client.dbsize() and second.client.dbsize()


def test_each_released_version_of_the_file_opens_whole(tmp_path):
    assert [int(dump.stem) for dump in RELEASED] == list(range(1, len(sqlite.MIGRATIONS) + 1))
    for dump in RELEASED:
        with contextlib.closing(sqlite3.connect(path := tmp_path / dump.stem)) as old:
            old.executescript(dump.read_text())
        with contextlib.closing(sqlite.SqliteStore(str(path))) as store:
            assert store.build_time("main") == 2.5
            assert store.read("main", 1_736_121_700, True) == [
                (1_736_121_600, 3),
                (1_736_121_605, 1),
            ]


def test_what_came_while_redis_was_down_is_written_when_it_is_back(redis, caplog):
    redis.kill()
    with opened(redis.url) as kept:
        assert asyncio.run(kept.recall("a", list)) == ([], None)
        kept.add("a", {(now := minute()): 3})
        assert f"Redis at 127.0.0.1:{redis.port}" in kept.problem
        redis.start()
        until(lambda: history.read(redis.url, "a") == [(now, 3)] and not kept.problem)
    assert len(caplog.records) == 2 and PASSWORD not in caplog.text


@pytest.mark.parametrize("url", ["redis://:se/cret@h", "redis://:secret@h:x", "redis://h?secret=1"])
def test_a_bad_url_is_refused_and_not_shown(url):
    with pytest.raises(ConfigError, match="history: write the URL as") as caught:
        Archive(url)
    assert "cret" not in str(caught.value)


def test_a_file_that_is_not_history_is_left_as_it_is(tmp_path):
    (path := tmp_path / "notes.db").write_text("mine" * 100)
    with opened(path) as kept:
        kept.add("a", {minute(): 1})
        assert "is damaged" in until(lambda: kept.problem)
    assert path.read_text() == "mine" * 100
    with pytest.raises(ConfigError, match="there is no folder"):
        Archive(tmp_path / "absent/h.db")


def test_a_new_pool_is_as_large_as_its_history_says_even_after_a_bare_exit(sandboxes, place):
    program = """
        import sys, stovetop
        pool = stovetop.Pool(stovetop.Sandbox(), size=1, history=sys.argv[1])
        for _ in range(4):
            pool.claim().release()
    """
    with python(program, str(place)) as first:
        assert first.wait() == 0
    with Pool(Sandbox(), size="auto", sizing=Total(), history=place) as pool:
        pool.wait_ready()
        assert pool.stats().hot == 4


def test_history_is_replayed_with_the_build_time_that_was_stored(place):
    async def main():
        async with Scripted(1000, size="auto", sizing=(policy := Constant())) as pool:
            sizer, engine = Sizer(pool.engine.settings), pool.engine
            learnt = asyncio.Event()
            engine.steer(Steering(engine.core, sizer, History(kept, "a"), learnt.set))
            await learnt.wait()
        assert {seen.build_time for seen in policy.seen} == {30} and policy.seen[0].replayed

    with opened(place) as kept:
        kept.add("a", {minute(): 3}, 30.0)
        asyncio.run(main())


def test_a_redis_that_hangs_holds_up_no_claim(sandboxes, redis):
    async def main():
        async with AsyncPool(Sandbox(), size="auto", history=redis.url) as pool:
            async with pool.claim() as lease:
                assert (await lease.run_code("6 * 7")).value == "42"
            await pool.wait_ready()
            redis.kill()

    redis.hang()
    asyncio.run(main())
