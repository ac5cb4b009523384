"""The warm parent, and the interpreters that it forks one after another.

Every later holder inherits the parent's memory, so it reads nothing after its plan. An interpreter
takes its requests from the same stdin, where an earlier holder may have left anything. So it drops
all until the host has repeated a token that it has just made up.
"""

from __future__ import annotations

import binascii
import contextlib
import ctypes
import fcntl
import gc
import os
import resource
import select
import signal
import site
import struct
import sys
from typing import Any, NoReturn

from .. import frames, process_limit, stdin, warming
from ..interpreter import Interpreter, describe, ignore_signal, plain_interpreter
from .handover import Interpreters

_PR_SET_DUMPABLE, _F_OFD_SETLK = 4, 37
_UNLOCK_ALL = struct.pack("h62x", fcntl.F_UNLCK)
_PIECE = 2880  # bytes of a reply in one record, which must fit one atomic write to a pipe
_NONCE, _TOKEN = 16, 32
_FIRST_FD = 200  # out of the way of code that picks a descriptor's number


class Host:
    """Our own copies of the standard streams, which the holder's code may close or replace."""

    def __init__(self, marker: bytes) -> None:
        self.fds = [fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, _FIRST_FD) for fd in range(3)]
        self._marker = marker
        self._modes = [os.fstat(fd).st_mode & 0o7777 for fd in self.fds]

    def restore(self) -> None:
        """Undo what a holder can do to streams that it shares with the parent."""
        for fd, mode in zip(self.fds, self._modes):
            fcntl.fcntl(fd, fcntl.F_SETFL, 0)
            with contextlib.suppress(OSError):  # gVisor may refuse, and is never reused.
                os.fchmod(fd, mode)
                fcntl.flock(fd, fcntl.LOCK_UN)
                fcntl.fcntl(fd, _F_OFD_SETLK, _UNLOCK_ALL)

    def say(self, record: bytes, stream: int = 1) -> None:
        data = self._marker + record + b"\n"
        while data:
            try:
                data = data[os.write(self.fds[stream], data) :]
            except BlockingIOError:
                select.select([], [self.fds[stream]], [])

    def say_on_both(self, record: bytes) -> None:
        self.say(record)
        self.say(record, 2)

    def reply(self, nonce: bytes, frame: bytes) -> None:
        for start in range(0, len(frame), _PIECE):
            piece = binascii.b2a_base64(frame[start : start + _PIECE], newline=False)
            self.say(b"reply " + piece)
        self.say_on_both(b"end " + nonce)

    def read(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            more = os.read(self.fds[0], min(count - len(data), frames.CHUNK))
            if not more:
                raise EOFError
            data += more
        return bytes(data)

    def meet(self) -> bytes:
        """Drop all input until our token, keeping no copy. Returns the nonce that came with it."""
        token, tail = os.urandom(_TOKEN // 2).hex().encode(), _NONCE + _TOKEN
        self.say(b"forked %s %d" % (token, os.getpid()))
        window = memoryview(bytearray(tail + 4096))
        while window[_NONCE:tail] != token:
            count = os.readv(self.fds[0], [window[tail:]])
            if not count:
                raise EOFError
            window[:tail] = window[count : count + tail]
        window[tail:] = bytes(4096)
        return bytes(window[:_NONCE])


def main(plan: dict[str, Any]) -> NoReturn:
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_DUMPABLE, ctypes.c_long(0))
    host = Host(plan["marker"].encode())
    os.dup2(null := os.open(os.devnull, os.O_RDONLY), 0)
    os.close(null)
    interpreter = plain_interpreter()
    folder = plan["workspace"]
    if plan["is_shared"]:  # Another host's holder may be at work there.
        os.mkdir(folder := f"{plan['root']}/.warmup-{os.urandom(8).hex()}")
    os.chdir(folder)
    try:
        inheritance = warming.warm(plan["preload"], plan["warmup"], interpreter, _has_children)
        for file in inheritance.files:
            if any(file.path.startswith(f"{folder}/") for folder in plan["scratch"]):
                raise OSError(0, f"{file.path} was left open, and will be removed; close it")
    except OSError as error:
        os.write(2, str(error.strerror).encode("utf-8", "backslashreplace"))
        os._exit(1)
    os.chdir("/")
    if site.ENABLE_USER_SITE:  # where pip installs, since the rest is read-only
        sys.path.append(site.getusersitepackages())
    signal.signal(signal.SIGINT, ignore_signal)
    interpreter.run([b"1", b"", b"", b"1"], [], 0)
    interpreter.calls = 0
    gc.freeze()
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    host.say(b"hello %d %d" % (os.getpid(), kibibytes))

    waiting = select.poll()
    waiting.register(host.fds[0], select.POLLIN)
    while waiting.poll()[0][1] == select.POLLIN:  # Anything else means that the host has gone.
        pid = os.fork()
        if pid == 0:
            try:
                os.setsid()
                prctl(_PR_SET_DUMPABLE, ctypes.c_long(1))
                _serve(host, interpreter, inheritance, plan)
            except EOFError:
                pass
            except BaseException as error:
                os.write(2, describe(error).encode("utf-8", "backslashreplace"))
            finally:
                os._exit(1)
        status = os.waitpid(pid, 0)[1]
        with contextlib.suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
        host.say_on_both(b"gone %d" % status)
    os._exit(0)


def _serve(
    host: Host, interpreter: Interpreter, inheritance: warming.Inheritance, plan: dict[str, Any]
) -> None:
    host.restore()
    nonce = host.meet()
    inheritance.make_own()
    sys.path_importer_cache.clear()
    with contextlib.suppress(OSError):  # The holder may have removed it.
        os.chdir(plan["workspace"])
    host.reply(nonce, b"")

    def run(request: list[bytes]) -> list[bytes]:
        *fields, source, given = request
        if source == b"path" and given.endswith(frames.STORE):
            fields[4:] = [b"".join(fields[4:]) or frames.join_words(["", ""]), frames.STORE]
        if interpreter.calls:  # The holder's code may have changed its variables since.
            fields[2] = b""
        return interpreter.run(fields, _open(source, given), 0)

    others = None
    if plan["is_shared"]:
        others = Interpreters(host.fds, run, interpreter.idle, plan["context"])
    while True:
        try:
            if others:
                others.serve_until_asked()
            else:
                interpreter.idle(host.fds[0])
            _, length = frames.HEADER.unpack(host.read(frames.HEADER.size))
            *request, nonce = frames.split(host.read(length))
            host.say(b"began %d" % (others.find() if others else os.getpid()))
            reply = others.run(request) if others else run(request)
            host.reply(nonce, frames.pack(frames.DONE, *reply))
        except (EOFError, BrokenPipeError):
            if others:
                others.outlive_host()
            return


def _open(source: bytes, given: bytes) -> list[int]:
    """Open a call's stdin, if it has any: the bytes themselves, or the path of a named pipe."""
    if source == b"path":
        return [os.open(given, os.O_RDONLY)]
    if source == b"bytes":
        return [stdin.file_of([given])]
    return []


def _has_children() -> bool:
    _, any_left = process_limit.reap()
    return any_left
