"""The slot's record, which store/worktrees.py defines. The current folder is the slot's own."""

from __future__ import annotations

import contextlib
import json
import os
from typing import Any

SOCKET = "keeper.sock"  # A process host that an earlier release started listens there too.
SEARCH_PATH = "search-path"


def read() -> dict[str, Any]:
    try:
        with open("record.json", "rb") as file:
            return dict(json.load(file))
    except (OSError, ValueError):
        return {}


def holder(record: dict[str, Any]) -> dict[str, Any]:
    """Empty unless the slot is leased."""
    return {} if record.get("held") else record.get("holder") or {}


def search_path(folder: str) -> str | None:
    """Return the PATH that the slot's latest process host was started with."""
    with contextlib.suppress(OSError), open(os.path.join(folder, SEARCH_PATH), "rb") as file:
        return os.fsdecode(file.read())
    return None
