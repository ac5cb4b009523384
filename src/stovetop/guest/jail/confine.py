"""From a fork of the warm parent to a guest: into the slot, and down to no privilege at all."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
import resource
import socket
from collections.abc import Iterator
from functools import partial
from typing import NoReturn

from .. import frames, process_limit, serve
from ..interpreter import Interpreter, describe
from ..warming import Inheritance
from . import identity, linux, network
from .folders import Folders
from .linux import Step
from .spec import WORKSPACE, JailSpec

_REHEARSAL = frames.pack(frames.CODE, b"print(str(1))", b"", b"", b"100")


class Confinement:
    """All that can be worked out once, in the parent, rather than in each fork."""

    def __init__(
        self,
        spec: JailSpec,
        namespaces: int,
        folders: Folders,
        inheritance: Inheritance,
        interpreter: Interpreter,
    ) -> None:
        self._spec = spec
        self._namespaces = namespaces
        self._inheritance = inheritance
        self._interpreter = interpreter
        # A slot's own /proc is read-only, so a guest sets itself up through the parent's.
        self._steps = [*_giving_up_privilege(spec, os.open("/proc", os.O_PATH))]
        loopback = [Step(network.raise_loopback)] if spec.private_network else []
        self._first_steps = [*folders.mounting_for_slot(), *loopback]

    def prime(self) -> None:
        """Let the interpreter fill its caches and specialise its bytecode once, for every fork."""
        for _ in range(32):
            self._rehearse()

    def become_guest(self, fds: list[int], occasion: bytes, parents: tuple[int, ...]) -> NoReturn:
        """Enter the slot and serve the host. This never returns to the parent's code above it."""
        try:
            first = occasion == frames.FIRST
            door = fds.pop() if first and self._spec.proxied else None
            channel, stdout, stderr, slot, *cgroups = fds
            host = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM, 0, channel)
            host.setblocking(True)
            try:
                os.setsid()
                for cgroup in cgroups:
                    os.write(cgroup, b"0")
                linux.setns(slot, self._namespaces)
                linux.perform(self._first_steps if first else ())
                # Under the slot's rlimit, descriptors that others left in transit would block this.
                if door is not None:
                    network.listen_for_host(door)
                linux.perform(self._steps)
                for fd in (slot, *cgroups, *parents):
                    os.close(fd)
                self._inheritance.make_own()
            except OSError as error:
                host.sendall(frames.failure(error))
                os._exit(1)
            if first:
                self._rehearse()
            for fd, to in ((stdout, 1), (stderr, 2)):
                os.dup2(fd, to)
                os.close(fd)
            note = ""
            if occasion == frames.AFTER_CRASH:
                note = process_limit.cull_if_full(self._spec.max_processes)
            host.sendall(frames.pack(frames.DONE, note.encode()))
            serve.serve(host, self._interpreter, self._spec.max_processes)
        except BaseException as error:
            os.write(2, describe(error).encode("utf-8", "backslashreplace"))
        finally:
            os._exit(1)

    def _rehearse(self) -> None:
        """Run a request now, so that the holder's first finds its pages already copied."""
        ours, theirs = socket.socketpair()
        with ours, theirs:
            ours.setblocking(True)
            theirs.setblocking(True)
            ours.send(_REHEARSAL)
            serve.answer(theirs, self._interpreter, self._spec.max_processes)
        self._interpreter.calls = 0


def _giving_up_privilege(spec: JailSpec, proc: int) -> Iterator[Step]:
    yield Step(partial(os.fchdir, proc))
    # A host that is short of memory kills slots first.
    yield identity.writing("self/oom_score_adj", b"1000")
    # The slot's other namespaces belong to the parent's user namespace, so even a guest that
    # regained every capability in this one could not change them.
    yield from identity.entering_user_namespace(proc=".")
    yield Step(partial(os.chdir, WORKSPACE))
    for limit, values in _rlimits(spec):
        yield Step(partial(resource.setrlimit, limit, values))
    yield from linux.dropping_capabilities()
    yield from linux.filtering(bytes.fromhex(spec.guest_filter))
    yield Step(partial(_signal.pthread_sigmask, _signal.SIG_SETMASK, ()))
    yield Step(partial(os.close, proc))


def _rlimits(spec: JailSpec) -> list[tuple[int, tuple[int, int]]]:
    limits = []
    for name, value in spec.rlimits.items():
        if name == "DATA":  # What the parent has loaded is shared, and not the slot's to pay for.
            with open("/proc/self/statm") as file:
                value += int(file.read().split()[5]) * resource.getpagesize()
        limit = getattr(resource, "RLIMIT_" + name)
        most = resource.getrlimit(limit)[1]
        if most != resource.RLIM_INFINITY:
            value = min(value, most)
        limits.append((limit, (value, value)))
    return limits
