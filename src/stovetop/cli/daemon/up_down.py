"""`stovetop up` and `down`."""

import argparse
import contextlib
import fcntl
import json
import os
import shlex
import subprocess
import sys
import time
from typing import Any

from ...client import failover
from ...client.api import Daemon
from ...config import search, state
from ...errors import DaemonError
from ...transport.endpoint import UnreachableError
from ...transport.waits import finish
from .. import daemons, stdio
from . import status

_FIRST_BUILDS = 1.0
_UP_TIMEOUT = 60.0  # for a daemon that holds the folder, and neither answers nor ends
_DOWN_TIMEOUT = 30.0  # for a daemon that holds the folder, and does not answer


def up(args: argparse.Namespace) -> int:
    path = search.find(args.config)
    folder = state.state_folder(path)
    state.prepare(folder)
    daemon = daemons.own(folder)
    turn = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(turn, fcntl.LOCK_EX)  # Of several at once, the first starts it.
        seen = _settled(daemon, folder)
        # A `serve` takes no turn, and may have got in first.
        if not seen and (code := _start(path)) and not _settled(daemon, folder):
            return code
    finally:
        os.close(turn)
    if seen:
        _reload(daemon, seen, path, folder, args.rebuild)
    seen = _after_first_builds(daemon)
    for pool in seen["pools"]:
        if pool["last_error"]:
            stdio.note(f"pool {pool['name']!r} cannot build: {pool['last_error']}")
        elif (why := pool["why_short"] or "").startswith(("it is pulling", "it is building")):
            stdio.note(f"pool {pool['name']!r}: {why}; see `stovetop status --watch`")
    if args.json:
        print(json.dumps(seen))
    return 0


def down(args: argparse.Namespace) -> int:
    folder = state.state_folder(search.find(args.config))
    daemon = daemons.own(folder)
    deadline, seen = time.monotonic() + _DOWN_TIMEOUT, None
    while state.is_locked(folder) and not (seen := daemons.overview(daemon)):
        if time.monotonic() > deadline:
            raise DaemonError(daemons.silent(folder))
        time.sleep(0.02)
    if not seen:
        stdio.note("no daemon is running for this configuration")
        for other in state.locked_folders():
            stdio.note(f"to stop another's: STOVETOP_STATE_DIR={shlex.quote(other)} stovetop down")
        _remove_containers(folder)
        return 0
    with contextlib.suppress(UnreachableError):  # It may have been stopping already.
        leases = [] if args.now else finish(daemon.ask("GET", "/api/leases"))["leases"]
        if awaited := sum(not (lease.get("path") or lease.get("shared")) for lease in leases):
            stdio.note(f"waiting up to drain_timeout for {awaited} leased; --now ends them")
        finish(daemon.ask("POST", "/api/shutdown" + "?now=true" * args.now))
    # Another daemon may take its place at once.
    while state.is_locked(folder) and state.pid_in(folder) in (seen["daemon"]["pid"], None):
        time.sleep(0.01)
    stdio.note("the daemon has stopped")
    _remove_containers(folder)
    for worktree in status.on_disk(folder):
        stdio.note(status.describe(worktree))
    return 0


def _settled(daemon: Daemon, folder: str) -> dict[str, Any] | None:
    """Wait while a daemon is starting or stopping. Return its overview, or None if none is up."""
    deadline = time.monotonic() + _UP_TIMEOUT
    while state.is_locked(folder):
        seen = daemons.overview(daemon)
        if seen and not seen["draining"]:
            return seen
        if time.monotonic() > deadline:
            raise DaemonError(
                "the last daemon is still waiting for its leases; `stovetop down --now` ends them"
                if seen
                else daemons.silent(folder)
            )
        time.sleep(0.02)
    return None


def _after_first_builds(daemon: Daemon) -> dict[str, Any]:
    """Wait a moment for the first builds, since most that fail do so at once."""
    deadline = time.monotonic() + _FIRST_BUILDS
    while True:
        seen = finish(failover.first_answer([daemon]))
        untried = (p for p in seen["pools"] if p["build_time"] is None and not p["last_error"])
        if not any(pool["building"] for pool in untried) or time.monotonic() > deadline:
            return seen
        time.sleep(0.02)


def _start(path: str | None) -> int:
    # -P, so that no file in the current folder is imported in place of a module of ours.
    command = [sys.executable, "-P", "-m", "stovetop", "serve", "--for-up"]
    child = subprocess.Popen(
        [*command, *(["--config", path] if path else [])],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    assert child.stdout and child.stderr
    with child.stdout, child.stderr:
        for line in child.stderr:
            stdio.write(2, line)
        if child.stdout.read():
            child.returncode = 0  # It is meant to outlive us.
            return 0
    if (code := child.wait()) not in (1, 2):
        raise DaemonError(f"the daemon ended with status {code} before it served")
    return code


def _reload(
    daemon: Daemon, seen: dict[str, Any], path: str | None, folder: str, rebuild: bool
) -> None:
    about = seen["daemon"]
    if not daemons.serves(seen, path):
        raise DaemonError(
            f"the daemon in {folder} serves {about['config'] or 'the default configuration'}; "
            "stop it with `stovetop down`, or set STOVETOP_STATE_DIR to another folder"
        )
    stdio.note(f"the daemon is already up (pid {about['pid']}); reloading")
    finish(daemon.ask("POST", "/api/reload" + "?rebuild=true" * rebuild))


def _remove_containers(folder: str) -> None:
    """Remove the containers that a killed daemon has left."""
    if os.path.isdir(os.path.join(folder, state.CONTAINERS)):
        from ...backends import container
        from .. import own_pool

        own_pool.run(container.remove_leftovers(folder))
