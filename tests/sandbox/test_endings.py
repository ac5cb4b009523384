"""However a slot, its parent or the host program ends, nothing is left behind."""

import gc
import os
import select
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from stovetop import LeaseEndedError, Pool, Sandbox
from stovetop.backends.sandbox.jail import Jail
from support.daemon import until
from support.machine import cgroups_of, descendants, pids_of, python, watching

HOST = """
    import sys
    from stovetop import Pool, Sandbox
    pool = Pool(Sandbox(), size=2)
    lease = pool.claim()
    lease.exec("setsid sleep 1000 &")
    pool.wait_ready()
"""


def test_release_returns_once_every_process_of_the_slot_is_dead(pool_of):
    lease = pool_of().claim()
    lease.exec("setsid sh -c 'trap \"\" TERM HUP; exec sleep 1000' &")
    lease.run_code("import subprocess; subprocess.Popen(['sleep', '1000'], start_new_session=True)")
    pids = pids_of(lease)
    with watching(pids) as running:
        assert running() >= 5
        lease.release()
        assert running() == 0


@pytest.mark.parametrize("fork", [False, True], ids=["alone", "with a fork that lives on"])
def test_sigkill_of_the_host_program_leaves_no_process_mount_or_cgroup(fork):
    mounts = Path("/proc/self/mountinfo").read_text()
    rest = f"    import os; {'os.fork() or sys.stdin.read(); ' * fork}print(); sys.stdin.read()"
    with python(HOST + rest, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as host:
        host.stdout.readline()
        ours = [pid for pid in descendants(host.pid) if os.getsid(pid) != os.getsid(0)]
        with watching(ours) as running:
            assert running() >= 10
            host.kill()
            assert running(patience=30) == 0
    assert Path("/proc/self/mountinfo").read_text() == mounts
    assert cgroups_of(host.pid) == []


def test_sigkill_of_the_host_program_ends_a_warmup_that_hangs(tmp_path):
    os.mkfifo(tmp_path / "gate")
    source = """
        import sys
        from stovetop import Pool, Sandbox
        warmup = "open('/out/gate', 'w').close()\\nwhile True: pass"
        Pool(Sandbox(warmup=warmup, mounts=[sys.argv[1] + ":/out:rw"])).claim()
    """
    with python(source, tmp_path) as host:
        (tmp_path / "gate").read_text()
        with watching(descendants(host.pid)) as running:
            host.kill()
            assert running(patience=30) == 0


def test_a_program_that_forgets_to_close_exits_cleanly():
    with python(HOST, stderr=subprocess.STDOUT) as host:
        assert host.stdout.read() == ""
    assert host.returncode == 0 and cgroups_of(host.pid) == []


def test_a_fork_of_the_host_program_forgets_the_pool_without_closing_it():
    rest = """
    import os, stovetop, warnings
    warnings.simplefilter("ignore")
    lease.run_code("x = 1")
    if os.fork() == 0:
        for use in (pool.claim, pool.stats, lambda: lease.exec("true")):
            try: use()
            except stovetop.PoolClosedError as error: print("forked" in str(error))
        lease.release(); pool.close(); sys.exit()
    os.wait()
    print(lease.run_code("x").value, pool.claim().tier)
    """
    with python(HOST + rest, stderr=subprocess.STDOUT) as host:
        assert host.stdout.read().split() == ["True", "True", "True", "1", "hot"]


def test_ctrl_c_stops_a_call_and_keeps_the_lease():
    rest = """
    try: lease.run_code("x = 1; print(1)\\nwhile True: pass", on_stdout=lambda _: print(flush=True))
    except KeyboardInterrupt: print(lease.run_code("x").value)
    """
    with python(HOST + rest, start_new_session=True) as host:
        host.stdout.readline()
        os.killpg(host.pid, signal.SIGINT)
        assert host.stdout.read() == "1\n"


@pytest.mark.parametrize("victim", ["watchdog", "parent", "anchor", "broker", "inits", "guests"])
def test_claims_succeed_straight_after_any_of_the_pools_processes_is_killed(victim):
    before, groups = set(descendants()), set(cgroups_of(os.getpid()))
    with Pool(Sandbox(), size=3) as pool:
        pool.wait_ready()
        watchdog, parent, anchor, *rest = (pid for pid in descendants() if pid not in before)
        inits = descendants(anchor)
        victims = {"watchdog": [watchdog], "parent": [parent], "anchor": [anchor], "inits": inits}
        broker, *guests = [pid for pid in rest if pid not in inits]
        victims["broker"] = [broker]
        with watching(guests) as running:
            for pid in victims.get(victim, guests):
                os.kill(pid, signal.SIGKILL)
            # A guest that is killed directly can take no further request, so there is no wait.
            assert victim == "guests" or running(patience=30) == 0
        for _ in range(5):
            with pool.claim() as lease:
                assert lease.run_code("1 + 1").value == "2"
        pool.wait_ready()
    assert set(descendants()) <= before and set(cgroups_of(os.getpid())) <= groups


@pytest.mark.parametrize("victim", range(4), ids=["watchdog", "parent", "anchor", "broker"])
def test_a_claim_succeeds_though_a_process_is_killed_while_the_parent_warms(victim, tmp_path):
    os.mkfifo(gate := tmp_path / "gate")
    warmup = "import os; os.path.exists('/out/gate') and open('/out/gate').read()"
    template, before = Sandbox(warmup=warmup, mounts=[f"{tmp_path}:/out:rw"]), set(descendants())
    with Pool(template, size=0) as pool, ThreadPoolExecutor() as threads:
        claiming = threads.submit(pool.claim)
        with gate.open("w"):
            gate.unlink()
            pid = [pid for pid in descendants() if pid not in before][victim]
            with watching([pid]) as running:
                os.kill(pid, signal.SIGKILL)
                assert running(patience=30) == 0
        assert claiming.result().run_code("1 + 1").value == "2"


@pytest.mark.parametrize("victim", ["init", "parent"])
def test_a_claim_succeeds_though_its_slot_goes_before_its_first_guest_is_in(monkeypatch, victim):
    def fork(jail, init, *rest):
        monkeypatch.undo()
        if victim == "parent":
            os.kill([pid for pid in descendants() if pid not in before][1], signal.SIGKILL)
            until(lambda: not any(map(os.path.exists, jail.cgroups.folders)))
        else:
            signal.pidfd_send_signal(init, signal.SIGKILL)
        select.select([init], [], [])
        return jail.fork(init, *rest)

    before = set(descendants())
    monkeypatch.setattr(Jail, "fork", fork)
    with Pool(Sandbox(), size=0) as pool:
        assert pool.claim().run_code("1 + 1").value == "2"


@pytest.mark.parametrize("victim", ["parent", "guests"])
def test_a_slot_that_dies_between_claim_and_first_use_is_replaced_unnoticed(pool_of, victim):
    before = set(descendants())
    lease = pool_of().claim(env={"A": "1"})
    _, parent, *_, guest = (pid for pid in descendants() if pid not in before)
    with watching([guest]) as running:
        os.kill(parent if victim == "parent" else guest, signal.SIGKILL)
        assert running(patience=30) == 0
    assert lease.exec("echo $A").stdout == "1\n"


def test_a_lease_in_use_is_told_when_its_parent_dies(pool_of):
    before = set(descendants())
    lease = pool_of().claim()
    _, parent, *_ = (pid for pid in descendants() if pid not in before)
    with pytest.raises(LeaseEndedError, match="warm parent died"):
        lease.exec("echo up; sleep 1000", on_stdout=lambda _: os.kill(parent, signal.SIGKILL))


def test_many_leases_leak_no_descriptor_process_or_cgroup():
    def held():
        gc.collect()
        return len(os.listdir("/proc/self/fd")), len(descendants()), len(cgroups_of(os.getpid()))

    before = held()
    with Pool(Sandbox(), size=2) as pool:
        for _ in range(20):
            with pool.claim() as lease:
                lease.exec("sleep 1000 &", stdin=bytes(200_000))
                lease.run_code("import os; os._exit(1)")
                lease.write_file("f", b"")
    assert held() == before


def test_running_out_of_descriptors_is_a_clear_error_that_leaks_none():
    rest = """
    import os, resource, stovetop
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))
    def fill():
        fds = []
        try:
            while True: fds.append(os.dup(1))
        except OSError: return fds
    for spare in range(6):
        fds = fill()
        for _ in range(spare): os.close(fds.pop())
        try: lease.exec("true", stdin="x")
        except stovetop.StovetopError as error: print("ulimit -n" in str(error))
        assert len(more := fill()) == spare
        for fd in fds + more: os.close(fd)
    print(lease.exec("true").ok)
    """
    with python(HOST + rest) as host:
        assert host.stdout.read().split() == ["True"] * 7


def test_a_fork_of_the_host_program_does_not_hold_a_commands_input_open():
    rest = """
    import os, warnings
    warnings.simplefilter("ignore")
    def fork(text):
        if text == "up\\n":
            if os.fork() == 0:
                sys.stdin.read(); os._exit(0)
            lease.exec("echo > gate")
    command = "mkfifo gate; echo up; read _ < gate; wc -c"
    lease = Pool(Sandbox(memory="32MiB"), size=0).claim()  # too little to make a file of the input
    print(lease.exec(command, stdin=bytes(10**7), on_stdout=fork, timeout=30).stdout.split()[-1])
    """
    with python(HOST + rest, stdin=subprocess.PIPE) as host:
        assert host.stdout.readline() == "10000000\n"


def test_a_large_pool_outgrows_a_small_soft_limit_on_descriptors():
    source = """
        import resource
        from stovetop import Pool, Sandbox
        resource.setrlimit(resource.RLIMIT_NOFILE, (128, 1024))
        with Pool(Sandbox(), size=50) as pool:
            pool.wait_ready()
            print(pool.stats().build_failures)
    """
    with python(source) as host:
        assert host.stdout.read() == "0\n"
