"""The guests that a process of ours forks for the host: asking for one, and hearing of its end."""

import asyncio
import contextlib
import itertools
import os
import socket
from collections import deque
from collections.abc import Callable, Sequence

from ...guest import frames
from . import pipes
from .channel import Channel
from .wire import Frame


class Forks:
    def __init__(self, send: Callable[[bytes, Sequence[int]], None]) -> None:
        self._send = send
        self._signals: deque[asyncio.Future[None]] = deque()
        self._channels: dict[bytes, Channel] = {}
        self._ids = itertools.count()
        self._is_lost = False

    def start(
        self, occasion: bytes, lent: Sequence[int], on_close: Callable[[], None], max_output: int
    ) -> Channel:
        """Ask for a guest, which also gets the descriptors in `lent`. Ours are always closed."""
        with contextlib.ExitStack() as undo:
            for fd in lent:
                undo.callback(os.close, fd)
            ours, theirs = map(undo.enter_context, socket.socketpair())
            streams = pipes.output_pipes(max_output, undo)
            undo.pop_all()
        name = b"%d" % next(self._ids)

        def send_signal(number: int) -> asyncio.Future[None]:
            sent: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self._signals.append(sent)
            if self._is_lost:  # No answer would ever come.
                self._settle_signal()
            else:
                self._send(frames.pack(frames.SIGNAL, name, b"%d" % number), ())
            return sent

        channel = self._channels[name] = Channel(ours, streams, send_signal, on_close, max_output)
        fds = [theirs.detach(), *(stream.writer for stream in streams), *lent]
        self._send(frames.pack(frames.FORK, name, occasion), fds)
        return channel

    def hear(self, frame: Frame) -> bool:
        """Handle a frame from the parent. Return False if it is not about a guest."""
        if frame.kind == frames.EXITED:
            self._channels.pop(frame.fields[0]).exited(int(frame.fields[1]))
        elif frame.kind == frames.SIGNAL:
            self._settle_signal()
        return frame.kind in (frames.EXITED, frames.SIGNAL)

    def lose(self) -> None:
        """End every channel, because the parent has gone."""
        self._is_lost = True
        while self._channels:
            self._channels.popitem()[1].exited(None)
        while self._signals:
            self._settle_signal()

    def _settle_signal(self) -> None:
        # Its sender is cancelled if the slot is destroyed while it is being paused.
        if not (sent := self._signals.popleft()).done():
            sent.set_result(None)
