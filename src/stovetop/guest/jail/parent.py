"""The warm parent: builds the template's root, warms up, then forks a guest for each request.

Every later slot inherits its memory, so it is told nothing but guest ids and signal numbers.
"""

from __future__ import annotations

import contextlib
import gc
import os
import resource
import select
import signal
import socket

from .. import frames, process_limit, warming
from ..interpreter import Interpreter, ignore_signal, plain_interpreter
from . import anchor, identity, linux, network, packages, root
from .broker import process as broker
from .confine import Confinement
from .folders import Folders
from .spec import JailSpec


def main(
    spec: JailSpec, as_root: bool, host: socket.socket, anchor_host: socket.socket, doors: list[int]
) -> None:
    """Warm up, and fork guests. If the spec is `proxied`, `doors` has one for warming."""
    namespaces = linux.NEWNS | linux.NEWIPC | linux.NEWUTS
    if spec.private_network:
        namespaces |= linux.NEWNET
    _enter_template(spec, as_root, namespaces)
    if spec.proxied:
        network.raise_loopback()
        network.listen_for_host(*doors)

    anchor_pid = os.fork()
    if anchor_pid == 0:
        try:
            host.close()
            anchor.main(anchor_host, namespaces)
        finally:
            os._exit(0)
    anchor_host.close()
    broker_pid = broker.start(spec, host)

    folders = Folders(spec)
    try:
        interpreter, inheritance = _warm(spec, folders)
    finally:
        if broker.has_died():  # Any error came of that, and the host is to try again.
            os._exit(128 + signal.SIGKILL)

    confinement = Confinement(spec, namespaces, folders, inheritance, interpreter)
    _silence(0, 1, 2)
    signal.signal(signal.SIGINT, ignore_signal)
    confinement.prime()
    # Otherwise a slot's first collection would write to every object, and so copy the whole heap.
    gc.freeze()
    host.sendall(frames.pack(frames.DONE, os.environb.get(b"PATH", b"")))
    with contextlib.suppress(EOFError, ConnectionError):
        _serve(host, confinement, (anchor_pid, broker_pid))


def _warm(spec: JailSpec, folders: Folders) -> tuple[Interpreter, warming.Inheritance]:
    folders.mount_for_warming()
    if folders.new_virtualenv:
        packages.use_new_virtualenv(folders.new_virtualenv)
    else:
        packages.use_own_virtualenv()
    interpreter = plain_interpreter()
    inheritance = warming.warm(spec.preload, spec.warmup, interpreter, process_limit.count)
    os.environ.update(
        {name: str(spec.cpus) for name in spec.thread_variables if os.environ.get(name) == "1"}
    )
    packages.name_loaded_libraries()
    folders.freeze()
    return interpreter, inheritance


def _enter_template(spec: JailSpec, as_root: bool, namespaces: int) -> None:
    _silence(0)
    root.enter(spec, as_root)
    if as_root:
        identity.leave_root()
    # A further user namespace locks the read-only mounts, even against warm-up code.
    linux.perform(identity.entering_user_namespace(namespaces))
    linux.die_with_parent()  # A change of user clears this, so it comes after.
    socket.sethostname("sandbox")
    linux.perform(linux.filtering(bytes.fromhex(spec.parent_filter)))
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # The anchor holds one per slot.


def _silence(*fds: int) -> None:
    null = os.open(os.devnull, os.O_RDWR)
    for fd in fds:
        os.dup2(null, fd)
    os.close(null)


def _serve(host: socket.socket, confinement: Confinement, vital: tuple[int, ...]) -> None:
    """Fork and signal guests, until the host hangs up or one of the `vital` processes ends."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
    children = linux.child_signals()
    waiting = select.poll()
    waiting.register(host, select.POLLIN)
    waiting.register(children, select.POLLIN)
    guests: dict[int, bytes] = {}  # by pid
    while True:
        for fd, _ in waiting.poll():
            if fd == children:
                os.read(children, 1024)
                while True:
                    pid, status = os.waitpid(-1, os.WNOHANG)
                    if pid in vital:
                        return
                    if pid not in guests:
                        break
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(pid, signal.SIGKILL)
                    host.sendall(frames.pack(frames.EXITED, guests.pop(pid), b"%d" % status))
                continue
            kind, (guest, argument), fds = frames.receive(host)
            if kind == frames.SIGNAL:
                for pid in [pid for pid, name in guests.items() if name == guest]:
                    os.kill(pid, int(argument))
                host.sendall(frames.pack(frames.SIGNAL))
                continue
            try:
                linux.setns(fds[3], linux.NEWPID)  # This moves only our later children.
                pid = os.fork()
                if pid == 0:
                    confinement.become_guest(fds, argument, (host.detach(), children))
                guests[pid] = guest
            except OSError as error:
                with contextlib.suppress(OSError):
                    os.write(fds[0], frames.failure(error))
                host.sendall(frames.pack(frames.EXITED, guest, b"256"))
            for passed in fds:
                os.close(passed)
