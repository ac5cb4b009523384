"""Which daemon a command talks to."""

from __future__ import annotations

import contextlib
import os

from ..client import failover
from ..client.api import Daemon
from ..config import search, state
from ..errors import ConfigError, PoolClosedError, StovetopError
from ..transport import endpoint
from ..transport.endpoint import NotConnectedError, UnreachableError
from ..transport.waits import BLOCKING, finish
from . import stdio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


# A worktree's lease would otherwise outlast a `run` or a `batch` that was killed, for ever.
JOB_EXPIRY = 30.0


def named(config: str | None) -> list[Daemon]:
    """Return the daemons in STOVETOP_URL, else the configuration's own, whether up or not."""
    return [Daemon(each, BLOCKING) for each in endpoint.locate(config=config)]


def own(folder: str) -> Daemon:
    return Daemon(endpoint.local(folder), BLOCKING)


def of_lease(config: str | None, lease_or_path: str) -> tuple[list[Daemon], str, str | None]:
    """Return the daemons that may have the lease, its name there, and a path's state folder."""
    if "/" not in lease_or_path and not (lease_or_path and os.path.isdir(lease_or_path)):
        return named(config), lease_or_path, None
    slot = search.worktree_at(lease_or_path)
    if endpoint.urls_from_environment():
        name = slot[1] if slot else os.path.basename(lease_or_path.rstrip("/"))
        return named(config), name, None
    if not slot:
        raise ConfigError(f"{lease_or_path} is not a worktree that `stovetop claim` printed")
    return [own(slot[0])], slot[1], slot[0]


def refuse_unnamed(asked: str | None, pool: str, isolates: bool) -> None:
    """Refuse a pool of worktrees to a user who named no pool, and so expects a sandbox."""
    if asked is None and not isolates:
        raise ConfigError(
            f"pool {pool!r} has worktrees, which are not sandboxed; to use it, write -p {pool}"
        )


def overview(daemon: Daemon) -> dict[str, Any] | None:
    """Fetch the daemon's overview. Return None if it is not up."""
    try:
        return finish(failover.first_answer([daemon]))
    except UnreachableError:
        return None


def serves(seen: dict[str, Any], config: str | None) -> bool:
    """Check that the daemon serves `config`; STOVETOP_STATE_DIR may lead to another's."""
    return config is None or seen["daemon"]["config"] == search.identity(config)


def is_anothers(config: str | None) -> bool:
    if endpoint.urls_from_environment() or not (folder := os.environ.get("STOVETOP_STATE_DIR")):
        return False
    seen = overview(own(os.path.abspath(folder)))
    return bool(seen and not serves(seen, search.find(config)))


def usable(config: str | None) -> list[Daemon]:
    """Return the daemons that are up or in STOVETOP_URL, for a command that can do without."""
    if endpoint.urls_from_environment():
        return named(config)
    path = search.find(config)
    folder = state.state_folder(path)
    if not state.has_our_socket(folder):
        return []
    seen = overview(daemon := own(folder))
    if not seen and state.is_locked(folder):
        stdio.note("the daemon does not answer, so this goes on without it")
    if not seen or seen["draining"] or not serves(seen, path):
        return []
    if seen["daemon"]["config_changed"]:
        stdio.note(changed(seen))
    return [daemon]


def can_do_without(error: StovetopError) -> bool:
    """Check whether a request failed only because the configuration's own daemon is down."""
    gone = isinstance(error, UnreachableError | PoolClosedError)
    return gone and not endpoint.urls_from_environment()


def point_to_others(error: StovetopError) -> None:
    """Name the daemons that are up, since a user who found none may be in the wrong folder."""
    if not isinstance(error, NotConnectedError) or endpoint.urls_from_environment():
        return
    with contextlib.suppress(StovetopError, OSError):
        for folder in state.locked_folders():
            if (seen := overview(own(folder))) and (path := seen["daemon"]["config"]):
                stdio.note(f"a daemon is up for {path}; to use it, go there or give --config")


def changed(seen: dict[str, Any]) -> str:
    if seen["daemon"]["reloading"]:
        return "the daemon is reloading, and until that is done its old configuration holds"
    return f"{seen['daemon']['config']} has changed since it was loaded; `stovetop up` reloads it"


def silent(folder: str) -> str:
    pid = state.pid_in(folder)
    return f"the daemon in {folder} does not answer; if it has hung, end it with `kill -9 {pid}`"
