"""`stovetop release`."""

import argparse
import os

from ..client import failover
from ..client.endpoint import UnreachableError
from ..client.failures import code_of
from ..client.waits import finish
from ..config import search, state
from ..errors import StovetopError
from . import daemons, stdio


def main(args: argparse.Namespace) -> int:
    for ref in release(args.config, args.lease, args.force):
        stdio.note("its unsaved work was dropped, and is kept in this ref:")
        print(ref, flush=True)
    return 0


def release(config: str | None, lease_or_path: str, force: bool) -> list[str]:
    named, name, folder = daemons.of_lease(config, lease_or_path)
    try:
        return finish(finish(failover.holder(named, name)).release(name, force))
    except UnreachableError as error:
        folder = folder or state.state_folder(search.find(config))
        if not daemons.can_do_without(error) or not os.path.isdir(f"{folder}/{search.SLOTS}"):
            raise
    except StovetopError as error:
        if not folder or code_of(error) != "unknown_lease":
            raise
        return []  # The path was that of a worktree, so it has been released.
    from . import worktrees_cold

    return worktrees_cold.release(folder, name, force, quietly=name != lease_or_path)
