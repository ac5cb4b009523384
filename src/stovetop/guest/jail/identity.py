"""Who the sandbox is: its user namespaces, and what it takes to start them as root."""

from __future__ import annotations

import errno
import os
from functools import partial

from . import linux
from .spec import UNPRIVILEGED_ID, USER_ID

_CAP_SYS_ADMIN = 21


def settle() -> bool:
    """Return whether we are root, with the right to mount. Root without it steps down now."""
    if os.geteuid() != 0:
        return False
    with open("/proc/self/uid_map") as file:
        ranges = [[int(number) for number in line.split()] for line in file]
    if not any(first <= UNPRIVILEGED_ID < first + count for first, _, count in ranges):
        if any(first == outside == 0 for first, outside, _ in ranges):
            raise OSError(errno.EINVAL, f"leaving root: there is no user id {UNPRIVILEGED_ID} here")
        return False  # Root in name only: an ordinary user, in a user namespace.
    with open("/proc/self/status") as file:
        effective = next(int(line.split()[1], 16) for line in file if line.startswith("CapEff"))
    if effective >> _CAP_SYS_ADMIN & 1:
        return True
    leave_root()
    return False


def leave_root() -> None:
    """Become the unprivileged user."""
    # A slot whose host id is 0 would have root's rights on every file that it sees.
    os.setgroups([])
    os.setresgid(UNPRIVILEGED_ID, UNPRIVILEGED_ID, UNPRIVILEGED_ID)
    os.setresuid(UNPRIVILEGED_ID, UNPRIVILEGED_ID, UNPRIVILEGED_ID)
    linux.set_dumpable()


def entering_user_namespace(others: int = 0, proc: str = "/proc") -> list[linux.Step]:
    """Move into a new user namespace, as USER_ID, and into `others`, which it will own."""
    return [
        linux.unsharing(linux.NEWUSER | others),
        writing(f"{proc}/self/setgroups", b"deny"),
        writing(f"{proc}/self/uid_map", b"%d %d 1" % (USER_ID, os.geteuid())),
        writing(f"{proc}/self/gid_map", b"%d %d 1" % (USER_ID, os.getegid())),
    ]


def owner_map(uid: int, gid: int) -> int:
    """Return a user namespace for a mount on which what `uid` and `gid` own is the sandbox's."""
    ready, entered = os.pipe()
    pid = os.fork()
    if pid == 0:
        try:
            linux.unshare(linux.NEWUSER)
            os.write(entered, os.readlink("/proc/self").encode())  # our pid, as this /proc counts
            os.read(os.pipe()[0], 1)
        finally:
            os._exit(0)
    os.close(entered)
    try:
        process = f"/proc/{os.read(ready, 16).decode()}"
        _write(f"{process}/uid_map", b"%d %d 1" % (uid, UNPRIVILEGED_ID))
        _write(f"{process}/gid_map", b"%d %d 1" % (gid, UNPRIVILEGED_ID))
        return os.open(f"{process}/ns/user", os.O_RDONLY)
    finally:
        os.close(ready)
        os.kill(pid, 9)
        os.waitpid(pid, 0)


def writing(path: str, data: bytes) -> linux.Step:
    return linux.Step(partial(_write, path, data))


def _write(path: str, data: bytes) -> None:
    try:
        fd = os.open(path, os.O_WRONLY)
        try:
            os.write(fd, data)
        finally:
            os.close(fd)
    except OSError as error:
        raise OSError(error.errno, f"writing {path}: {error.strerror}") from None
