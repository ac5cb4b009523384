"""`stovetop claim`."""

import argparse
import json
import os

from ..client import api
from ..client.waits import finish
from ..errors import ConfigError
from . import daemons


def main(args: argparse.Namespace) -> int:
    fields = {
        name: getattr(args, name)
        for name in ("role", "needs", "timeout", "expiry", "idempotency_key")
    }
    fields["env"] = dict(map(_variable, args.env))
    _, lease = finish(api.claim(daemons.named(args.config), args.pool, fields))
    print(json.dumps(lease) if args.json else lease["id"])
    return 0


def _variable(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals and name not in os.environ:
        raise ConfigError(f"--env {name}: it is not set here; export it, or write {name}=VALUE")
    return name, value if equals else os.environ[name]
