"""`stovetop status --web`."""

import asyncio
import json
import logging
import os
import signal
import sys
import tempfile
import threading
import webbrowser
from pathlib import Path

from aiohttp import web

from ...client.api import Daemon
from ...errors import StovetopError
from ...server.dashboard.relay import Relay
from ...transport.endpoint import Endpoint
from ...transport.failures import code_of
from ...transport.waits import ON_LOOP
from .. import stdio

_SCREENS = ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")


def main(endpoints: list[Endpoint], as_json: bool) -> int:
    logging.getLogger("aiohttp").setLevel(logging.CRITICAL)  # It would quote a malformed request.
    os.environ.pop("STOVETOP_TOKEN", None)  # The browser would inherit it.
    with tempfile.TemporaryDirectory(prefix="stovetop-") as folder:
        asyncio.run(_serve([Daemon(each, ON_LOOP) for each in endpoints], Path(folder), as_json))
    return 0


async def _serve(daemons: list[Daemon], folder: Path, as_json: bool) -> None:
    ended = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, ended.set)
    await _refuse_old(daemons[0])
    relay = Relay(daemons)
    runner = web.AppRunner(relay.application(), handler_cancellation=True, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        link = f"http://127.0.0.1:{runner.addresses[0][1]}/#code="
        url = link + relay.new_code()
        print(json.dumps({"url": url}) if as_json else url, flush=True)
        stdio.note("that link works once, and the dashboard is served until Ctrl-C")
        # With no screen, a browser for text would be started, and it runs no scripts.
        if sys.platform != "linux" or any(map(os.environ.get, _SCREENS)):
            _open(link + relay.new_code(), folder / "dashboard.html")
        await ended.wait()
    finally:
        await runner.cleanup()


async def _refuse_old(daemon: Daemon) -> None:
    try:
        await daemon.ask("GET", "/api/dashboard", None, 1.5)
    except StovetopError as error:
        if code_of(error) == "unknown_route":
            raise StovetopError("the daemon is too old to have a dashboard; restart it") from None


def _open(url: str, file: Path) -> None:
    """Open the URL through a private file, since any user can read a program's arguments."""
    file.write_text(f'<!doctype html><meta http-equiv="refresh" content="0;url={url}">')
    # For a program that BROWSER names, this returns only when that has ended.
    threading.Thread(target=webbrowser.open, args=(file.as_uri(),), daemon=True).start()
