"""Showing a pull or a build as it goes."""

import logging
import sys
import time
from collections import deque
from typing import Any

from ...config.units import show_bytes

log = logging.getLogger("stovetop.progress")
log.setLevel(logging.INFO)

_INTERVAL = 1.0


class Progress:
    """Lines go to the log, or to stderr in a program that has set up none."""

    def __init__(self, doing: str) -> None:
        self.now = self._doing = doing
        self.last_lines: deque[str] = deque(maxlen=20)
        self._layers: dict[str, tuple[int, int]] = {}
        self._shown_at = 0.0
        self.show(doing)

    def take(self, message: dict[str, Any]) -> None:
        for line in filter(None, map(str.strip, str(message.get("stream", "")).splitlines())):
            self.last_lines.append(line := "".join(filter(str.isprintable, line[:500])))
            if line.lower().startswith("step "):
                self.now = f"{self._doing}: {line}"
            self.show(f"{self._doing}: {line}")
        layer, detail = message.get("id", ""), message.get("progressDetail") or {}
        if message.get("status") == "Downloading" and detail.get("total", 0) > 0:
            self._layers[layer] = detail.get("current", 0), detail["total"]
        elif message.get("status") == "Download complete" and layer in self._layers:
            self._layers[layer] = self._layers[layer][1], self._layers[layer][1]
        else:
            return
        done, total = (
            show_bytes(sum(column)) for column in zip(*self._layers.values(), strict=True)
        )
        self.now = f"{self._doing}: {done} of {total}"
        if time.monotonic() >= self._shown_at + _INTERVAL:
            self._shown_at = time.monotonic()
            self.show(self.now)

    def show(self, line: str) -> None:
        if log.hasHandlers():
            log.info("%s", line)
        elif sys.stderr and log.isEnabledFor(logging.INFO):
            print(f"stovetop: {line}", file=sys.stderr, flush=True)
