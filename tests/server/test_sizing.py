import asyncio
import json

import pytest

from stovetop import AsyncPool, ConfigError, Pool, Sandbox, connect
from support.daemon import LISTEN, until
from support.machine import REPO
from support.redis_server import PASSWORD

OWN = {"PYTHONPATH": str(REPO / "tests")}
TOTAL = '[pools.main]\nsize = "auto"\nsizing.policy = "support.traffic:Total"\n'


def use(daemon, count, pool="-"):
    for _ in range(count):
        daemon.http("DELETE", daemon.claim(pool))


def test_each_change_is_reported_with_its_forecast_confidence_and_reason(start):
    daemon = start('[pools.main]\nsize = "auto"\nmax_size = 20')
    assert daemon.wait_for(hot=1)["sizing"]["reason"] == "it has seen no claims yet"
    use(daemon, 30)
    event = until(lambda: daemon.events(kind="resize"))[0]["reason"]
    assert event.startswith("from 1 to ") and "it expects" in event and "confidence" in event
    metrics = daemon.metrics()
    assert metrics["stovetop_sizing_forecast_claims_per_second", "main"] > 0
    assert metrics["stovetop_sizing_changes_total", "policy", "main"] >= 1
    assert 0 <= metrics["stovetop_sizing_confidence_ratio", "main"] <= 1
    shown = daemon.command("status").out
    assert "auto: " in shown and "main wants " in shown and "(base_stock, forecast " in shown


def test_what_was_learnt_outlasts_reloads_and_a_restart_and_can_be_simulated(start):
    daemon = start(TOTAL, **OWN)
    assert "no history yet" in daemon.command("simulate", "--build-time", "1s").err
    use(daemon, 4)
    daemon.wait_for(hot=4)
    for change in ("ttl = '1h'", "max_size = 50"):
        assert daemon.reload(TOTAL + change).status == 204
        until(lambda: daemon.pool()["sizing"]["reason"] == "the policy asks for it")
        assert daemon.pool()["hot"] == 4
    assert not daemon.events(kind="destroy", reason="the pool was made smaller")
    assert (
        "did you mean 'seasonal'"
        in daemon.reload(TOTAL.replace("support.traffic:Total", "sesonal")).message
    )
    daemon.path.write_text(TOTAL)
    daemon.stop()
    daemon.start().wait_for(hot=4)
    assert json.loads(daemon.command("simulate", "--build-time", "1s", "--json").out)["claims"] == 4


def test_a_reload_keeps_the_slots_of_a_schedule_and_of_an_announcement(start):
    always = 'start = "00:00", end = "24:00", timezone = "UTC", min_size = 3'
    daemon = start(config := f"[pools.main]\nsize = 1\nsizing.schedule = {{ {always} }}")
    daemon.http("POST", "/api/pools/main/expect", {"count": 2})
    daemon.wait_for(hot=5)
    assert daemon.reload(config.replace("= 3", "= 4")).status == 204
    daemon.wait_for(hot=6)
    assert not daemon.events(kind="destroy")


def test_pools_that_grow_share_max_slots(start):
    daemon = start(TOTAL + "[pools.other]\nsize = 4\n[limits]\nmax_slots = 6", **OWN)
    daemon.wait_for("other", hot=4)
    use(daemon, 5, "main")
    main = daemon.wait_for("main", size_target_declared=5, hot=3)
    assert main["why_short"] == "clamped from 5 to 3 by max_slots = 6"
    assert (
        "shares max_slots = 6 with pool 'main'"
        in daemon.events(kind="resize", pool="other")[0]["reason"]
    )


def test_a_policy_that_observes_is_reported_and_the_fixed_size_serves(start):
    daemon = start(TOTAL.replace('"auto"', "1") + "sizing.observe_only = true", **OWN)
    use(daemon, 3)
    until(lambda: daemon.pool()["sizing"]["target"] == 3)
    assert daemon.wait_for(hot=1)["size_target_effective"] == 1
    assert " to 3: " in daemon.events(kind="would_resize")[-1]["reason"]
    assert not daemon.events(kind="resize") and "main would want 3" in daemon.command("status").out


def test_a_fan_out_is_announced_over_http_within_the_tokens_rights(start):
    tokens = '[tokens.ci]\npools = ["main"]\nmax_leases = 2\n'
    daemon = start(f"{LISTEN}{tokens}[pools.main]\nsize = 0\nmax_size = 6\n[pools.other]\nsize = 0")

    def expect(pool, token=None, **body):
        return daemon.http("POST", f"/api/pools/{pool}/expect", body, token)

    assert expect("main", daemon.token("ci"), count=5).json == {"count": 2}
    assert expect("other", daemon.token("ci"), count=5).status in (403, 404)
    for body in ({}, {"count": -1}, {"count": 1, "within": "never"}, {"count": 1, "n": 1}):
        assert expect("main", **body).status == 400
    with connect("unix:///nonexistent", daemon.socket_url) as client:
        assert client.expect(1, "main", within=600) == 1

    async def announce():
        async with connect(daemon.socket_url) as client:
            return await client.expect(100, "main")

    assert asyncio.run(announce()) == 3
    assert daemon.wait_for("main", hot=6)["sizing"]["expected"] == 6


def test_a_program_announces_a_fan_out_to_its_own_pool(sandboxes):
    async def announce():
        async with AsyncPool(Sandbox(), size=0) as pool:
            await pool.expect(2)
            await pool.wait_ready()
            return (await pool.stats()).hot

    assert asyncio.run(announce()) == 2
    with Pool(Sandbox(), size="auto") as pool:
        with pytest.raises(ConfigError, match="whole"):
            pool.expect(2.5)
        assert pool.expect(5) == 5
        pool.wait_ready()
        assert {pool.claim().tier for _ in range(5)} == {"hot"}


def test_a_new_replica_starts_from_redis_and_losing_it_fails_no_claim(start, redis, tmp_path):
    config = f'{TOTAL}history = "{redis.url}"'
    first = start(config, tmp_path / "first", **OWN)
    use(first, 3)
    first.stop()
    second = start(config, tmp_path / "second", **OWN)
    second.wait_for(hot=3)
    redis.kill()
    use(second, 2)
    (warning,) = until(lambda: second.overview()["daemon"]["warnings"])
    use(second, 1)
    second.wait_for(hot=6)
    assert "Redis at" in warning and PASSWORD not in warning + second.log.read_text()


def test_damaged_history_is_kept_and_does_not_stop_the_daemon(start):
    (daemon := start(TOTAL, **OWN)).stop()
    (path := daemon.state / "traffic.db").write_bytes(b"garbage!" * 999)
    use(daemon.start(), 1)
    assert "is damaged" in until(lambda: daemon.overview()["daemon"]["warnings"])[0]
    assert path.read_bytes() == b"garbage!" * 999
