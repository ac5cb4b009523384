"""Keeping our own frames from counting against the recursion limit of the holder's code.

CPython counts the depth in the thread's state, and has no function that sets it, so we write to the
counter itself. To raise the limit instead would show in `sys.getrecursionlimit`, apply to other
threads too, and be undone by `sys.setrecursionlimit`.
"""

from __future__ import annotations

import ctypes
from _thread import get_ident
from collections.abc import Callable
from sys import getrecursionlimit
from typing import TypeVar

T = TypeVar("T")

_OWN_ROOM = 100  # frames that we keep, to describe an error, however low the code sets the limit
_MAIN_THREAD = get_ident()
_INT_MAX = 2**31 - 1


def call_at_depth(depth: int, function: Callable[[], T]) -> T:
    """Call `function` as if `depth` frames were below it."""
    if get_ident() != _MAIN_THREAD:  # The counter is the main thread's.
        return function()
    ours = _swap_depth(depth)
    try:
        return function()
    finally:
        _swap_depth(min(ours, getrecursionlimit() - _OWN_ROOM))


def _swap_depth(depth: int) -> int:
    """Set the depth of the caller's frame, and return what it was."""
    if _STEP > 0:
        earlier, _counter.value = _counter.value, depth + 1
    else:
        limit = getrecursionlimit()
        earlier, _counter.value = limit - _counter.value, min(limit - depth, _INT_MAX) - 1
    return earlier - 1


def _find_counter() -> tuple[ctypes.c_int, int]:
    """Return the one field of the thread's state that each call changes by one, and that change.

    Its place differs between versions. Until 3.10 it is the depth, and from 3.11 the room left.
    Where it cannot be told for certain, a stand-in is returned, and our frames do count.
    """
    try:
        address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_Get", ctypes.pythonapi))()
    except AttributeError:  # This is not CPython.
        return ctypes.c_int(), 1
    state = (ctypes.c_int * 32).from_address(address)

    def snapshots(count: int) -> list[list[int]]:
        return [state[:], *snapshots(count - 1)] if count else []

    found = [
        (ctypes.c_int.from_buffer(state, index * ctypes.sizeof(ctypes.c_int)), step)
        for index, values in enumerate(zip(*snapshots(4)))
        for step in (1, -1)
        if values == tuple(range(values[0], values[0] + 4 * step, step))
    ]
    return found[0] if len(found) == 1 else (ctypes.c_int(), 1)


_counter, _STEP = _find_counter()
