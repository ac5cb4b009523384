"""A guest: one process in a slot, which answers the host's requests one at a time."""

from __future__ import annotations

import os
import socket

from . import commands, files, frames, freezing
from .interpreter import Interpreter
from .supervisor.loop import supervise


def serve(host: socket.socket, interpreter: Interpreter, max_processes: int) -> None:
    """Answer requests until the host hangs up."""
    try:
        while True:
            answer(host, interpreter, max_processes)
    except (EOFError, ConnectionError):
        return


def answer(host: socket.socket, interpreter: Interpreter, max_processes: int) -> None:
    kind, fields, fds = frames.receive(host)
    if kind == frames.STOP:
        return  # The command ended by itself first.
    reply: list[bytes] = []
    try:
        if kind == frames.CODE:
            reply = interpreter.run(fields, fds, max_processes)
        elif kind == frames.EXEC:
            reply = commands.run(fields, fds, max_processes, host)
        elif kind == frames.READ:
            reply = [files.read(fields[0], int(fields[1]))]
        elif kind == frames.WRITE:
            files.write(fields[0], int(fields[1]), fields[2])
        elif kind == frames.SUPERVISE:
            os.environ.update(frames.split_env(fields[1]))
            supervise(fds[2], fds[0], max_processes)
        elif kind == frames.FREEZE:
            freezing.freeze(max_processes)
        elif kind == frames.THAW:
            freezing.thaw(max_processes)
    except OSError as error:
        host.sendall(frames.failure(error))
    else:
        host.sendall(frames.pack(frames.DONE, *reply))
