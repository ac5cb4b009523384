"""The campaign at a size for `make test-all`. `make soak` runs the whole."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from soak.census import command_of
from stovetop.backends.processes import children
from support.daemon import until
from support.machine import REPO, descendants, watching

pytestmark = pytest.mark.usefixtures("sandboxes", "has_git", "can_soak")


def campaign(*arguments):
    paths = os.pathsep.join(filter(None, (str(REPO / "tests"), os.environ.get("PYTHONPATH"))))
    return subprocess.Popen(
        [sys.executable, "-m", "soak", *arguments],
        env={**os.environ, "PYTHONPATH": paths},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


@pytest.mark.timeout(600)
def test_no_fault_gives_a_slot_twice_shows_state_loses_work_leaks_or_fails_a_claim():
    with campaign("--claims=1000", "--seed=1", "--boost=4", "--decks=1") as running:
        try:
            table = running.communicate()[0]
        finally:
            running.terminate()
    assert running.returncode == 0, table
    assert re.search(r"^claims +1000$", table, re.MULTILINE)


def test_an_interrupted_campaign_leaves_nothing():
    def has_clients():
        return any("holder.py" in command_of(pid) for pid in descendants(running.pid))

    with campaign() as running:
        try:
            until(has_clients)
            mounts = Path(f"/proc/{running.pid}/mounts").read_text()
            folder = Path(re.search(r"^soak (\S+)/disk ", mounts, re.MULTILINE)[1])
            (group,) = Path("/sys/fs/cgroup/pids").rglob(folder.name)
            with watching(children(running.pid)) as alive:
                os.killpg(running.pid, signal.SIGINT)
                assert running.communicate()[0] == "interrupted\n" and not alive()
        finally:
            running.terminate()
    assert not folder.exists() and not group.exists()
