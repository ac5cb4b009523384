"""Starts the broker, and runs its threads."""

from __future__ import annotations

import _thread  # Importing `threading` would add its hook to every fork of the warm parent.
import contextlib
import errno
import fcntl
import os
import signal
import socket

from ... import frames
from .. import linux
from ..spec import JailSpec
from . import calls
from .caller import Caller

_CAP_SYS_PTRACE = 19  # to answer the warm parent, which has capabilities while it warms up
_SET_FLAGS, _WAKE_ON_THIS_CPU = 0x40082104, 1
_SPARE_THREADS = 2


def start(spec: JailSpec, hosts: socket.socket) -> int:
    """Fork the broker, and have it told of our calls and our children's. Return its pid."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        pid = os.fork()
        if pid == 0:
            try:
                hosts.close()
                ours.close()
                linux.keep_only_capability(_CAP_SYS_PTRACE)
                for listener in frames.receive(theirs)[2]:
                    _Threads(listener, spec).start()
                while True:
                    signal.pause()
            finally:
                os._exit(1)
        try:
            listeners = [
                linux.listen_to_filter(spec.syscalls["seccomp"], bytes.fromhex(spec.broker_filter))
            ]
        except OSError:  # A process can have one listener, and LXD or Sysbox may have taken that.
            listeners = []
            linux.perform(linux.filtering(bytes.fromhex(spec.no_broker_filter)))
        ours.sendmsg([frames.pack(frames.START)], frames.rights(listeners))
        for listener in listeners:
            os.close(listener)
    return pid


def has_died() -> bool:
    """Return whether the calls that it should answer fail, as they do with no listener."""
    try:
        linux.sysinfo()
    except OSError as error:
        return error.errno == errno.ENOSYS
    return False


class _Threads:
    """One thread is always listening, so that a slow call of one slot holds up no other."""

    def __init__(self, listener: int, spec: JailSpec) -> None:
        self._listener, self._spec = listener, spec
        self._lock = _thread.allocate_lock()
        self._idle = 0
        with contextlib.suppress(OSError):  # It came with Linux 6.6.
            fcntl.ioctl(listener, _SET_FLAGS, _WAKE_ON_THIS_CPU)

    def start(self) -> None:
        with self._lock:
            _thread.start_new_thread(self._serve, ())
            self._idle += 1

    def _serve(self) -> None:
        while True:
            try:
                caller = Caller(self._listener)
            except (FileNotFoundError, InterruptedError):  # It was interrupted before we got to it.
                continue
            with self._lock:
                self._idle -= 1
            if not self._idle:
                with contextlib.suppress(RuntimeError):  # If there can be no more, callers queue.
                    self.start()
            caller.answer(calls.result_of(caller, self._spec))
            with self._lock:
                if self._idle >= _SPARE_THREADS:
                    return
                self._idle += 1
