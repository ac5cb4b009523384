"""`stovetop exec`."""

import argparse

from ...client import failover
from ...errors import ConfigError
from ...transport.waits import finish
from .. import daemons
from . import call


def main(args: argparse.Namespace) -> int:
    words = call.without_dashes(args.rest)
    if args.code is not None and words:
        raise ConfigError("give -c CODE or a command, not both")
    fields = {"command": words} if args.code is None else {"code": args.code}
    named, lease, _ = daemons.of_lease(args.config, args.lease)
    daemon = finish(failover.holder(named, lease))
    return call.report(finish(call.in_lease(daemon, lease, fields, args)), args)
