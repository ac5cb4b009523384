"""The anchor: makes a slot's namespaces, held open by an init process that runs no code.

A pid namespace needs a pid 1 that outlives the holder's crashes. Forking Python for that would
double the cost of a slot, so an init shares the anchor's memory and sleeps. The anchor is forked
before anything is preloaded, and never sees a lease's data.
"""

from __future__ import annotations

import os
import select
import signal
import socket

from .. import frames
from . import linux


def main(host: socket.socket, namespaces: int) -> None:
    # Inits inherit this, which makes the kernel reap their orphans. They must inherit no handler:
    # a holder can send pid 1 exactly those signals that it handles.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    stacks: dict[int, object] = {}
    events = select.epoll()
    events.register(host, select.EPOLLIN)
    while True:
        for fd, _ in events.poll():
            if fd in stacks:
                events.unregister(fd)
                os.close(fd)
                del stacks[fd]
                continue
            frames.receive(host)
            try:
                pidfd, stack = linux.clone_sleeper(namespaces | linux.NEWPID)
            except OSError as error:
                host.sendall(frames.failure(error))
                continue
            stacks[pidfd] = stack
            events.register(pidfd, select.EPOLLIN)
            host.sendmsg([frames.pack(frames.DONE)], frames.rights([pidfd]))
