"""The watchdog: the one process of a template that stays outside, to clean up after the others."""

from __future__ import annotations

import contextlib
import json
import os
import select
import signal
import socket

from .. import frames
from . import identity, linux, parent
from .spec import Bind, JailSpec


def main(parent_fd: int, anchor_fd: int, host_pidfd: int) -> None:
    host = socket.socket(fileno=parent_fd)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    os.umask(0o022)
    _, (text,), doors = frames.receive(host)
    fields = json.loads(text)
    spec = JailSpec(**{**fields, "binds": [Bind(*bind) for bind in fields["binds"]]})
    try:
        as_root = identity.settle()
        if not as_root:
            linux.perform(identity.entering_user_namespace())
        linux.unshare(linux.NEWPID)
        pid = os.fork()
        if pid == 0:
            os.close(host_pidfd)
            parent.main(spec, as_root, host, socket.socket(fileno=anchor_fd), doors)
            os._exit(0)
        warm_parent = linux.pidfd_open(pid)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        host.sendall(frames.failure(OSError(error.errno, f"{error.strerror or error}{where}")))
        os._exit(1)
    host.close()
    for fd in (anchor_fd, *doors):
        os.close(fd)

    # A pidfd, because the parent-death signal follows a thread, and a socket stays open in any
    # fork of the host program. The host asks us to finish by writing to our stdin.
    waiting = select.poll()
    for fd in (host_pidfd, warm_parent, 0):
        waiting.register(fd, select.POLLIN)
    waiting.poll()
    os.kill(pid, signal.SIGKILL)
    _, status = os.waitpid(pid, 0)  # It is pid 1, so this returns only once every slot is empty.
    remove_cgroups(spec.cgroups)
    os._exit(128 + os.WTERMSIG(status) if os.WIFSIGNALED(status) else os.WEXITSTATUS(status))


def remove_cgroups(folders: list[str]) -> None:
    for folder in folders:
        for group, _, _ in os.walk(folder, topdown=False):
            with contextlib.suppress(OSError):
                os.rmdir(group)
