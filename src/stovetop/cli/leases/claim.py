"""`stovetop claim`."""

from __future__ import annotations

import argparse
import json
import os

from ...client import api, failover
from ...client.api import Daemon
from ...errors import ConfigError, StovetopError
from ...transport.waits import finish
from .. import daemons, stdio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_UNTIL_SEEN = 10.0
_SANDBOX_EXPIRY = 3600.0
_ASKED = ("branch", "start", "role", "needs", "timeout", "idempotency_key")


def main(args: argparse.Namespace) -> int:
    fields = {name: getattr(args, name) for name in _ASKED}
    fields["env"] = dict(map(_variable, args.env))
    claim_and_print(args.config, args.pool, fields, args.expiry, args.json)
    return 0


def claim_and_print(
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
