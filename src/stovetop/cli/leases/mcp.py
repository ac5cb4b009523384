"""`stovetop mcp`."""

import argparse
import os
import sys
from importlib.util import find_spec

from ...config import text
from ...engine.lease import AsyncLease
from ...errors import ConfigError
from .. import own_pool, stdio, streams
from ..lease_source import LeaseSource


def main(args: argparse.Namespace) -> int:
    if not (find_spec("mcp") and find_spec("mcp_types")):  # Version 1 lacks the second.
        raise ConfigError("this needs version 2 of the MCP SDK: pip install 'stovetop[mcp]'")
    leases = LeaseSource(args.config, args.pool)
    own_pool.run(_serve(leases, *_take_streams()))
    return 0


async def _serve(leases: LeaseSource, source: int, sink: int) -> None:
    from ...integrations.mcp import server

    async def claim() -> AsyncLease:
        return AsyncLease(await leases.claim())

    lines = filter(str.strip, text.lines(lambda: stdio.read(source), sys.maxsize - 1))
    write = streams.Writer(lambda data: stdio.write(sink, data))
    wire = server.Wire(streams.in_thread(lines, ahead=1), write)
    async with leases:
        await leases.warm_up()
        try:
            await server.serve(wire, claim, leases.isolates, leases.timeout)
        except* ConnectionError:
            pass  # The client has gone, which is the usual end.


def _take_streams() -> tuple[int, int]:
    """Take stdin and stdout for the protocol, out of reach of other code and of children."""
    taken = os.dup(0), os.dup(1)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return taken
