import pytest

from stovetop import PoolTimeoutError
from stovetop.server.daemon import machine_load
from support.daemon import until


def test_sizes_are_clamped_with_a_warning_and_the_cap_holds_for_claims(start):
    daemon = start("[limits]\nmax_slots = 4\n[pools.a]\nsize = 5\n[pools.b]\nsize = 1")
    warning = "pool 'a' is clamped: declared size 5, cap max_slots = 4, effective size 3"
    assert warning in daemon.log.read_text() and "'b' is clamped" not in daemon.log.read_text()
    daemon.wait_for("b", hot=1, why_short=None)
    daemon.wait_for("a", hot=3, size_target_declared=5, size_target_effective=3)
    assert "a is short: clamped from 5 to 3 by max_slots = 4" in daemon.command("status").out
    with daemon.connect() as client:
        leases = [client.claim("b") for _ in range(4)]
        assert daemon.pool("a")["why_short"] == "all max_slots = 4 are in use"
        with pytest.raises(PoolTimeoutError, match="max_slots=4"):
            client.claim("a", timeout=0.01)
        assert all(lease.exec("true").ok for lease in leases)
    assert daemon.metrics()["stovetop_evictions_total", "a"] == 3
    daemon.wait_for("a", hot=3)


def test_warm_slots_get_the_places_that_are_left_and_give_them_up_first(start):
    daemon = start(
        "[limits]\nmax_slots = 4\n[pools.a]\nsize = 1\nwarm_size = 5\n[pools.b]\nsize = 1"
    )
    daemon.wait_for("a", hot=1, warm=2)
    assert "warm_size 5, cap max_slots = 4, effective warm_size 2" in daemon.log.read_text()
    with daemon.connect() as client:
        assert all(client.claim("b").exec("true").ok for _ in range(3))
        daemon.wait_for("a", hot=1, warm=0)


def test_a_pool_that_has_cooled_is_not_short(start):
    daemon = start('[pools.a]\nsize = 3\nmin_size = 1\nwarm_size = 1\nidle_timeout = "50ms"')
    daemon.wait_for(hot=1, warm=1, building=0, why_short=None)


def test_short_of_memory_idle_slots_go_and_a_leased_one_stays(start):
    daemon = start('[limits]\nmemory = "128MiB"\n[pools.default]\nsize = 4')
    daemon.wait_for(hot=4)
    with daemon.connect() as client, client.claim() as hog:
        assert hog.run_code("kept = b'x' * (160 << 20)").ok
        pool = daemon.wait_for(hot=0, building=0, size_target_effective=0)
        assert "memory is short" in pool["why_short"]
        assert hog.run_code("len(kept) >> 20").value == "160"
        with client.claim() as other:
            assert other.tier == "cold"
    until(lambda: daemon.events(kind="destroy", reason="it was evicted for lack of memory"))
    assert daemon.metrics()["stovetop_resizes_total", "down", "default"] >= 1


def test_the_machine_is_short_of_memory_below_a_twentieth(tmp_path):
    def load(total, available):
        (tmp_path / "meminfo").write_text(f"MemTotal: {total} kB\nMemAvailable:  {available} kB\n")
        return machine_load(tmp_path / "meminfo")

    assert load(1000, 49) > 1 > load(1000, 51)
    assert load(2**30, 2**21) < 1
    assert machine_load(tmp_path / "absent") == 0
