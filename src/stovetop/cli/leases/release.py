"""`stovetop release`."""

import argparse
import os
import time

from ...client import failover
from ...config import search, state
from ...errors import StovetopError
from ...transport.failures import code_of
from ...transport.waits import finish
from .. import daemons, stdio

_PATIENCE = 30.0  # for a daemon that has the lease, and is starting or stopping


def main(args: argparse.Namespace) -> int:
    for ref in release(args.config, args.lease, args.force, args.warm):
        stdio.note("its unsaved work was dropped, and is kept in this ref:")
        print(ref, flush=True)
    return 0


def release(config: str | None, lease_or_path: str, force: bool, warm: bool = False) -> list[str]:
    named, name, folder = daemons.of_lease(config, lease_or_path)
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return finish(finish(failover.holder(named, name)).release(name, force, warm))
        except StovetopError as error:
            if folder and code_of(error) == "unknown_lease":
                return []  # The path was that of a worktree, so it has been released.
            if not daemons.can_do_without(error) or time.monotonic() > deadline:
                raise
            where = folder or state.state_folder(search.find(config))
            if not os.path.isdir(os.path.join(where, search.SLOTS)):
                raise
        from . import worktrees_cold

        if (saved := worktrees_cold.release(where, name, force, bool(folder))) is not None:
            return saved
        time.sleep(0.02)
