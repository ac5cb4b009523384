"""What an agent starts in place of an MCP server: it joins its stdio to the slot's running one."""

from __future__ import annotations

import contextlib
import os
import socket
import sys
import threading

from .. import frames
from . import record

_CHUNK = 1 << 16


def main(folder: str, tree: str, lease: str, name: str) -> None:
    found = {}
    with contextlib.suppress(OSError):
        os.chdir(folder)
        found = record.read()
    if record.holder(found).get("id") != lease:
        sys.exit(f"stovetop: lease {lease} has ended, and its MCP servers with it")
    server = _take(name)
    if not server:  # As after a reboot. The server is then the agent's own child.
        spec = found["servers"][name]
        os.chdir(tree)
        path = record.search_path(folder)
        env = {**os.environ, **found["env"], **({"PATH": path} if path else {}), **spec["env"]}
        try:
            os.execvpe(spec["command"], [spec["command"], *spec["args"]], env)
        except OSError as error:
            sys.exit(f"stovetop: MCP server {name!r}: {spec['command']}: {error.strerror}")
    threading.Thread(target=_send_input, args=(server,), daemon=True).start()
    with contextlib.suppress(OSError):
        while data := server.recv(_CHUNK):
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
    os._exit(0)


def _take(name: str) -> socket.socket | None:
    with contextlib.suppress(OSError, EOFError), socket.socket(socket.AF_UNIX) as process_host:
        process_host.connect(record.SOCKET)
        process_host.sendall(frames.pack(frames.SERVER, name.encode(), frames.TAKE))
        for fd in frames.receive(process_host)[2]:
            server = socket.socket(fileno=fd)
            server.setblocking(True)
            return server
    return None


def _send_input(server: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := os.read(0, _CHUNK):
            server.sendall(data)
        server.shutdown(socket.SHUT_WR)
