"""`stovetop serve` and `operator`, which run a daemon in the foreground."""

import argparse
import asyncio
import contextlib
import functools
import io
import logging
import logging.handlers
import os
import sys
from pathlib import Path

import msgspec

from ...config import file, search, state
from ...config.pod import check_namespace
from ...config.server import ServerSettings
from ...server import daemon
from ...server.service import stamp_of

_MAX_LOG = 4 << 20


class _LogFile(logging.handlers.RotatingFileHandler):
    def _open(self) -> io.TextIOWrapper:
        return open(_open_log(self.baseFilename), "a", encoding="utf-8", errors="backslashreplace")


def serve(args: argparse.Namespace) -> int:
    path = search.find(args.config)
    folder = state.state_folder(path)
    screen = _start_logging(timed=not args.for_up)
    if args.for_up:
        _log_to(_LogFile(os.path.join(folder, state.LOG), "a", _MAX_LOG, 1, delay=True), timed=True)

    def on_serving() -> None:
        if args.for_up:
            logging.getLogger().removeHandler(screen)
            _leave_up(folder)

    daemon.serve(Path(path) if path else None, folder, on_serving)
    return 0


def operate(args: argparse.Namespace) -> int:
    from ...operator import operating

    # No file is searched for: one that happens to lie above would be a daemon's.
    given = args.config or os.environ.get("STOVETOP_CONFIG")
    path = Path(given).absolute() if given else None
    stamp, (config, defaults) = stamp_of(path), file.read_for_operator(path)
    if args.listen:
        keys = msgspec.structs.asdict(config.server) | {"listen": args.listen}
        config = config._replace(server=ServerSettings(**keys))
    for namespace in args.namespace:
        check_namespace(namespace)
    _start_logging(timed=True)
    folder = state.state_folder(str(path) if path else None)
    if not (path or os.environ.get("STOVETOP_STATE_DIR")):
        folder += "-operator"
    operator = functools.partial(operating, args.namespace, defaults)
    asyncio.run(daemon.run(config, stamp, folder, operator=operator))
    return 0


def _start_logging(timed: bool) -> logging.Handler:
    logging.raiseExceptions = False  # A full disk must not fill the screen too.
    logging.getLogger("stovetop.server").setLevel(logging.INFO)
    logging.getLogger("acp").setLevel(logging.CRITICAL)  # An agent's fault is its task's reason.
    return _log_to(logging.StreamHandler(sys.stderr), timed)


def _log_to(handler: logging.Handler, timed: bool) -> logging.Handler:
    layout = "%(asctime)s %(levelname)s %(message)s" if timed else "%(levelname)s %(message)s"
    handler.setFormatter(logging.Formatter(layout))
    logging.getLogger().addHandler(handler)
    return handler


def _open_log(path: str) -> int:
    return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)


def _leave_up(folder: str) -> None:
    """Detach from `up`, which has passed on our output so far and waits for a word on stdout."""
    if "STOVETOP_STATE_DIR" in os.environ:
        os.environ["STOVETOP_STATE_DIR"] = folder  # It may be relative, and slots must not see it.
    os.chdir("/")
    log = _open_log(os.path.join(folder, state.LOG))
    with contextlib.suppress(BrokenPipeError):
        os.write(1, b"serving")
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.close(log)
