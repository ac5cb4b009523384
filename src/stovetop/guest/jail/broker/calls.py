"""What the broker does for each system call. A result of None leaves the call to the kernel."""

from __future__ import annotations

import errno
import os
import struct
from collections.abc import Callable

from .. import linux
from ..spec import WRITABLE, JailSpec
from . import folders
from .caller import Caller

# Uptime, three loads; total, free, shared and buffer memory; total and free swap; processes; total
# and free high memory; the unit.
_SYSINFO = struct.Struct("l3L6LH2LI")
_OPEN_HOW = struct.Struct("3Q")  # flags, mode, resolve
_FOLDER_FLAGS = os.O_DIRECTORY | os.O_NOFOLLOW | os.O_CLOEXEC | os.O_NONBLOCK | os.O_NOCTTY
_EXCHANGE = 2
_MAX_MASK = 1024  # bytes, for the most CPUs that a kernel can have


def result_of(caller: Caller, spec: JailSpec) -> int | None:
    name = next(name for name, number in spec.syscalls.items() if number == caller.number)
    try:
        caller.attach()
        return _CALLS[name](caller, spec)
    except Exception:
        # The kernel gives bad arguments their proper error, but must never see this call.
        return -errno.ENOSYS if name == "openat2" else None


def _sysinfo(caller: Caller, spec: JailSpec) -> int:
    """Report the slot's memory. This is where sysconf, and so Java and DuckDB, learn of it."""
    uptime, *loads = _SYSINFO.unpack_from(linux.sysinfo())[:4]
    memory = (spec.memory, spec.memory, 0, 0, 0, 0)
    caller.write(caller.arguments[0], _SYSINFO.pack(uptime, *loads, *memory, 1, 0, 0, 1))
    return 0


def _sched_getaffinity(caller: Caller, spec: JailSpec) -> int:
    """Report as many CPUs as the slot has. It is not pinned to them, which would idle others."""
    size, address = min(caller.arguments[1], _MAX_MASK), caller.arguments[2]
    size = linux.affinity_size(spec.syscalls["sched_getaffinity"], size)
    allowed = sorted(os.sched_getaffinity(caller.pid))
    # Programs that pin themselves to what they are told must not all choose the same CPU.
    first = (caller.slot_number() * 0x9E3779B1 >> 16) % len(allowed)
    shown = (allowed[first:] + allowed[:first])[: spec.cpus]
    caller.write(address, sum(1 << cpu for cpu in shown).to_bytes(size, "little"))
    return size


def _rename(caller: Caller, spec: JailSpec) -> int | None:
    old, new = caller.arguments[:2]
    return _make_movable(caller, (linux.AT_FDCWD, old), (linux.AT_FDCWD, new))


def _renameat(caller: Caller, spec: JailSpec, flags: int = 0) -> int | None:
    old_start, old, new_start, new = caller.arguments[:4]
    ends = (old_start, old), (new_start, new)
    failure = _make_movable(caller, *ends)
    return failure or (_make_movable(caller, *ends[::-1]) if flags & _EXCHANGE else None)


def _renameat2(caller: Caller, spec: JailSpec) -> int | None:
    return _renameat(caller, spec, caller.arguments[4])


def _make_movable(caller: Caller, old: tuple[int, int], new: tuple[int, int]) -> int | None:
    """Prepare a folder for the kernel to rename. Each end is a descriptor and a path's address."""
    path = caller.read_path(old[1]).rstrip(b"/")
    try:
        device = os.fstat(caller.open_folder(old[0], path, os.O_PATH | os.O_NOFOLLOW)).st_dev
    except NotADirectoryError:
        return None

    def is_same_mount(start: int, folder: bytes) -> bool:
        return os.fstat(caller.open_folder(start, folder or b".")).st_dev == device

    parent, name = os.path.split(path)
    destination = os.path.dirname(caller.read_path(new[1]).rstrip(b"/"))
    # A writable mount is the host's, and other slots may be using it.
    is_private = any(is_same_mount(0, folder.encode()) for folder in WRITABLE.values())
    if is_private and is_same_mount(new[0], destination) and name not in (b".", b".."):
        try:
            folders.lift(
                caller.open_folder(old[0], parent or b"."), name, device, caller.check_waiting
            )
        except OSError as error:
            if error.errno == errno.ENOSPC:
                return -errno.ENOSPC
    return None


def _openat2(caller: Caller, spec: JailSpec) -> int:
    """Open a folder on the caller's behalf, which is all that GNU tar asks of this call.

    The filter that keeps set-id files off a writable mount cannot read this call's mode, and if we
    read it, another thread could change it before the kernel did.
    """
    start, address, how, size = caller.arguments[:4]
    flags, mode, resolve = _OPEN_HOW.unpack(caller.read(how, _OPEN_HOW.size))
    is_folder = flags & os.O_DIRECTORY and not flags & ~(_FOLDER_FLAGS | os.O_PATH)
    starts_there = resolve & (linux.RESOLVE_BENEATH | linux.RESOLVE_IN_ROOT)
    if not is_folder or mode or size != _OPEN_HOW.size:
        return -errno.ENOSYS
    if resolve & linux.RESOLVE_NO_XDEV and not starts_there:
        return -errno.ENOSYS
    try:
        # The kernel passes on no O_PATH descriptor.
        fd = caller.open_folder(start, caller.read_path(address), flags & _FOLDER_FLAGS, resolve)
    except OSError as error:
        return -(error.errno or errno.ENOSYS)
    # We may look into processes that it may not.
    if os.fstat(fd).st_dev == os.fstat(caller.open_folder(0, b"/proc")).st_dev:
        return -errno.ENOSYS
    return caller.give(fd, flags & os.O_CLOEXEC)


_CALLS: dict[str, Callable[[Caller, JailSpec], int | None]] = {
    "sysinfo": _sysinfo,
    "sched_getaffinity": _sched_getaffinity,
    "rename": _rename,
    "renameat": _renameat,
    "renameat2": _renameat2,
    "openat2": _openat2,
}
