"""The host's handle on one template's watchdog, warm parent and anchor."""

import asyncio
import contextlib
import json
import logging
import os
import signal
import socket
import subprocess
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from ... import guest
from ...config.sandbox import Sandbox
from ...errors import BuildError, SlotLostError
from ...execution.active_call import Capture
from ...execution.forked import descriptors, pipes
from ...execution.forked.channel import Channel
from ...execution.forked.forks import Forks
from ...execution.forked.wire import Frame, Wire
from ...execution.outcome import describe_exit
from ...guest import frames
from ...guest.jail import linux
from ...guest.jail.spec import JailSpec
from .. import Usage, processes
from ..processes import children, cpu, descendants
from . import cgroups, diagnosis, python, view

if TYPE_CHECKING:
    from .network.proxy import Proxy

log = logging.getLogger("stovetop")

# Loads the guest package by its path, so the template's interpreter needs nothing installed.
_BOOT = """\
import sys
if sys.path[0] == "": del sys.path[0]
package = sys.modules["_stovetop"] = type(sys)("_stovetop")
package.__path__ = [sys.argv[1]]
from _stovetop.jail.watchdog import main
main(*map(int, sys.argv[2:]))"""
_MAX_FRAME = 16 << 20
_MAX_PRINTED = 16 << 10
_PAUSES = [0.001 * 2**n for n in range(14)]
_OUTDATED = "its Python packages changed"
PARENT_DIED = "its warm parent died"


class Jail:
    """Starts at once, in the background. All its slots end when it does."""

    def __init__(
        self,
        template: Sandbox,
        hierarchies: list[cgroups.Hierarchy],
        new_proxy: "Callable[[], Proxy] | None",
        changing: python.Python | None = None,
    ) -> None:
        """If packages of the interpreter `changing` are being installed, it waits for the last."""
        self.ready = False
        self.python = changing
        self.slots: dict[object, Callable[[str], None]] = {}  # each with what ends it if it is idle
        self.builds = 0
        self.lost = False  # It will start nothing more.
        self.search_path = ""  # its slots' PATH
        self.cgroups = cgroups.Tree(hierarchies, template)
        self.rlimits = self.cgroups.rlimits()
        self._template = template
        self._new_proxy = new_proxy
        self._proxy: Proxy | None = None  # for `preload` and `warmup`
        self._loop = asyncio.get_running_loop()
        self._started = asyncio.Event()
        self._has_hung_up = False
        self._stamp: python.Stamp = ()
        self._is_outdated = False
        self._error: Exception | None = None
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._inits: deque[asyncio.Future[int]] = deque()
        self._forks = Forks(lambda frame, fds: self._parent.send(frame, fds))
        self._life = self._loop.create_task(self._live())

    @property
    def gone(self) -> bool:
        return self._life.done()

    def is_outdated(self) -> bool:
        """Return whether its Python's packages have changed, and if so give up its idle slots."""
        if (
            not self._is_outdated
            and self.ready
            and self.python
            and self.python.stamp() != self._stamp
        ):
            self._is_outdated = True
            log.warning(
                "stovetop: packages of %s changed; replacing idle slots", self.python.executable
            )
            for end_if_idle in self.slots.values():
                self._loop.call_soon(end_if_idle, _OUTDATED)
        return self._is_outdated

    def check_current(self) -> None:
        if self.is_outdated():
            raise SlotLostError(_OUTDATED, used=False)

    def stop_if_spent(self) -> None:
        """Stop if it is outdated and unused, or every build has given up on its `warmup`."""
        if not self.builds and not self.slots and (self._is_outdated or not self.ready):
            self.stop()

    async def started(self) -> None:
        await self._started.wait()
        if self._error:
            raise self._error.with_traceback(None)

    async def new_init(self) -> int:
        """Return the pidfd of a process that holds a new slot's namespaces."""
        if self.lost:
            raise SlotLostError(PARENT_DIED)
        init = self._loop.create_future()
        self._inits.append(init)
        self._anchor.send(frames.pack(frames.NAMESPACES))
        try:
            pidfd: int = await init
        except asyncio.CancelledError:
            if not init.cancelled() and not init.exception():
                _discard(init.result())
            raise
        descriptors.make_room_beyond(pidfd)
        return pidfd

    def fork(
        self,
        init: int,
        cgroup: cgroups.Group,
        occasion: bytes,
        on_close: Callable[[], None],
        max_output: int,
        open_door: Callable[[], int] | None,
    ) -> Channel:
        """Start a guest in the slot that `init` holds. `open_door` gives it one to a proxy."""
        if self.lost:
            raise SlotLostError(PARENT_DIED)
        with contextlib.ExitStack() as undo:
            undo.callback(os.close, slot := os.dup(init))
            lent = [slot]
            for door in cgroup.doors:
                lent.append(os.open(door, os.O_WRONLY))
                undo.callback(os.close, lent[-1])
            if open_door:
                lent.append(open_door())
            undo.pop_all()
        return self._forks.start(occasion, lent, on_close, max_output)

    async def usage(self) -> Usage:
        if not self._watchdog or self.gone:
            return Usage(0, 0)
        return await asyncio.to_thread(_measure, self._watchdog.pid, self.cgroups.memory())

    def stop(self) -> None:
        if self.lost:
            return
        self.lost = True
        if self._watchdog and self._watchdog.stdin:
            with contextlib.suppress(BrokenPipeError):
                self._watchdog.stdin.write(b"\n")

    async def close(self) -> None:
        self.stop()
        await self._life
        self.cgroups.remove()

    async def _live(self) -> None:
        began = time.time()
        try:
            while self.python and not self.lost and (pause := self.python.until_settled(began)):
                await asyncio.sleep(pause)
            interpreter, spec = await asyncio.to_thread(self._prepare)
            if not self.lost:
                self.cgroups.create()
                spec = spec._replace(cgroups=self.cgroups.folders, rlimits=self.rlimits)
                await self._run_watchdog(interpreter, json.dumps(spec._asdict()).encode())
        except OSError as error:
            self._error = BuildError(f"the warm parent could not be started: {error}")
        except Exception as error:
            self._error = error
        finally:
            self.stop()
            self._started.set()
            for init in self._inits:
                if not init.done():
                    init.set_exception(SlotLostError(PARENT_DIED))
            self._forks.lose()
            await self._remove_cgroups()
            if self._proxy:
                await self._proxy.close()

    def _prepare(self) -> tuple[str, JailSpec]:
        view.check(self._template)
        self.python = python.find(self._template)
        self._stamp = self.python.stamp()
        return self.python.executable, view.prepare(self._template, self.python)

    async def _remove_cgroups(self) -> None:
        """Remove the cgroups, with retries: if the watchdog was killed, slots are still dying."""
        for pause in _PAUSES:
            self.cgroups.remove()
            if not any(map(os.path.exists, self.cgroups.folders)):
                return
            await asyncio.sleep(pause)

    async def _run_watchdog(self, interpreter: str, spec: bytes) -> None:
        """Run the watchdog until it exits, which it does only after every slot has."""
        with contextlib.ExitStack() as stack:
            output = pipes.OutputPipe(_MAX_PRINTED)
            stack.callback(output.close)
            with contextlib.ExitStack() as theirs:
                theirs.callback(os.close, output.writer)
                self._parent, parent = self._wire(self._from_parent, stack, theirs)
                self._anchor, anchor = self._wire(self._from_anchor, stack, theirs)
                host = linux.pidfd_open(os.getpid())
                theirs.callback(os.close, host)
                fds = (parent, anchor, host)
                # By exec, with nothing of ours: a fork would bring our memory and environment.
                watchdog = self._watchdog = subprocess.Popen(
                    [interpreter, "-s", "-c", _BOOT, guest.__path__[0], *map(str, fds)],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=output.writer,
                    stderr=output.writer,
                    pass_fds=fds,
                    cwd="/",
                    env=view.environment(self._template, interpreter),
                    start_new_session=True,  # Ctrl-C is the host program's to handle.
                )
            stack.enter_context(watchdog)
            stack.callback(self.stop)
            exited = linux.pidfd_open(watchdog.pid)
            stack.callback(os.close, exited)
            output.begin(printed := Capture(_MAX_PRINTED))
            self._proxy = self._new_proxy() if self._new_proxy else None
            doors = [self._proxy.door] if self._proxy else []
            self._parent.send(frames.pack(frames.START, spec), doors)
            await pipes.until_ready(exited)
            self._parent.finish()
            if not self.ready and not self._error:
                output.end(is_last=True)
                code = watchdog.wait()
                how = describe_exit(code := 128 - code if code > 128 else code)
                # Whatever killed it may spare the next.
                self._error = (SlotLostError if code == -signal.SIGKILL else BuildError)(
                    f"the warm parent {how} while it was starting; look at `preload` and "
                    f"`warmup`. It printed: {printed.text().strip() or 'nothing'}"
                )

    def _wire(
        self,
        on_frame: Callable[[Frame], None],
        ours: contextlib.ExitStack,
        theirs: contextlib.ExitStack,
    ) -> tuple[Wire, int]:
        near, far = socket.socketpair()
        far.setblocking(True)  # The host program may have set a default timeout.
        wire = Wire(near, on_frame, self._on_hangup, max_frame=_MAX_FRAME, accept_fds=True)
        ours.callback(wire.close)
        return wire, theirs.enter_context(far).fileno()

    def _on_hangup(self) -> None:
        self._has_hung_up = True
        if self.ready:  # Before that, one may hang up while the other has yet to say why.
            self.stop()

    def _from_parent(self, frame: Frame) -> None:
        if self._forks.hear(frame):
            return
        if frame.kind == frames.DONE:
            if self._proxy:
                self._proxy.stop()
            self.search_path = os.fsdecode(frame.fields[0])
            self.ready = True
            self._started.set()
            if self._has_hung_up:
                self.stop()
        else:
            self._error = diagnosis.explain(frame)

    def _from_anchor(self, frame: Frame) -> None:
        init = self._inits.popleft()
        if init.done():
            for pidfd in frame.fds:
                _discard(pidfd)
        elif frame.kind == frames.FAILED:
            init.set_exception(diagnosis.explain(frame))
        elif frame.fds:
            init.set_result(frame.fds[0])
        else:
            init.set_exception(BuildError("this process has too many open files; see `ulimit -n`"))


def kill(init: int) -> None:
    """Kill a slot's init, and with it, by the kernel's rule, every process in the slot."""
    with contextlib.suppress(ProcessLookupError):
        linux.pidfd_kill(init)


def _discard(init: int) -> None:
    kill(init)
    os.close(init)


def _measure(watchdog: int, slots_memory: int | None) -> Usage:
    """Add up the memory and CPU time of a template's processes. This blocks.

    `slots_memory` is what the slots' cgroups count, if they have any. That includes their files.
    """
    parent = children(watchdog)
    forks = [child for pid in parent for child in children(pid)]
    anchor, broker = forks[:1], forks[1:2]  # They are forked before any guest.
    everyone = [watchdog, *descendants(watchdog)]
    if slots_memory is None:
        # Inits share the anchor's memory. Orphans are their children, and do count.
        inits = {child for pid in anchor for child in children(pid)}
        memory = sum(processes.memory(pid) for pid in everyone if pid not in inits)
    else:
        memory = slots_memory + sum(map(processes.memory, (watchdog, *parent, *anchor, *broker)))
    return Usage(memory, sum(map(cpu, everyone)))
