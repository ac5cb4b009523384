"""A pool's connections to the outside. Each is made to the very address that was checked."""

import asyncio
import contextlib
import itertools
import socket
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from ....config.network import Address, Target, read_address, read_entries
from . import rules
from .rules import RefusedError

_RESOLVERS = 32
_CONNECT_TIMEOUT = 30.0
_NEXT_ADDRESS_AFTER = 3.0


class Gateway:
    def __init__(self, listed: Sequence[str]) -> None:
        self._entries = read_entries(listed)
        # Not the loop's own threads: builds need those, and a look-up cannot be interrupted.
        self._resolvers = ThreadPoolExecutor(_RESOLVERS, "stovetop resolver")

    async def connect(self, target: Target, lookups: asyncio.Semaphore) -> socket.socket:
        """Connect to a target that the list allows.

        Raises RefusedError or OSError. `lookups` is the caller's share of the resolvers.
        """
        # Before any look-up, which would itself carry the name out.
        if not rules.is_listed(self._entries, target):
            raise RefusedError(f"{target} is not listed in `network`")
        if not isinstance(target.host, str):
            return await _connect_to_any([target.host], target.port)
        async with lookups:
            loop = asyncio.get_running_loop()
            found = await loop.run_in_executor(self._resolvers, _resolve, target.host)
        allowed = [each for each in found if rules.may_lead_to(self._entries, each, target.port)]
        if not allowed:
            raise RefusedError(
                f"{target} resolves to {found[0]}, which is neither public nor listed in `network`"
            )
        return await _connect_to_any(allowed, target.port)

    def close(self) -> None:
        self._resolvers.shutdown(wait=False, cancel_futures=True)


def _resolve(name: str) -> list[Address]:
    """Look up a name, which blocks. The families take turns, since one may lead nowhere."""
    families: dict[int, list[Address]] = {}
    for family, *_, (text, *_) in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM):
        families.setdefault(family, []).append(read_address(str(text).partition("%")[0]))
    return [each for turn in itertools.zip_longest(*families.values()) for each in turn if each]


async def _connect_to_any(addresses: list[Address], port: int) -> socket.socket:
    async with asyncio.timeout(_CONNECT_TIMEOUT):
        for address in addresses[:-1]:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_NEXT_ADDRESS_AFTER):
                    return await _connect(address, port)
        return await _connect(addresses[-1], port)


async def _connect(address: Address, port: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6)
    try:
        sock.setblocking(False)
        await asyncio.get_running_loop().sock_connect(sock, (str(address), port))
    except BaseException:
        sock.close()
        raise
    return sock
