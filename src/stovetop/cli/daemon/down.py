"""`stovetop down`."""

import argparse
import contextlib
import os
import shlex
import time

from ...config import search, state
from ...errors import DaemonError
from ...transport.endpoint import UnreachableError
from ...transport.waits import finish
from .. import daemons, stdio
from . import status

_PATIENCE = 30.0  # for a daemon that holds the folder, and does not answer


def main(args: argparse.Namespace) -> int:
    folder = state.state_folder(search.find(args.config))
    daemon = daemons.own(folder)
    deadline, seen = time.monotonic() + _PATIENCE, None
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


def _remove_containers(folder: str) -> None:
    """Those that a daemon which was killed has left."""
    if os.path.isdir(os.path.join(folder, state.CONTAINERS)):
        from ...backends import container
        from .. import own_pool

        own_pool.run(container.remove_leftovers(folder))
