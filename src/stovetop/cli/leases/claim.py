"""`stovetop claim` and `release`, and `hook`, which does both for Claude Code's worktrees."""

from __future__ import annotations

import argparse
import json
import os
import sys
import time

from ...client import api, failover
from ...client.api import Daemon
from ...config import search, state
from ...errors import ConfigError, StovetopError
from ...store import occupants
from ...transport.failures import code_of
from ...transport.waits import finish
from .. import daemons, stdio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_UNTIL_SEEN = 10.0
_RELEASE_TIMEOUT = 30.0  # for a daemon that has the lease, and is starting or stopping
_SANDBOX_EXPIRY = 3600.0
_ASKED = ("branch", "start", "role", "needs", "timeout", "idempotency_key")


def claim(args: argparse.Namespace) -> int:
    fields = {name: getattr(args, name) for name in _ASKED}
    fields["env"] = dict(map(_variable, args.env))
    _claim_and_print(args.config, args.pool, fields, args.expiry, args.json)
    return 0


def release(args: argparse.Namespace) -> int:
    for ref in _release(args.config, args.lease, args.force, args.warm):
        stdio.note("its unsaved work was dropped, and is kept in this ref:")
        print(ref, flush=True)
    return 0


def hook(args: argparse.Namespace) -> int:
    try:
        event = dict(json.loads(sys.stdin.buffer.read()))
    except (ValueError, TypeError, RecursionError):
        raise ConfigError("a hook reads one JSON object from its standard input") from None
    if args.event == "worktree-create":
        _create(args, event)
    else:
        _remove(args, _text(event, "worktree_path"))
    return 0


def _claim_and_print(
    config: str | None,
    pool: str | None,
    fields: dict[str, Any],
    expiry: float | None = None,
    as_json: bool = False,
) -> None:
    def show(lease: dict[str, Any]) -> None:
        text = json.dumps(lease) if as_json else lease.get("path") or lease["id"]
        stdio.write(1, os.fsencode(text) + b"\n")

    if daemons.is_anothers(config):
        from . import worktrees_cold

        # It would make the branch in another project's repository.
        if worktrees_cold.has_worktrees(config, pool):
            worktrees_cold.claim(config, pool, fields, expiry, show)
            return
    # It gets its long life only once we have it, in case we are killed or the answer is lost.
    first = {**fields, "expiry": min(_UNTIL_SEEN, _UNTIL_SEEN if expiry is None else expiry)}
    try:
        daemon, lease = finish(failover.claim(daemons.named(config), pool, first))
    except StovetopError as error:
        if not daemons.can_do_without(error):
            raise
        from . import worktrees_cold

        if not worktrees_cold.claim(config, pool, fields, expiry, show):
            raise
        return
    try:
        renewal = {"expiry": _usual_expiry(daemon, lease) if expiry is None else expiry}
        show(finish(daemon.ask("POST", api.route(lease["id"], "/renew"), renewal)))
    except BaseException:
        if not fields.get("idempotency_key"):
            finish(daemon.abandon(lease["id"]))
        raise


def _usual_expiry(daemon: Daemon, lease: dict[str, Any]) -> float | str:
    if not lease.get("path"):
        return _SANDBOX_EXPIRY
    return finish(daemon.ask("GET", api.pool_route(lease["pool"])))["lease_expiry"] or "never"


def _variable(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals and name not in os.environ:
        raise ConfigError(f"--env {name}: it is not set here; export it, or write {name}=VALUE")
    return name, value if equals else os.environ[name]


def _release(config: str | None, lease_or_path: str, force: bool, warm: bool = False) -> list[str]:
    named, name, folder = daemons.of_lease(config, lease_or_path)
    with occupants.reported(name, stdio.note):
        return _release_through(named, config, name, folder, force, warm)


def _release_through(
    named: list[Daemon], config: str | None, name: str, folder: str | None, force: bool, warm: bool
) -> list[str]:
    deadline = time.monotonic() + _RELEASE_TIMEOUT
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


def _create(args: argparse.Namespace, event: dict[str, object]) -> None:
    name, config = _text(event, "name"), args.config and os.path.abspath(args.config)
    if "cwd" in event:
        os.chdir(_text(event, "cwd"))
    # A session that asks for the same name again goes back to its worktree.
    fields = {"branch": name, "idempotency_key": f"hook {args.pool} {name}"[:256]}
    _claim_and_print(config, args.pool, fields)


def _remove(args: argparse.Namespace, path: str) -> None:
    slot = search.worktree_at(path)
    if not slot or os.path.realpath(path) != os.path.join(slot[0], search.WORKTREES, slot[1]):
        raise ConfigError(f"{path} is not a worktree of stovetop's, so it is left as it is")
    _release(args.config, os.path.abspath(path), force=False)


def _text(event: dict[str, object], key: str) -> str:
    if not isinstance(value := event.get(key), str) or not value or "\0" in value:
        raise ConfigError(f"the hook's input must have a string under {key!r}")
    return value
