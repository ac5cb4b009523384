import os
import signal
from pathlib import Path

import pytest

from stovetop import ConfigError
from support.daemon import LISTEN, until

POOL = '[pools.a]\nsize = 3\nmounts = [".:/out:rw"]\nwarmup = "version = {}"\n'
GATED = "2; open('/out/gate').read()"


def children(daemon):
    """One for each template that is running."""
    return (
        Path(f"/proc/{daemon.process.pid}/task/{daemon.process.pid}/children").read_text().split()
    )


def version(client):
    with client.claim("a") as lease:
        return int(lease.run_code("version").value), lease.tier


def test_a_changed_template_rolls_without_emptying_the_pool_or_touching_a_lease(start, tmp_path):
    os.mkfifo(tmp_path / "gate")
    daemon = start(POOL.format(1))
    with daemon.connect() as client, client.claim("a") as old:
        old.run_code("mine = 'kept'")
        daemon.path.write_text(POOL.format(GATED))
        daemon.process.send_signal(signal.SIGHUP)
        with open(tmp_path / "gate", "w"):  # The new template is warming until this closes.
            daemon.wait_for(hot=3)
            assert version(client) == (1, "hot")
            daemon.wait_for(hot=3)

        def switched():
            assert daemon.pool()["hot"] == 3
            return not daemon.overview()["daemon"]["config_changed"]

        until(switched)
        assert [version(client) for _ in range(3)] == [(2, "hot")] * 3
        assert old.run_code("version, mine").value == "(1, 'kept')"
        with_both = len(children(daemon))
    until(lambda: len(children(daemon)) == with_both - 1)


def test_a_bad_file_leaves_the_running_pools_alone(start):
    daemon = start(POOL.format(1))
    daemon.wait_for(hot=3)
    for config, says in (
        ("[pools.a", "not valid TOML"),
        (POOL.format(2) + "sise = 1", "pool 'a': unknown key 'sise'; did you mean 'size'?"),
        (POOL.format("1 / 0") + "[pools.b]", "pool 'a': warmup failed"),
        (POOL.format(2) + '[pools.b]\nworkspace = "gone"', "pool 'b': workspace"),
        (POOL.format(2) + '[server]\nlisten = "127.0.0.1:0"', "restart the daemon"),
    ):
        refusal = daemon.reload(config)
        assert refusal.status == 400 and says in refusal.message
        assert says in daemon.overview()["daemon"]["warnings"][0] and says in daemon.log.read_text()
        assert [(name, pool["hot"]) for name, pool in daemon.pools().items()] == [("a", 3)]
    daemon.path.unlink()
    daemon.process.send_signal(signal.SIGHUP)
    until(lambda: "cannot be read" in daemon.overview()["daemon"]["warnings"][0])
    with daemon.connect() as client:
        assert version(client) == (1, "hot")
    assert daemon.reload(POOL.format(1)).status == 204
    assert daemon.overview()["daemon"]["warnings"] == []
    until(lambda: len(children(daemon)) == 1)


def test_at_the_cap_a_template_is_still_tried_before_it_takes_over(start):
    config = "[limits]\nmax_slots = 2\n[pools.a]\nsize = 2\n[pools.b]\nsize = 0\n"
    daemon = start(config)
    daemon.wait_for("a", hot=2)
    assert "No module named 'absent'" in daemon.reload(config + 'preload = ["absent"]').message
    daemon.wait_for("a", hot=2)


def test_a_reload_may_use_the_room_that_it_brings_and_takes_a_pool_from_waiting_claims(start):
    config = LISTEN + "[limits]\nmax_slots = {}\n[tokens.t]\npools = {}\n[pools.a]\nwarmup = '{}'"
    daemon = start(config.format(1, ["a"], 1))
    daemon.claim()
    with daemon.asking("POST", "/api/pools/a/claims", token=daemon.token("t")) as waiting:
        daemon.wait_for(waiting=1)
        assert daemon.reload(config.format(1, [], 1)).status == 204
        assert daemon.reload(config.format(5, [], 2)).status == 204
        assert waiting.getresponse().status == 410
    assert daemon.pool()["leased"] == 1


def test_a_later_reload_takes_the_place_of_one_that_hangs(start, tmp_path):
    os.mkfifo(tmp_path / "gate")
    daemon = start(POOL.format(1))
    daemon.path.write_text(POOL.format(GATED))
    daemon.process.send_signal(signal.SIGHUP)
    with open(tmp_path / "gate", "w"), daemon.connect() as client:
        assert daemon.reload(POOL.format(3)).status == 204
        assert version(client)[0] == 3
        until(lambda: len(children(daemon)) == 1)


def test_pools_are_added_resized_and_removed_and_a_removed_one_keeps_its_leases(start):
    daemon = start("[pools.a]\nsize = 3\n[pools.b]")
    with daemon.connect() as client, client.claim("b") as lease:
        daemon.wait_for("a", hot=3)
        assert daemon.reload("[pools.a]\nsize = 1\ntimeout = 0.01\n[pools.c]").status == 204
        assert list(daemon.pools()) == ["a", "c"] and daemon.pool("a")["hot"] == 1
        assert client.claim("a").run_code("while True: pass").timed_out
        assert "'b' was removed, and still has 1" in daemon.overview()["daemon"]["warnings"][0]
        assert lease.exec("true").ok and client.claim("c").exec("true").ok
        with pytest.raises(ConfigError, match="unknown pool 'b'"):
            client.claim("b")
    until(lambda: len(children(daemon)) == 2)
    assert not daemon.events(reason="its template changed")
