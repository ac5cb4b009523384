"""`stovetop operator`."""

import argparse
import asyncio
import functools
import os
from pathlib import Path

import msgspec

from ...config import file, state
from ...config.pod import check_namespace
from ...config.server import ServerSettings
from ...operator import operating
from ...server import daemon
from ...server.service import stamp_of
from .serve import start_logging


def main(args: argparse.Namespace) -> int:
    # No file is searched for: one that happens to lie above would be a daemon's.
    given = args.config or os.environ.get("STOVETOP_CONFIG")
    path = Path(given).absolute() if given else None
    stamp, (config, defaults) = stamp_of(path), file.read_for_operator(path)
    if args.listen:
        keys = msgspec.structs.asdict(config.server) | {"listen": args.listen}
        config = config._replace(server=ServerSettings(**keys))
    for namespace in args.namespace:
        check_namespace(namespace)
    start_logging(timed=True)
    folder = state.state_folder(str(path) if path else None)
    if not (path or os.environ.get("STOVETOP_STATE_DIR")):
        folder += "-operator"
    operator = functools.partial(operating, args.namespace, defaults)
    asyncio.run(daemon.run(config, stamp, folder, operator=operator))
    return 0
