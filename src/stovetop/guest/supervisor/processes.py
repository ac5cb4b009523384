"""Commands that run on while the host does other things, on pipes or on a terminal."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import select
import struct
from signal import SIGKILL
from typing import Dict, Generator, TypeVar

from .. import commands, process_limit

T = TypeVar("T")
Waiting = Generator[Dict[int, int], None, T]  # It yields events, by descriptor.

_READ = 1 << 16
_MAX_REST = 1 << 20  # What a pipe can hold when its command exits. More is some other process's.


class _Process:
    def __init__(self) -> None:
        self.outputs: dict[str, int] = {}  # those that have not ended, by name
        self.input: int | None = None
        self.terminal: int | None = None
        self.exit_code: int | None = None


class Processes:
    def __init__(self, max_processes: int) -> None:
        self.strays: list[int] = []  # pipes that a finished command's children may still write to
        self._max_processes = max_processes
        self._by_pid: dict[int, _Process] = {}

    def start(
        self, argv: list[str], env: dict[str, str], cwd: str, stdin: bool, size: list[int] | None
    ) -> int:
        """Start a command. With a `size`, in rows and columns, it gets a terminal."""
        process = _Process()
        with contextlib.ExitStack() as undo, contextlib.ExitStack() as lent:
            ends = []  # the command's

            def keep(ours: int, theirs: int) -> int:
                undo.callback(os.close, ours)
                lent.callback(os.close, theirs)
                os.set_blocking(ours, False)
                ends.append(theirs)
                return ours

            if size:
                process.terminal = process.input = process.outputs["terminal"] = keep(*os.openpty())
                _set_size(process.terminal, *size)
            else:
                process.outputs = {name: keep(*os.pipe()) for name in ("stdout", "stderr")}
                if stdin:
                    process.input = keep(*reversed(os.pipe()))
                else:
                    ends.append(os.open(os.devnull, os.O_RDONLY))
                    lent.callback(os.close, ends[-1])
            streams = os.ttyname(ends[0]) if size else ends
            pid = self._spawn(argv, {**os.environ, **env}, os.fsencode(cwd), streams)
            undo.pop_all()
        self._by_pid[pid] = process
        return pid

    def output(self, pid: int) -> Waiting[dict[str, object]]:
        """Wait for some output. With the last comes the exit code, negative for a signal."""
        import binascii

        process = self._find(pid)
        while True:
            has_ended = process.exit_code is not None
            pieces = {}
            for name, fd in list(process.outputs.items()):
                data, is_over = _read(fd, _MAX_REST if has_ended else 4 * _READ)
                if data:
                    pieces[name] = binascii.b2a_base64(data, newline=False).decode()
                if is_over:
                    del process.outputs[name]
                    if fd != process.terminal:
                        os.close(fd)
            if has_ended:
                self._forget(pid)
            if pieces or has_ended:
                return {"pieces": pieces, "exit_code": process.exit_code}
            yield dict.fromkeys(process.outputs.values(), select.POLLIN)

    def write(self, pid: int, data: str) -> Waiting[None]:
        import binascii

        process, rest = self._find(pid), memoryview(binascii.a2b_base64(data))
        while process.input is not None:
            with contextlib.suppress(BlockingIOError):
                rest = rest[os.write(process.input, rest) :]
            if not rest:
                return
            yield {process.input: select.POLLOUT}
        raise OSError(errno.EPIPE, "its stdin is closed, or it was started without one")

    def close_input(self, pid: int) -> None:
        process = self._find(pid)
        if process.terminal is not None:
            raise OSError(errno.EINVAL, "a terminal's input cannot be closed; send it Ctrl-D")
        if process.input is not None:
            os.close(process.input)
            process.input = None

    def signal(self, pid: int, number: int) -> None:
        """Signal a command's whole process group, which a shell's commands are in."""
        if self._find(pid).exit_code is None:
            (os.killpg if os.getpgid(pid) == pid else os.kill)(pid, number)

    def resize(self, pid: int, size: list[int]) -> None:
        if (terminal := self._find(pid).terminal) is None:
            raise OSError(errno.ENOTTY, "it has no terminal")
        _set_size(terminal, *size)

    def catch_up(self) -> None:
        ended, _ = process_limit.reap()
        for pid, status in ended:
            if process := self._by_pid.get(pid):
                process.exit_code = commands.exit_code(status)
        for fd in [fd for fd in self.strays if _read(fd, _READ)[1]]:
            self.strays.remove(fd)
            os.close(fd)

    def _spawn(
        self, argv: list[str], env: dict[str, str], cwd: bytes, streams: list[int] | str
    ) -> int:
        try:
            return commands.spawn(argv, env, cwd, streams)
        except BlockingIOError:
            self.catch_up()
            note = process_limit.cull(self._max_processes)
        for process in self._by_pid.values():  # The cull has reaped them.
            process.exit_code = -SIGKILL if process.exit_code is None else process.exit_code
        if isinstance(streams, list):
            os.write(streams[1], f"[stovetop] {note}".encode())
        return commands.spawn(argv, env, cwd, streams)

    def _find(self, pid: int) -> _Process:
        if pid not in self._by_pid:
            raise OSError(errno.ESRCH, f"no command is running with pid {pid}")
        return self._by_pid[pid]

    def _forget(self, pid: int) -> None:
        process = self._by_pid.pop(pid)
        if process.terminal is None:
            self.strays += process.outputs.values()
        if process.input is not None:
            os.close(process.input)
        process.input = process.terminal = None


def _read(fd: int, most: int) -> tuple[bytes, bool]:
    """Return what is there, and whether that is the end."""
    data = b""
    while len(data) < most:
        try:
            more = os.read(fd, _READ)
        except BlockingIOError:
            break
        except OSError:  # This is how a terminal ends.
            more = b""
        if not more:
            return data, True
        data += more
    return data, False


def _set_size(terminal: int, rows: int, columns: int) -> None:
    import termios

    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))
