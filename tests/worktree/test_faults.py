"""Processes that are killed, and a state disk that fills."""

import os
import signal
from pathlib import Path

import pytest

from soak import disk
from stovetop import BuildError, UnsavedWorkError
from stovetop.store.worktrees import scan
from support.daemon import until
from support.machine import watching
from support.repos import git, worktrees, write

BACKGROUND = "setsid sleep 1000 >&- 2>&- & echo $!"


def kill_process_host(lease):
    host = int(lease.run_code("import os; os.getppid()").value)
    with watching([host]) as running:
        os.kill(host, signal.SIGKILL)
        assert running(patience=30) == 0


@pytest.mark.parametrize("reuse", ["never", "reset"])
def test_release_ends_the_processes_of_a_host_that_was_killed_and_no_others(pool_of, reuse):
    pool = pool_of(reuse=reuse, size=1)
    lease, other = pool.claim(), pool.claim()
    left, others = (int(each.exec(BACKGROUND).stdout) for each in (lease, other))
    with watching([left]) as running, watching([others]) as still_running:
        kill_process_host(lease)
        assert running() == 1
        lease.release()
        assert (running(), still_running()) == (0, 1)


def test_a_setup_that_is_killed_is_run_again_and_leaves_no_process(pool_of, tmp_path):
    once = f"{BACKGROUND} >{tmp_path}/pid; kill -KILL $PPID $(cut -d' ' -f4 /proc/$PPID/stat)"
    lease = pool_of(setup=f"[ -e {tmp_path}/pid ] && touch built || {{ {once}; }}").claim()
    assert (lease.path / "built").exists()
    left = Path("/proc", (tmp_path / "pid").read_text().strip(), "cwd")
    assert not os.path.exists(left)


def test_a_slot_whose_maker_died_before_its_record_is_removed_and_a_damaged_one_is_not(project):
    daemon = project(size=0)
    slots = daemon.state / "slots"
    write(slots, {"unborn/config": "", "damaged/record.json": "{", "with-tree/config": ""})
    write(daemon.state, {"worktrees/with-tree/work": "", "slots/just-made/config": ""})
    for name, when in {"unborn": 0, "damaged": 0, "with-tree": 0, "just-made": 2**32}.items():
        os.utime(slots / name, (when, when))
    daemon.start()
    until(lambda: not (slots / "unborn").exists())
    assert daemon.stop() == 0
    assert sorted(os.listdir(slots)) == ["damaged", "just-made", "with-tree"]


def test_a_process_need_not_read_the_records_of_its_own_slots(pool_of, state):
    pool = pool_of()
    _, held = pool.claim(), pool.claim()
    write(held.path, {"work": ""})
    with pytest.raises(UnsavedWorkError):
        held.release()
    assert len(list(scan(state))) == 2
    assert [folder.name for folder, _ in scan(state, but_ours=True)] == [held.path.name]
    held.release(force=True)


@pytest.fixture
def small_disk(state):
    with disk.mounted(state):
        yield state


@pytest.mark.root
def test_a_build_that_fills_the_disk_says_so(small_disk, pool_of):
    pool = pool_of(setup=f"head -c {2 * disk.SIZE} /dev/zero >big 2>&-")
    with pytest.raises(BuildError, match=f"{small_disk}, the disk is full"):
        pool.claim()


@pytest.mark.root
def test_on_a_full_disk_each_request_names_it_and_a_release_makes_room(small_disk, repo, project):
    daemon = project(size=0).start()
    clean, worked = daemon.claim("app"), daemon.claim("app")
    write(daemon.http("GET", worked).json["path"], {"work": "mine"})
    disk.fill(small_disk, with_inodes=True)
    for route, body in (("exec", {"command": "true"}), ("renew", {"expiry": "1h"})):
        assert "the disk is full" in daemon.http("POST", f"{clean}/{route}", body).message
    assert daemon.http("GET", clean).json["expiry"] is None
    assert daemon.http("DELETE", clean).status == 204
    (ref,) = daemon.http("POST", f"{worked}/force_release").json["saved"]
    assert git(repo, "show", f"{ref}:work") == "mine" and not worktrees(repo)
    until(lambda: not [*small_disk.glob("slots/*"), *small_disk.glob("trash/*")])
