"""Which limits a host program gets in each place in a cgroup v2 tree, and whether they hold.

These tests rearrange the machine's cgroups, so they are named for pytest to pass over: see ./run.
"""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from stovetop.backends.sandbox import cgroups
from stovetop.guest.jail.watchdog import remove_cgroups
from support.machine import REPO, descendants, watching
from support.ordinary_user import USER

if not os.environ.get("STOVETOP_TEST_VM"):
    pytest.skip("only for the machine that tests/vm/run starts", allow_module_level=True)

ROOT = Path("/sys/fs/cgroup")
SLICE = ROOT / "test.slice"
SCOPE = SLICE / "host.scope"
ALL = "+cpu +memory +pids"
BY_CGROUP = {"memory": "cgroup v2", "processes": "cgroup v2", "cpus": "cgroup v2", "disk": "tmpfs"}
BY_RLIMIT = {"memory": "rlimit", "processes": "rlimit", "cpus": "rlimit", "disk": "tmpfs"}
OUT_OF_MEMORY = "ran out of memory (64 MiB)"


class Host:
    def __init__(self, process):
        self.process = process

    def __call__(self, step):
        print(step, file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


@pytest.fixture
def start():
    """Makes SLICE and SCOPE, and yields a function that starts host.py in a cgroup."""

    def start(cgroup, *, root=False, shared=False):
        enter = ["sh", "-c", 'echo 0 > "$0/cgroup.procs" && exec "$@"', cgroup]
        user = [] if root else [sys.executable, REPO / "tests/support/ordinary_user.py"]
        if shared:
            (cgroup / "cgroup.procs").write_text(str(spawn(["cat"]).pid))
        return Host(spawn([*enter, *user, sys.executable, REPO / "tests/vm/host.py"]))

    def spawn(command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return stack.enter_context(subprocess.Popen(command, **pipes))

    SCOPE.mkdir(parents=True)
    (SLICE / "cgroup.subtree_control").write_text(ALL)
    with contextlib.ExitStack() as stack:
        yield start
    remove_cgroups([str(SLICE)])
    assert not SLICE.exists()


def delegate(*groups):
    """Hand over what systemd does: not the files that hold the group's own limits."""
    for group in groups:
        for name in (".", "cgroup.procs", "cgroup.subtree_control", "cgroup.threads"):
            os.chown(group / name, USER, USER)


def trees():
    return list(ROOT.rglob("stovetop-*"))


def check_cgroups(host, parent):
    assert host("open_pool") == BY_CGROUP
    assert [tree.parent for tree in trees()] == [parent]
    assert OUT_OF_MEMORY in host("allocate")
    assert OUT_OF_MEMORY in host("allocate_twice")
    count, error = host("fork")
    assert 7 <= count <= 9 and "limit of 8 processes" in error
    assert "The slot" not in host("fail")  # A later slot is not blamed for any of that.
    assert 0.2 < host("spin") < 0.6


def check_rlimits(host):
    assert host("open_pool") == BY_RLIMIT
    assert trees() == []
    assert "MemoryError" in host("allocate")
    assert 7 <= host("fork")[0] <= 9
    assert host("cpu_rlimit") == 1800


def check_endings(host):
    host("close")
    assert trees() == []
    assert host("open_pool") == BY_CGROUP
    host("hold")
    assert any(procs.read_text() for procs in trees()[0].glob("*/cgroup.procs"))
    with watching(descendants(host.process.pid)) as running:
        host.process.kill()
        assert running(patience=60) == 0
    assert trees() == []


def test_root_in_the_root_cgroup(start):
    host = start(ROOT, root=True)
    check_cgroups(host, ROOT)
    check_endings(host)


def test_a_user_alone_in_a_delegated_cgroup_steps_aside_once(start):
    delegate(SCOPE)
    host = start(SCOPE)
    check_cgroups(host, SCOPE)
    assert host("open_pool") == BY_CGROUP
    assert [tree.parent for tree in trees()] == [SCOPE, SCOPE]
    assert OUT_OF_MEMORY in host("allocate")
    limits, error = host("child")
    assert limits == BY_CGROUP and OUT_OF_MEMORY in error
    check_endings(host)
    assert list(ROOT.rglob("stovetop.host")) == [SCOPE / "stovetop.host"]


def test_slots_stay_under_a_limit_on_a_delegated_cgroup(start):
    delegate(SLICE, SCOPE)
    (SCOPE / "memory.max").write_text("1G")
    host = start(SCOPE)
    assert host("open_pool") == host("open_pool") == BY_CGROUP
    assert [tree.parent for tree in trees()] == [SCOPE, SCOPE]


def test_a_controller_that_is_not_delegated_is_replaced_by_an_rlimit(start):
    (SLICE / "cgroup.subtree_control").write_text("-cpu")
    delegate(SCOPE)
    host = start(SCOPE)
    assert host("open_pool") == BY_CGROUP | {"cpus": "rlimit"}
    assert OUT_OF_MEMORY in host("allocate")
    assert host("cpu_rlimit") == 1800


@pytest.mark.parametrize("root", [False, True], ids=["user", "root"])
def test_a_shared_cgroup_under_a_writable_parent_gets_groups_beside_it(start, root):
    if not root:
        delegate(SLICE, SCOPE)
    host = start(SCOPE, root=root, shared=True)
    check_cgroups(host, SLICE)
    check_endings(host)


@pytest.mark.parametrize(
    ("name", "value"), [("memory.max", "1G"), ("memory.high", "1G"), ("cpu.max", "90000")]
)
def test_slots_do_not_escape_a_limit_on_a_shared_cgroup(start, name, value):
    delegate(SLICE, SCOPE)
    (SCOPE / name).write_text(value)
    check_rlimits(start(SCOPE, shared=True))


@pytest.mark.parametrize("cgroup", [SCOPE, ROOT], ids=["scope", "root cgroup"])
def test_a_user_who_can_write_no_cgroup_gets_rlimits(start, cgroup):
    check_rlimits(start(cgroup))


def test_a_tree_whose_watchdog_was_killed_too_is_swept_but_a_live_one_is_not(start, monkeypatch):
    live, dead = start(ROOT, root=True), start(SCOPE, root=True, shared=True)
    live("open_pool")
    kept = trees()
    dead("open_pool")
    dead("hold")
    with watching(descendants(dead.process.pid)) as running:
        (SCOPE / "cgroup.kill").write_text("1")
        assert running(patience=60) == 0
    assert len(trees()) == 2
    later = time.time() + 120
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: later)
        for folder in (ROOT, SLICE):
            cgroups._sweep(str(folder))
    assert trees() == kept
