"""A slot's MCP servers. Each speaks on a socket, whose other end waits here for an agent."""

from __future__ import annotations

import os
import socket

from .. import commands
from . import record


class Servers:
    def __init__(self, tree: str) -> None:
        self.waiting: dict[str, tuple[int, socket.socket]] = {}  # with each one's pid
        self._tree = tree

    def socket_of(self, name: str) -> socket.socket:
        """A server serves one agent, so another is started once the last has been taken."""
        if name not in self.waiting:
            self.waiting[name] = self._start(name)
        return self.waiting[name][1]

    def forget(self, name: str) -> None:
        self.waiting.pop(name)[1].close()

    def exited(self, pid: int) -> None:
        for name in [name for name, (each, _) in self.waiting.items() if each == pid]:
            self.forget(name)

    def _start(self, name: str) -> tuple[int, socket.socket]:
        spec = record.read()["servers"][name]
        argv, env = [spec["command"], *spec["args"]], {**os.environ, **spec["env"]}
        ours, theirs = socket.socketpair()
        with ours, theirs, open(f"mcp-{name}.log", "wb") as log:
            fds = [theirs.fileno(), log.fileno(), theirs.fileno()]
            return commands.spawn(argv, env, os.fsencode(self._tree), fds), ours.dup()
