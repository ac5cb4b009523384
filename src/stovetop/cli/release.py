"""`stovetop release`."""

import argparse

from ..client import api
from ..client.waits import finish
from . import daemons


def main(args: argparse.Namespace) -> int:
    daemon = finish(api.holder(daemons.named(args.config), args.lease))
    finish(daemon.release(args.lease))
    return 0
