"""What `setup`, an MCP server or an agent printed, for the error when it fails."""

import contextlib
import os

from ...store.worktrees import SlotFolder

_LINES, _BYTES = 15, 2000


def quote(folder: SlotFolder, name: str, or_else: str = "It printed nothing.") -> str:
    """Return a log's last lines, and keep the whole outside the slot until the next failure."""
    kept = os.path.join(folder.state, "logs", f"{folder.name.rpartition('-')[0]}-{name}")
    with contextlib.suppress(OSError), open(folder.file(name), "rb") as file:
        file.seek(max(0, os.fstat(file.fileno()).st_size - _BYTES))
        if lines := file.read().decode("utf-8", "replace").strip().splitlines():
            os.makedirs(os.path.dirname(kept), mode=0o700, exist_ok=True)
            os.rename(file.name, kept)
            return f"Its log, {kept}, ends:\n" + "\n".join(f"  {x}" for x in lines[-_LINES:])
    return or_else
