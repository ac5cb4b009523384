"""`stovetop down`."""

import argparse
import contextlib
import time

from ..client.endpoint import UnreachableError
from ..client.waits import finish
from ..config import search, state
from ..errors import DaemonError
from . import daemons, stdio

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
        stdio.note("no daemon is running")
        return 0
    if (leased := sum(pool["leased"] for pool in seen["pools"])) and not args.now:
        stdio.note(f"waiting up to drain_timeout for {leased} leased slots; --now would end them")
    with contextlib.suppress(UnreachableError):  # It may have been stopping already.
        finish(daemon.ask("POST", "/api/shutdown" + "?now=true" * args.now))
    # Another daemon may take its place at once.
    while state.is_locked(folder) and state.pid_in(folder) in (seen["daemon"]["pid"], None):
        time.sleep(0.01)
    stdio.note("the daemon has stopped")
    return 0
