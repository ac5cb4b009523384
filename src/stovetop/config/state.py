"""Where stovetop keeps its state."""

import os


def state_folders() -> list[str]:
    """Every folder that may hold this user's state; the first is the one in force."""
    base = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    chosen = os.environ.get("STOVETOP_STATE_DIR")
    return [os.path.abspath(path) for path in (chosen, os.path.join(base, "stovetop")) if path]
