"""The system calls that some or all builds of Python lack. An error names the step that failed."""

from __future__ import annotations

import ctypes
import errno
import os
import struct
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

NEWNS, NEWUTS, NEWIPC = 0x20000, 0x4000000, 0x8000000
NEWUSER, NEWPID, NEWNET = 0x10000000, 0x20000000, 0x40000000
RDONLY, NOSUID, NODEV, NOEXEC = 1, 2, 4, 8  # the same for mount and mount_setattr
REMOUNT, BIND, REC, PRIVATE = 0x20, 0x1000, 0x4000, 0x40000
AT_FDCWD = -100
RESOLVE_NO_XDEV, RESOLVE_NO_MAGICLINKS, RESOLVE_BENEATH, RESOLVE_IN_ROOT = 1, 2, 8, 0x10

_CLONE_VM, _CLONE_FILES, _CLONE_PIDFD, _SIGCHLD = 0x100, 0x400, 0x1000, 17
_AT_EMPTY_PATH, _AT_RECURSIVE = 0x1000, 0x8000
_MOUNT_ATTR_IDMAP = 0x100000
_PR_SET_PDEATHSIG, _PR_SET_DUMPABLE, _PR_SET_SECCOMP = 1, 4, 22
_PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 24, 38
# Calls added since Linux 5.1 have one number on every architecture.
_PIDFD_SEND_SIGNAL, _OPEN_TREE, _MOVE_MOUNT, _PIDFD_OPEN, _MOUNT_SETATTR = 424, 428, 429, 434, 442
_OPENAT2 = 437
_SET_MODE_FILTER, _NEW_LISTENER, _WAIT_KILLABLE = 1, 8, 0x20
_CAPABILITY_HEADER = struct.pack("Ii", 0x20080522, 0)

_libc = ctypes.CDLL(None, use_errno=True)
_long = ctypes.c_long
# Each is looked up here, once, so that no forked guest pays for it.
_mount, _unshare, _setns, _capset = _libc.mount, _libc.unshare, _libc.setns, _libc.capset
_prctl, _syscall = _libc.prctl, _libc.syscall
_ZERO = _long(0)
with open("/proc/sys/kernel/cap_last_cap") as _file:
    _CAPABILITIES = range(int(_file.read()) + 1)


class Step(NamedTuple):
    """A call whose arguments were made ready beforehand.

    Python writes to every object that it uses, and a fork must copy each page that it writes to.
    So the warm parent prepares a slot's steps, and a fork only goes down the list.
    """

    call: Callable[[], object]
    what: str = ""  # for a C function, which fails by returning -1


def perform(steps: Iterable[Step]) -> None:
    for call, what in steps:
        if call() == -1:
            _checked(-1, what)


def _checked(result: int, step: str) -> int:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, f"{step}: {os.strerror(number)}")
    return result


def _setting(option: int, value: int, what: str) -> Step:
    return Step(partial(_prctl, option, _long(value), _ZERO, _ZERO, _ZERO), what)


def unsharing(flags: int) -> Step:
    return Step(partial(_unshare, flags), "creating namespaces")


def unshare(flags: int) -> None:
    perform([unsharing(flags)])


def setns(pidfd: int, flags: int) -> None:
    _checked(_setns(pidfd, flags), "joining the slot")


def mounting(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> Step:
    paths = os.fsencode(source), os.fsencode(target)
    call = partial(_mount, *paths, kind.encode(), _long(flags), options.encode())
    return Step(call, f"mounting {kind or source} on {target}")


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    perform([mounting(source, target, kind, flags, options)])


def detach(target: str) -> None:
    _checked(_libc.umount2(os.fsencode(target), 2), f"unmounting {target}")


def clone_tree(path: str, recursive: bool) -> int:
    """Return a copy of the mount at `path`, attached nowhere."""
    flags = 1 | os.O_CLOEXEC | (_AT_RECURSIVE if recursive else 0)
    result = _syscall(_long(_OPEN_TREE), AT_FDCWD, os.fsencode(path), flags)
    return _checked(result, f"mounting {path}")


def restrict_tree(tree: int, flags: int, idmap: int = 0) -> None:
    """Add `flags` to a cloned tree, and shift its owners by the user namespace `idmap`."""
    attributes = struct.pack("4Q", flags | (_MOUNT_ATTR_IDMAP if idmap else 0), 0, PRIVATE, idmap)
    where = _AT_EMPTY_PATH | _AT_RECURSIVE
    result = _syscall(_long(_MOUNT_SETATTR), tree, b"", where, attributes, _long(len(attributes)))
    _checked(result, "restricting a mount")


def attach_tree(tree: int, target: str) -> None:
    result = _syscall(_long(_MOVE_MOUNT), tree, b"", AT_FDCWD, os.fsencode(target), 4)
    _checked(result, f"mounting {target}")
    os.close(tree)


def pivot_root(folder: str) -> None:
    os.chdir(folder)
    # Pivoting onto "." stacks the old root on the new one, from where it can be detached.
    _checked(_libc.pivot_root(b".", b"."), "changing the root folder")
    detach(".")
    os.chdir("/")


def open_resolving(folder: int, path: bytes, flags: int, resolve: int) -> int:
    """Open a path from `folder`, within the bounds of the RESOLVE flags."""
    how = struct.pack("3Q", flags | os.O_CLOEXEC, 0, resolve)
    for _ in range(64):  # A mount or a rename anywhere on the machine makes a ".." doubtful.
        result = _syscall(_long(_OPENAT2), folder, path, how, _long(len(how)))
        if result >= 0 or ctypes.get_errno() != errno.EAGAIN:
            break
    return _checked(result, "opening a path")


def sysinfo() -> bytes:
    info = ctypes.create_string_buffer(128)
    _checked(_libc.sysinfo(info), "reading the machine's figures")
    return info.raw


def affinity_size(number: int, room: int) -> int:
    """Return how many bytes of `room` the kernel would fill with a CPU mask."""
    mask = ctypes.create_string_buffer(room)
    return _checked(_syscall(_long(number), 0, _long(room), mask), "reading a CPU mask")


def pidfd_open(pid: int) -> int:
    return _checked(_syscall(_long(_PIDFD_OPEN), pid, 0), "watching a process")


def pidfd_kill(pidfd: int) -> None:
    _checked(_syscall(_long(_PIDFD_SEND_SIGNAL), pidfd, 9, None, 0), "killing a process")


def child_signals() -> int:
    """Return a descriptor that is readable while SIGCHLD, which the caller blocked, is pending."""
    mask = struct.pack("Q", 1 << (_SIGCHLD - 1)).ljust(128, b"\0")
    return _checked(_libc.signalfd(-1, mask, os.O_CLOEXEC), "watching for signals")


def clone_sleeper(namespaces: int) -> tuple[int, object]:
    """Start a process in new namespaces that only calls pause(2).

    It shares our memory and descriptors, so that nothing is copied. Returns its pidfd, and its
    stack, which must be kept for as long as it lives.
    """
    stack = ctypes.create_string_buffer(4096)
    top = ctypes.c_void_p((ctypes.addressof(stack) + len(stack)) & ~15)
    pidfd = ctypes.c_int()
    flags = namespaces | _CLONE_VM | _CLONE_FILES | _CLONE_PIDFD | _SIGCHLD
    _checked(_libc.clone(_libc.pause, top, flags, None, ctypes.byref(pidfd)), "creating namespaces")
    return pidfd.value, stack


def die_with_parent() -> None:
    perform([_setting(_PR_SET_PDEATHSIG, 9, "setting the parent-death signal")])


def set_dumpable() -> None:
    perform([_setting(_PR_SET_DUMPABLE, 1, "taking back /proc/self")])


def dropping_capabilities() -> list[Step]:
    what = "dropping capabilities"
    bounds = [_setting(_PR_CAPBSET_DROP, capability, what) for capability in _CAPABILITIES]
    return [*bounds, Step(partial(_capset, _CAPABILITY_HEADER, bytes(24)), what)]


def keep_only_capability(number: int) -> None:
    sets = struct.pack("6I", 1 << number, 1 << number, 0, 0, 0, 0)
    _checked(_capset(_CAPABILITY_HEADER, sets), "dropping capabilities")


class _Program(ctypes.Structure):
    _fields_ = (("length", ctypes.c_ushort), ("instructions", ctypes.c_char_p))


def filtering(bpf: bytes) -> list[Step]:
    """Load a compiled seccomp filter."""
    program = ctypes.byref(_Program(len(bpf) // 8, bpf))
    load = partial(_prctl, _PR_SET_SECCOMP, _long(2), program, _ZERO, _ZERO)
    return [
        _setting(_PR_SET_NO_NEW_PRIVS, 1, "setting no_new_privs"),
        Step(load, "loading the seccomp filter"),
    ]


def listen_to_filter(number: int, bpf: bytes) -> int:
    """Load a seccomp filter by the system call `number`, and return its listener."""
    program = ctypes.byref(_Program(len(bpf) // 8, bpf))
    # From Linux 5.19, a signal need not interrupt a call that the listener has taken up.
    listener = _syscall(_long(number), _SET_MODE_FILTER, _NEW_LISTENER | _WAIT_KILLABLE, program)
    if listener < 0:
        listener = _syscall(_long(number), _SET_MODE_FILTER, _NEW_LISTENER, program)
    return _checked(listener, "loading the broker's seccomp filter")
