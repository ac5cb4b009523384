"""`stovetop release`."""

import argparse

from ..client import failover
from ..client.waits import finish
from . import daemons


def main(args: argparse.Namespace) -> int:
    daemon = finish(failover.holder(daemons.named(args.config), args.lease))
    finish(daemon.release(args.lease))
    return 0
