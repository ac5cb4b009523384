"""Running one command in the slot."""

from __future__ import annotations

import contextlib
import errno
import os
import select
import signal
import socket
import stat
from typing import Any

from . import frames, process_limit, stdin

# Python ignores the first two, and a shell that starts us in the background the others.
_IGNORED = (signal.SIGPIPE, signal.SIGXFSZ, signal.SIGINT, signal.SIGQUIT)


def run(
    fields: list[bytes], fds: list[int], max_processes: int, host: socket.socket
) -> list[bytes]:
    """Answer EXEC. The exit code is negative for a signal."""
    argv = frames.split_words(fields[0])
    env = {**os.environ, **frames.split_env(fields[1])}
    note = ""
    try:
        if fields[3:] == [frames.STORE]:
            stdin.store(fds[2])
        try:
            pid = spawn(argv, env, fields[2], fds)
        except BlockingIOError:
            os.write(fds[1], f"[stovetop] {process_limit.cull(max_processes)}".encode())
            pid = spawn(argv, env, fields[2], fds)
    except OSError as error:
        code = 127 if error.errno == errno.ENOENT else 126
        note = f"{os.fsdecode(error.filename or argv[0])}: {error.strerror}\n"
        return [b"%d" % code, note.encode("utf-8", "replace")]
    finally:
        for fd in fds:
            os.close(fd)
    if code := exit_code(_wait(pid, host)):
        note = process_limit.cull_if_full(max_processes)
    return [b"%d" % code, note.encode()]


def exit_code(status: int) -> int:
    return -os.WTERMSIG(status) if os.WIFSIGNALED(status) else os.WEXITSTATUS(status)


def spawn(argv: list[str], env: dict[str, str], cwd: bytes, fds: list[int] | str) -> int:
    """Start a command, and return its pid.

    `fds` are its stdout, its stderr and any stdin, or the path of a terminal for all three.
    """
    if not cwd:
        return os.posix_spawn(_find(argv[0], env), argv, env, setsigdef=_IGNORED, **_streams(fds))
    # posix_spawn has no way to name the child's folder, so we go there, and must get back.
    workspace = os.getcwd()
    if not os.access(workspace, os.X_OK):
        os.chmod(workspace, os.stat(workspace).st_mode | stat.S_IXUSR)
    os.chdir(cwd)
    try:
        return spawn(argv, env, b"", fds)
    finally:
        os.chdir(workspace)


def _streams(fds: list[int] | str) -> dict[str, Any]:
    if isinstance(fds, list):
        copies = [(os.POSIX_SPAWN_DUP2, fd, to) for fd, to in zip(fds, (1, 2, 0))]
        return {"file_actions": copies, "setpgroup": 0}
    # The first terminal that a new session opens becomes its own, which Ctrl-C and jobs need.
    opening = [(os.POSIX_SPAWN_OPEN, to, fds, os.O_RDWR, 0) for to in range(3)]
    return {"file_actions": opening, "setsid": True}


def _find(program: str, env: dict[str, str]) -> str:
    if "/" in program:
        return program
    for folder in os.get_exec_path(env):
        path = os.path.join(folder, program)
        if os.access(path, os.X_OK) and os.path.isfile(path):
            return path
    raise OSError(errno.ENOENT, "command not found", program)


def _wait(pid: int, host: socket.socket) -> int:
    """Wait for the command, and return its wait status. Anything from the host stops it."""
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    handler = signal.signal(signal.SIGCHLD, lambda *_: None)
    wakeup = signal.set_wakeup_fd(wake)
    try:
        while True:
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                return status
            if woken in select.select([woken, host.fileno()], [], [])[0]:
                os.read(woken, 4096)
                continue
            with contextlib.suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
            os.kill(pid, signal.SIGKILL)  # It may have left its group.
            return os.waitpid(pid, 0)[1]
    finally:
        signal.set_wakeup_fd(wakeup)
        signal.signal(signal.SIGCHLD, handler)
        os.close(woken)
        os.close(wake)
