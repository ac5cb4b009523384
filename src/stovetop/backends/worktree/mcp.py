"""Making sure that a slot's MCP servers answer.

It is done with `ping`, the one request that may come before `initialize`. So the agent's own
handshake is the first that the server sees, and settles the capabilities of both.
"""

import asyncio
import contextlib
import json
import os

from ...errors import BuildError
from ...execution import countdown
from ...store.worktrees import SlotFolder
from . import logs
from .process_host import ProcessHost

BOOT_PATIENCE = 120.0  # `npx` and `uvx` may have to download it.
PING_PATIENCE = 10.0
_MAX_LINE = 16 << 20


async def ping_all(
    process_host: ProcessHost, folder: SlotFolder, names: list[str], patience: float
) -> None:
    pings = (_ping(process_host, name, patience) for name in names)
    for name, fault in zip(names, await asyncio.gather(*pings), strict=True):
        if fault:
            printed = logs.quote(folder, f"mcp-{name}.log")
            raise BuildError(f"MCP server {name!r} {fault}. {printed}")


async def _ping(process_host: ProcessHost, name: str, patience: float) -> str | None:
    """What is wrong, if anything."""
    try:
        sock = await process_host.borrow(name)
    except BuildError as error:
        return f"could not be started: {error}"
    ours = f"stovetop-{os.urandom(4).hex()}"
    reader, writer = await asyncio.open_unix_connection(sock=sock, limit=_MAX_LINE)
    try:
        writer.write(json.dumps({"jsonrpc": "2.0", "id": ours, "method": "ping"}).encode() + b"\n")
        async with countdown.timeout(patience):
            async for line in reader:
                with contextlib.suppress(ValueError, AttributeError):
                    if json.loads(line).get("id") == ours:  # Even an error shows that it is up.
                        return None
    except TimeoutError:
        return f"did not answer a ping within {patience:g} s"
    except (ConnectionError, ValueError):
        pass
    finally:
        writer.close()
    return "ended before it answered a ping"
