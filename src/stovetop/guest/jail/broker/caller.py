"""A process that is stopped in a system call until the broker answers: see seccomp_unotify(2)."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import struct

from .. import linux

_REQUEST = struct.Struct("QIIiIQ6Q")  # id, pid, flags, number, architecture, address, arguments
_RESPONSE = struct.Struct("QqiI")  # id, value, error, flags
_NEW_FD = struct.Struct("QIIII")  # id, flags, our descriptor, its number there, its flags
_RECEIVE, _SEND, _IS_VALID, _ADD_FD = 0xC0502100, 0xC0182101, 0x40082102, 0x40182103
_CONTINUE = 1
_PATH_MAX = 4096


class Caller:
    def __init__(self, listener: int) -> None:
        """Wait for the next one."""
        request = bytearray(_REQUEST.size)
        fcntl.ioctl(listener, _RECEIVE, request)
        self._listener = listener
        self._id, self.pid, _, self.number, _, _, *self.arguments = _REQUEST.unpack(request)
        self._fds: list[int] = []

    def attach(self) -> None:
        """Take hold of the process. Its pid alone could pass to another slot's."""
        self._proc = self._keep(os.open(f"/proc/{self.pid}", os.O_PATH))
        self._memory = self._keep(os.open("mem", os.O_RDWR, dir_fd=self._proc))
        self.check_waiting()

    def check_waiting(self) -> None:
        """Raise OSError if it has been killed or interrupted."""
        fcntl.ioctl(self._listener, _IS_VALID, struct.pack("Q", self._id))

    def read(self, address: int, size: int) -> bytes:
        """Read its memory, up to the first page that is not mapped."""
        return os.pread(self._memory, size, address)

    def read_path(self, address: int) -> bytes:
        path, end, _ = self.read(address, _PATH_MAX).partition(b"\0")
        if not end or not path:
            raise OSError(errno.ENOENT, "no path")
        return path

    def write(self, address: int, data: bytes) -> None:
        if os.pwrite(self._memory, data, address) != len(data):
            raise OSError(errno.EFAULT, "a short buffer")

    def slot_number(self) -> int:
        """Return a number that all processes of its slot share."""
        return os.stat("ns/pid", dir_fd=self._proc).st_ino

    def open_folder(self, start: int, path: bytes, flags: int = os.O_PATH, resolve: int = 0) -> int:
        """Open a folder as its openat2 would, from its descriptor `start`, until the answer."""
        start = (start + 2**31) % 2**32 - 2**31  # The kernel reads an int.
        link = "cwd" if start == linux.AT_FDCWD else f"fd/{start}"
        if not resolve & (linux.RESOLVE_BENEATH | linux.RESOLVE_IN_ROOT):
            # From anywhere but its root, an absolute symbolic link would lead into ours.
            if not path.startswith(b"/"):
                path = os.readlink(link.encode(), dir_fd=self._proc) + b"/" + path
            link, resolve = "root", resolve | linux.RESOLVE_IN_ROOT
        base = self._keep(os.open(link, os.O_PATH | os.O_DIRECTORY, dir_fd=self._proc))
        resolve |= linux.RESOLVE_NO_MAGICLINKS
        return self._keep(linux.open_resolving(base, path, flags | os.O_DIRECTORY, resolve))

    def give(self, fd: int, flags: int) -> int:
        """Give it a copy of our descriptor, and return the number that it has there."""
        request = bytearray(_NEW_FD.pack(self._id, 0, fd, 0, flags))
        return int(fcntl.ioctl(self._listener, _ADD_FD, request))

    def answer(self, result: int | None) -> None:
        """Return `result`, negative for an errno. With None, the kernel makes the call itself."""
        while self._fds:
            os.close(self._fds.pop())
        fields = (0, 0, _CONTINUE) if result is None else (max(result, 0), min(result, 0), 0)
        with contextlib.suppress(OSError):  # It has been killed.
            fcntl.ioctl(self._listener, _SEND, _RESPONSE.pack(self._id, *fields))

    def _keep(self, fd: int) -> int:
        self._fds.append(fd)
        return fd
