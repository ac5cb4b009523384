"""Warming the parent, and making sure that its forks will share nothing that they can change."""

from __future__ import annotations

import fcntl
import gc
import os
import stat
import sys
from collections.abc import Callable
from typing import NamedTuple

from . import threads
from .interpreter import Interpreter, describe
from .source import evaluate


class OpenFile(NamedTuple):
    fd: int
    path: str
    flags: int
    offset: int


class Inheritance(NamedTuple):
    """What a fork inherits, and must make its own."""

    reseeds: list[Callable[[], object]]
    files: list[OpenFile]

    def make_own(self) -> None:
        for reseed in self.reseeds:
            reseed()
        for file in self.files:  # Forks share the position in an inherited file.
            fd = os.open(file.path, file.flags)
            if file.offset:
                os.lseek(fd, file.offset, os.SEEK_SET)
            os.dup2(fd, file.fd, os.get_inheritable(file.fd))
            os.close(fd)


def warm(
    preload: list[str], warmup: str, interpreter: Interpreter, others: Callable[[], object]
) -> Inheritance:
    """Run `preload` and `warmup`. Raises OSError, with errno 0, if they fail.

    What `others` returns must change if they leave a process running.
    """
    fds, processes = _open_fds(), others()
    importers: dict[int, str] = {}  # by thread: the module whose import started it
    with threads.held_back():
        for module in preload:
            try:
                __import__(module)
            except BaseException as error:
                raise OSError(0, f"preload of {module!r} failed:\n{describe(error)}") from None
            importers = {**dict.fromkeys(threads.running(), module), **importers}
        # Generators that warm-up code makes are left alone: it may have seeded them on purpose.
        reseeds = _generators()
        try:
            evaluate(warmup, "<warmup>", interpreter.namespace)
        except BaseException as error:
            raise OSError(0, f"warmup failed:\n{describe(error)}") from None
    interpreter.flush()
    gc.collect()
    _refuse_threads(importers)
    if others() != processes:
        raise _shared("a child process", "Wait for it to end")
    _refuse_shared_memory()
    for module, name in (("numpy.random", "seed"), ("torch", "seed")):
        if module in sys.modules:
            reseeds.append(getattr(sys.modules[module], name))
    return Inheritance(reseeds, [_reopenable(fd) for fd in _open_fds() - fds])


def _generators() -> list[Callable[[], object]]:
    """Return a reseed for each generator of `random` and numpy that imports have made."""
    random, numpy = sys.modules.get("random"), sys.modules.get("numpy.random")
    reseeds: list[Callable[[], object]] = []
    for found in gc.get_objects() if random else ():
        kind = type(found)  # isinstance would wake lazy proxies, by asking for their __class__.
        # The module's own generator reseeds itself after a fork.
        if random and kind is random.Random and found is not random._inst:
            reseeds.append(found.seed)
        elif numpy and issubclass(kind, numpy.BitGenerator) and found is not _numpy_global():
            reseeds.append(lambda bits=found: setattr(bits, "state", type(bits)().state))  # type: ignore[misc]
    return reseeds


def _numpy_global() -> object:
    return sys.modules["numpy.random"].mtrand._rand._bit_generator


def _shared(what: str, fix: str) -> OSError:
    return OSError(
        0,
        f"preload or warmup left {what}, which forked slots cannot each have for themselves. "
        f"{fix} in `warmup`, or leave that step to the code that runs in the slot.",
    )


def _refuse_threads(importers: dict[int, str]) -> None:
    if not (running := threads.running()):
        return
    left = f"left threads running ({', '.join(sorted(set(running.values())))}), which a fork lacks"
    if module := next((importers[thread] for thread in running if thread in importers), None):
        raise OSError(
            0,
            f"preload of {module!r} {left}. Take it out of `preload`, and import it in the code "
            "that runs in the slot; or stop them in `warmup`, if the library has a way to.",
        )
    raise OSError(
        0,
        f"warmup {left}. Close the connection or pool that has them, or move the step that starts "
        "them, such as a first query, to the code that runs in the slot.",
    )


def _refuse_shared_memory() -> None:
    with open("/proc/self/smaps", errors="replace") as file:
        if any(line.startswith("VmFlags") and " sh " in line for line in file):
            raise _shared("writable shared memory mapped", "Close it, or map it read-only,")


def _reopenable(fd: int) -> OpenFile:
    path = os.readlink(f"/proc/self/fd/{fd}")
    flags = fcntl.fcntl(fd, fcntl.F_GETFL)
    mode = os.fstat(fd).st_mode
    if os.path.exists(path):
        if stat.S_ISCHR(mode):
            return OpenFile(fd, path, flags, 0)
        if stat.S_ISREG(mode):
            return OpenFile(fd, path, flags, os.lseek(fd, 0, os.SEEK_CUR))
    raise _shared(f"{path} open", "Close it")


def _open_fds() -> set[int]:
    listed = os.listdir("/proc/self/fd")  # One of these is the listing's own.
    return {int(fd) for fd in listed if os.path.lexists(f"/proc/self/fd/{fd}")}
