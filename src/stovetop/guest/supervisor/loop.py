"""Reads requests, and goes on with each until it is answered.

An operation that has to wait is a generator, which yields the descriptors that it waits for. Every
one is resumed after any event, so none needs to be told of an exit or of a change.
"""

from __future__ import annotations

import contextlib
import ctypes
import json
import os
import select
import signal
import sys
import types
from typing import Any, NoReturn

from . import entries
from .processes import Processes, Waiting
from .watches import Watches

_READ = 1 << 16
_PR_SET_NAME = 15


def main(plan: dict[str, Any]) -> NoReturn:
    supervise(0, 1, max_processes=0)


def supervise(requests: int, answers: int, max_processes: int) -> NoReturn:
    """Answer requests until they end, and exit. What it has started goes on."""
    sys.path[:] = filter(None, sys.path)  # Its later imports must not find the holder's files.
    # A holder's `pkill python` is meant for its own programs.
    ctypes.CDLL(None).prctl(_PR_SET_NAME, b"supervisor")
    signal.signal(signal.SIGTERM, lambda *_: None)
    with contextlib.suppress(BrokenPipeError), open(answers, "wb") as sink:
        _Loop(max_processes).serve(requests, sink)
    os._exit(0)


class _Loop:
    def __init__(self, max_processes: int) -> None:
        self._processes = processes = Processes(max_processes)
        self._watches = watches = Watches()
        self._operations: dict[str, Any] = {
            each.__name__: each
            for each in (
                *(processes.start, processes.output, processes.write, processes.close_input),
                *(processes.signal, processes.resize),
                *(entries.describe, entries.listing, entries.make_folder, entries.move),
                *(entries.remove, entries.set_attributes),
                *(watches.watch, watches.changes, watches.unwatch),
            )
        }
        self._waiting: dict[int, Waiting[object]] = {}
        self._answers: list[dict[str, object]] = [{"id": 0}]

    def serve(self, requests: int, sink: Any) -> None:
        woken, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        inbox = bytearray()
        while True:
            # Before any answer, so that a folder which a request made is watched by the next.
            self._watches.catch_up()
            self._processes.catch_up()
            wanted = self._resume_all()
            for answer in self._answers:
                sink.write(json.dumps(answer, ensure_ascii=False).encode("utf-8", "replace"))
                sink.write(b"\n")
            self._answers.clear()
            sink.flush()
            for fd in (requests, woken, *self._watches.fds, *self._processes.strays):
                wanted[fd] = select.POLLIN
            poll = select.poll()
            for fd, events in wanted.items():
                poll.register(fd, events)
            ready = dict(poll.poll())
            if woken in ready:
                os.read(woken, _READ)
            if requests in ready:
                if not (data := os.read(requests, _READ)):
                    return
                inbox += data
                if b"\n" in data:
                    *lines, inbox = inbox.split(b"\n")
                    for line in lines:
                        number, operation, arguments = json.loads(line)
                        self._waiting[number] = self._begin(operation, arguments)
                    self._watches.catch_up()
                    self._resume_all()

    def _begin(self, operation: str, arguments: dict[str, Any]) -> Waiting[object]:
        value = self._operations[operation](**arguments)
        return (yield from value) if isinstance(value, types.GeneratorType) else value

    def _resume_all(self) -> dict[int, int]:
        wanted: dict[int, int] = {}
        for number, work in list(self._waiting.items()):
            answer: dict[str, object]
            try:
                for fd, events in next(work).items():
                    wanted[fd] = wanted.get(fd, 0) | events
                continue
            except StopIteration as done:
                answer = {"value": done.value}
            except (OSError, ValueError, OverflowError, RecursionError) as error:
                answer = {"errno": getattr(error, "errno", None) or 0, "message": _explain(error)}
            del self._waiting[number]
            self._answers.append({"id": number, **answer})
        return wanted


def _explain(error: Exception) -> str:
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    names = [os.fsdecode(name) for name in (error.filename, error.filename2) if name]
    return f"{' to '.join(names)}: {error.strerror}" if names else error.strerror
