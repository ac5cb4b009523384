"""The slot's record, which store/worktrees.py defines. The current folder is the slot's own."""

from __future__ import annotations

import json
from typing import Any

SOCKET = "keeper.sock"  # A process host that an earlier release started listens there too.


def read() -> dict[str, Any]:
    try:
        with open("record.json", "rb") as file:
            return dict(json.load(file))
    except (OSError, ValueError):
        return {}


def holder(record: dict[str, Any]) -> dict[str, Any]:
    """Empty unless the slot is leased."""
    return {} if record.get("held") else record.get("holder") or {}
