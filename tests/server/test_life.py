"""Starting, stopping, and being killed."""

import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import threading

import pytest

from stovetop import DaemonError, LeaseEndedError, PoolClosedError, StovetopError
from support.daemon import COMMAND, Daemon, until
from support.machine import cgroups_of, descendants, watching


def test_racing_ups_start_one_daemon_and_a_second_serve_is_refused(sandboxes, tmp_path):
    with Daemon(tmp_path / ("long é " * 20), "[limits]\nmax_slots = 1") as daemon:
        (daemon.folder / "json.py").write_text("raise SystemExit('imported from the folder')")
        command = [COMMAND[0], "-P", *COMMAND[1:], "up", "--json"]
        pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
        ups = [
            subprocess.Popen(command, cwd=daemon.folder, env=daemon.env, **pipes) for _ in range(4)
        ]
        outputs = [up.communicate() for up in ups]
        (daemon.folder / "json.py").unlink()
        assert [up.returncode for up in ups] == [0] * 4
        (pid,) = {json.loads(out)["daemon"]["pid"] for out, _ in outputs}
        assert sum(b"declared size 3, cap max_slots = 1" in err for _, err in outputs) >= 1
        second = daemon.command("serve")
        assert second.code == 1 and f"(pid {pid}) is already running" in second.err
        assert daemon.command("run", "-c", "print(1)").out == "1\n"
        assert len(daemon.events(kind="start")) == len(daemon.events(kind="claim")) == 1
        daemon.wait_for(hot=1)
        with watching([pid, *descendants(pid)]) as running:
            assert daemon.command("down").code == 0
            assert running(patience=30) == 0
        assert not (daemon.state / "daemon.sock").exists()
        assert daemon.command("down").code == 0


def test_sigterm_drains(start):
    daemon = start('[server]\ndrain_timeout = "never"\n[defaults]\nmax_leases = 1')
    with daemon.connect() as client, client.claim() as lease:
        with daemon.asking("POST", "/api/pools/-/claims") as waiting:
            daemon.wait_for(waiting=1)
            daemon.process.terminate()
            assert waiting.getresponse().status == 503
        assert daemon.http("GET", "/healthz").status == 503
        with pytest.raises(PoolClosedError, match="the daemon is stopping"):
            client.claim()
        assert lease.exec("echo still mine").stdout == "still mine\n"
        assert daemon.command("run", "-c", "print('cold')").out == "cold\n"
    assert daemon.process.wait() == 0


@pytest.mark.parametrize("drain_timeout", [0.01, '"never"'], ids=["time is up", "second signal"])
def test_a_holder_who_outstays_the_drain_is_told(start, drain_timeout):
    daemon = start(f"[server]\ndrain_timeout = {drain_timeout}")

    def stop(_):
        daemon.process.terminate()
        if drain_timeout == '"never"':
            daemon.process.send_signal(signal.SIGINT)

    with daemon.connect() as client, pytest.raises(LeaseEndedError, match="daemon was stopped"):
        client.claim().exec("echo; tail -f /dev/null", on_stdout=stop)
    assert daemon.process.wait() == 0


@pytest.mark.parametrize("victims", ["the daemon", "its watchdog too"])
def test_after_sigkill_nothing_is_left_and_no_leased_slot_comes_back(start, victims):
    daemon = start()
    pid = daemon.process.pid
    with daemon.connect() as client:
        lease = client.claim()
        lease.exec("echo mine > left; tail -f /dev/null &")
        daemon.wait_for(hot=3)
        until(lambda: lease.id.encode() in (daemon.state / "state.db-wal").read_bytes())
        watchdog, *others = descendants(pid)
        with watching([watchdog, *others]) as running:
            if victims == "its watchdog too":
                daemon.process.send_signal(signal.SIGSTOP)
                os.kill(watchdog, signal.SIGKILL)
            daemon.stop(signal.SIGKILL)
            assert running(patience=30) == 0
        with pytest.raises(DaemonError, match="cannot reach"):
            lease.exec("true")
        assert daemon.command("run", "-c", "print('cold')").out == "cold\n"
        daemon.start().wait_for(hot=3, leased=0)
        assert not cgroups_of(pid)
        with pytest.raises(LeaseEndedError, match="the daemon died"):
            lease.exec("true")
        assert [client.claim().exec("ls").stdout for _ in range(4)] == [""] * 4


def test_it_can_be_killed_at_any_moment_of_its_work(start):
    daemon, moments = start(), random.Random(0)

    def work(done):
        with contextlib.suppress(StovetopError), daemon.connect() as client:
            while True:
                with client.claim() as lease:
                    seen.append(lease.exec("ls; touch used").stdout)
                done.release()

    seen = []
    for _ in range(3):
        done = threading.Semaphore(0)
        workers = [threading.Thread(target=work, args=[done]) for _ in range(3)]
        for worker in workers:
            worker.start()
        for _ in range(moments.randrange(15, 40)):
            assert done.acquire(timeout=60)
        daemon.stop(signal.SIGKILL)
        for worker in workers:
            worker.join()
        daemon.start()
    claims, releases = (daemon.events(kind=kind) for kind in ("claim", "release"))
    assert set(seen) == {""} and len({event["slot"] for event in claims}) == len(claims) > 0
    assert sorted(e["lease"] for e in claims) == sorted(e["lease"] for e in releases)


def test_it_stops_when_its_state_folder_is_removed(start):
    daemon = start()
    shutil.rmtree(daemon.state)
    daemon.process.wait()
    assert "was removed" in daemon.log.read_text()


def test_a_state_folder_that_others_can_write_to_is_refused(tmp_path):
    daemon = Daemon(tmp_path)
    daemon.state.mkdir()
    daemon.state.chmod(0o777)
    up = daemon.command("up")
    assert up.code == 1 and "other users can write" in up.err


def test_a_damaged_database_is_named_and_left_as_it_is(sandboxes, tmp_path):
    daemon = Daemon(tmp_path)
    daemon.state.mkdir()
    (daemon.state / "state.db").write_bytes(b"not a database" * 100)
    up = daemon.command("up")
    assert up.code == 1 and "state.db is damaged" in up.err and "move it" in up.err
    assert (daemon.state / "state.db").read_bytes() == b"not a database" * 100


@pytest.fixture
def small_disk(tmp_path):
    (tmp_path / "state").mkdir()
    subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m,mode=700", "x", tmp_path / "state"], check=True
    )

    def fill():
        with contextlib.suppress(OSError), open(tmp_path / "state/filler", "ab", 0) as filler:
            for _ in range(300):
                filler.write(bytes(4096))

    yield fill
    subprocess.run(["umount", "-l", tmp_path / "state"], check=True)


@pytest.mark.root
def test_a_full_disk_is_named_fails_no_claim_and_loses_no_event(small_disk, start):
    daemon = start()
    small_disk()
    lease = daemon.claim()
    assert "the disk is full" in until(lambda: daemon.overview()["daemon"]["warnings"])[0]
    assert daemon.http("DELETE", lease).status == 204 and daemon.events(kind="release")
    (daemon.state / "filler").unlink()
    until(lambda: not daemon.overview()["daemon"]["warnings"])
    assert daemon.stop() == 0
    small_disk()
    up = daemon.command("up")
    assert up.code == 1 and "the disk is full" in up.err
    (daemon.state / "filler").unlink()
    assert len(daemon.start().events(lease=lease.rpartition("/")[2])) == 2
