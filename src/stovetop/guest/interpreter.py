"""Running Python source in this process, as `__main__`, with state kept between calls."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` wraps each result in an enum, slowly.
import atexit
import builtins
import contextlib
import ctypes
import errno
import gc
import io
import mmap
import os
import sys
import time
import traceback
import types
from collections.abc import Iterator
from os import getpid

from . import frames, process_limit, start_method, stdin
from .notebook.displays import Displays
from .notebook.kernel import Kernel
from .recursion import call_at_depth
from .source import evaluate

_OURS = os.path.dirname(__file__)
_fflush = ctypes.CDLL(None).fflush  # C code's printf has a buffer of its own.
_open = open  # Code under test often replaces the built-in one.


class Interpreter:
    def __init__(self, has_limits: bool) -> None:
        self._has_limits = has_limits
        main = types.ModuleType("__main__")
        main.__dict__["__builtins__"] = builtins
        sys.modules["__main__"] = main
        sys.argv = ["-c"]
        self.namespace = main.__dict__
        self.calls = 0
        self._reserve = _reserve()
        self._streams = (sys.stdout, sys.stderr)
        self._on_interrupt = _signal.default_int_handler
        self._folder = ""  # the last that a call named
        self._kernel: Kernel | None = None  # from the first rich call

    def run(self, fields: list[bytes], fds: list[int], max_processes: int) -> list[bytes]:
        """Answer CODE."""
        source = fields[0].decode("utf-8", "surrogatepass")
        argv = frames.split_words(fields[1])
        cap = int(fields[3])
        if fields[2]:
            os.environ.update(frames.split_env(fields[2]))
            time.tzset()
        if fds:
            _set_stdin(fds[0])

        pid = getpid()
        displays = None
        if len(fields) > 4:
            rich, cwd, *env = frames.split_words(fields[4])
            displays = Displays() if rich else None
            stores_stdin = fields[5:] == [frames.STORE]
            with self._during_call(dict(zip(env[::2], env[1::2])), displays):
                code, error, value = self._call(source, argv, cwd, displays, stores_stdin)
        else:
            code, error, value = self._call(source, argv)
        if getpid() != pid:
            # The code forked, and this is the child: it ends as it would at the end of a script.
            os.write(2, error.encode("utf-8", "backslashreplace"))
            os._exit(code)

        if fds:
            _set_stdin(None)
        if code:
            error += process_limit.cull_if_full(max_processes)
        reply = [b"%d" % code, _cut(error, cap)]
        if displays:
            return [*reply, _cut(value or "", cap), *displays.fields()]
        return reply if value is None else [*reply, _cut(value, cap)]

    def idle(self, *fds: int) -> None:
        """Let the tasks of cells go on until one of `fds` is readable. It may return sooner."""
        if self._kernel:
            self._kernel.loop.run_until_readable(*fds)

    @contextlib.contextmanager
    def _during_call(self, env: dict[str, str], displays: Displays | None) -> Iterator[None]:
        earlier = {name: os.environ[name] for name in env if name in os.environ}
        os.environ.update(env)
        if displays:
            self._kernel = self._kernel or Kernel()
            self._kernel.screen.displays = displays
        yield
        if self._kernel:
            self._kernel.screen.displays = None
        for name in env:
            os.environ.pop(name, None)
        os.environ.update(earlier)

    def _call(
        self,
        source: str,
        argv: list[str],
        cwd: str = "",
        displays: Displays | None = None,
        stores_stdin: bool = False,
    ) -> tuple[int, str, str | None]:
        """Run source, as a program if it has `argv`. Return the exit code, error and value."""
        self.calls += 1
        filename = f"<code {self.calls}>"
        if argv:
            sys.argv = argv
            if argv[0] != "-c":
                filename = self.namespace["__file__"] = os.path.abspath(argv[0])
                sys.path[0] = os.path.dirname(filename)
        code, error, value = 0, "", None
        self._reserve = self._reserve or _reserve()
        try:
            # The host interrupts a call that runs out of time. Between calls that must do nothing.
            _signal.signal(_signal.SIGINT, self._on_interrupt)
            try:
                try:
                    if stores_stdin:  # Here, so that a timeout can interrupt it.
                        stdin.store(0)
                        _set_stdin(0)
                    if cwd and cwd != self._folder:  # Else it stays where the code has gone.
                        os.chdir(cwd)
                        self._folder = cwd
                    run = self._kernel.run if self._kernel and displays else evaluate
                    result = run(source, filename, self.namespace)
                    value = None if result is None else _show(result, strictly=not argv)
                    if displays and value:
                        displays.show(result, value)
                except KeyboardInterrupt:
                    if displays:  # To draw them could take longer than the host will wait.
                        displays.drop_figures()
                    raise
                finally:
                    if displays:
                        displays.show_figures()
                    if argv:
                        _finish_program()
            finally:
                self._on_interrupt = _signal.signal(_signal.SIGINT, ignore_signal)
        except SystemExit as stop:
            code = stop.code & 0xFF if isinstance(stop.code, int) else int(stop.code is not None)
            error = f"{frames.SYSTEM_EXIT}{stop.code}\n" if code else ""
        except BaseException as raised:
            self._reserve = None
            code, error = 1, describe(raised) + _limit_behind(raised) * self._has_limits
            if displays:
                displays.show_error(raised)
        self.flush()
        return code, error, value

    def flush(self) -> None:
        for stream in (sys.stdout, sys.stderr, *self._streams):
            try:  # noqa: SIM105 (a context manager costs time on every call)
                stream.flush()
            except Exception:
                pass  # The code closed or replaced it.
        _fflush(None)


def plain_interpreter(has_limits: bool = True) -> Interpreter:
    """Leave this process looking as it does under `python -c`."""
    package = __name__.partition(".")[0]
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        del sys.modules[name]
    sys.path_importer_cache.clear()  # It describes the host's folders.
    sys.path.insert(0, "")
    for stream in (sys.stdout, sys.stderr):
        # A crash then loses no finished line, and lines keep their order with a child's.
        stream.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    start_method.fork_when_needed()
    return Interpreter(has_limits)


def ignore_signal(number: int, frame: object) -> None:
    """Do nothing. Unlike SIG_IGN, a handler is not passed on to the programs that we start."""


def describe(error: BaseException) -> str:
    """Return the traceback as Python would print it, without our own frames."""
    steps, step, trace = [], error.__traceback__, None
    while step:
        steps.append(step)
        step = step.tb_next
    for step in reversed(steps):
        if not step.tb_frame.f_code.co_filename.startswith(_OURS):
            step.tb_next, trace = trace, step
    return "".join(traceback.format_exception(type(error), error, trace))


def _reserve() -> mmap.mmap | None:
    """Reserve memory to give back, to describe an error, when it has run out under an rlimit.

    A mapping of its own is never touched, where malloc would clear what it had handed out before.
    """
    try:
        return mmap.mmap(-1, 4 << 20, mmap.MAP_PRIVATE)
    except (OSError, MemoryError):
        return None


def _limit_behind(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "Raise `memory` if the slot needs more.\n"
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "Raise `disk` if the slot needs more.\n"
    return ""


def _show(value: object, strictly: bool) -> str | None:
    """Return the value's `repr`."""
    # A program does not fail for a last value that Python would never have shown.
    try:
        return repr(value)
    except Exception:
        if strictly:
            raise
        return None


def _finish_program() -> None:
    """Do what Python does when a program ends, short of tearing down the interpreter."""
    if "threading" in sys.modules:
        sys.modules["threading"]._shutdown()
    call_at_depth(0, atexit._run_exitfuncs)
    for found in gc.get_objects():  # Only what this slot made: the parent's heap is frozen.
        if type(found) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):
                found.flush()


def _set_stdin(fd: int | None) -> None:
    if fd is None:
        with contextlib.suppress(OSError):
            os.close(0)  # first, because the code may have used up every other descriptor
        fd = os.open(os.devnull, os.O_RDONLY)
    if fd:
        os.dup2(fd, 0)
        os.close(fd)
    os.set_inheritable(0, True)
    # A new object, because the old one may hold input that it read ahead.
    file = _open(0, encoding="utf-8", errors="surrogateescape", newline="\n", closefd=False)
    file.buffer.raw.name = "<stdin>"  # type: ignore[attr-defined]
    sys.stdin = sys.__stdin__ = file  # type: ignore[misc]


def _cut(text: str, cap: int) -> bytes:
    """Encode text up to one byte past the cap, which tells the host that there was more."""
    return text[: cap + 1].encode("utf-8", "backslashreplace")[: cap + 1]
