"""The threads that libraries start in a warm parent, none of which a fork of it has.

Most libraries are told by a variable to start none (`NO_THREADS` in the host's configuration).
polars and DuckDB have no such variable, and are dealt with here as they are imported.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import signal
import time
from collections.abc import Iterator
from typing import Any

from . import import_hook

# It sleeps until it is sent a spilled file to delete. No query waits for it.
_POLARS_CLEANER = "polars-ooc-clea"
_SETTLE_TIMEOUT = 5.0


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Make libraries that the block imports safe to fork."""
    import_hook.around_import("polars", _importing_polars)
    import_hook.after_import("duckdb", _close_default_connection)
    yield
    import_hook.forget("polars", "duckdb")


def running() -> dict[int, str]:
    """Return the name of each thread that a fork would miss, by its id."""
    return {thread: name for thread, name, _ in _others() if name != _POLARS_CLEANER}


@contextlib.contextmanager
def _importing_polars(module: Any) -> Iterator[None]:
    def register(function: Any, *args: object, **options: object) -> Any:
        # Its one exit handler in Rust waits for the cleaner. In a fork, polars 1 waits for ever.
        is_native = getattr(function, "__name__", "") == "pyo3-closure"
        return function if is_native else really_register(function, *args, **options)

    settings = ["background_thread:false", os.environ.get("_RJEM_MALLOC_CONF")]
    os.environ["_RJEM_MALLOC_CONF"] = ",".join(filter(None, settings))
    really_register, atexit.register = atexit.register, register  # type: ignore[assignment]
    # The cleaner inherits this mask. Otherwise it would take signals that the parent waits for.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        atexit.register = really_register
    # Until it has gone to sleep it may hold a lock, and may not have taken its name.
    deadline = time.monotonic() + _SETTLE_TIMEOUT
    while any(state != "S" for *_, state in _others()) and time.monotonic() < deadline:
        time.sleep(0.001)


def _close_default_connection(module: Any) -> None:
    """End the workers that DuckDB 1 starts at import, if it connects again when it is next used."""
    if not hasattr(module, "set_default_connection"):  # before 1.2
        return
    (first := module.default_connection()).close()
    if (second := module.default_connection()) is first:
        module.set_default_connection(module.connect())
    else:
        second.close()


def _others() -> Iterator[tuple[int, str, str]]:
    """Yield the id, name and state of each other thread. `threading` knows only of Python's."""
    for thread in set(map(int, os.listdir("/proc/self/task"))) - {os.getpid()}:
        try:
            with open(f"/proc/self/task/{thread}/stat", errors="replace") as file:
                name, _, rest = file.read().partition(" (")[2].rpartition(") ")
        except OSError:
            continue  # It was on its way out.
        yield thread, name, rest[:1]
