"""`stovetop claim`."""

import argparse
import json
import os

from ..client import api, failover
from ..client.waits import finish
from ..errors import ConfigError
from . import daemons, stdio

_UNTIL_SEEN = 10.0


def main(args: argparse.Namespace) -> int:
    fields = {name: getattr(args, name) for name in ("role", "needs", "timeout", "idempotency_key")}
    fields["env"] = dict(map(_variable, args.env))
    # It gets its long life only once we have it, in case we are killed or the answer is lost.
    fields["expiry"] = min(args.expiry, _UNTIL_SEEN)
    daemon, lease = finish(failover.claim(daemons.named(args.config), args.pool, fields))
    try:
        lease = finish(
            daemon.ask("POST", api.route(lease["id"], "/renew"), {"expiry": args.expiry})
        )
        stdio.write(1, (json.dumps(lease) if args.json else lease["id"]).encode() + b"\n")
    except BaseException:
        if not args.idempotency_key:
            finish(daemon.abandon(lease["id"]))
        raise
    return 0


def _variable(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals and name not in os.environ:
        raise ConfigError(f"--env {name}: it is not set here; export it, or write {name}=VALUE")
    return name, value if equals else os.environ[name]
