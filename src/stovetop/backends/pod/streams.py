"""The standard streams of a process in a pod, over the websocket of an exec."""

import asyncio
import contextlib
import json
from typing import Any, ClassVar

import aiohttp

_STDIN, _STDOUT, _STDERR, _ENDING = b"\0", 1, 2, 3  # a message's first byte
_KEEP_ALIVE = 25.0  # Load balancers drop a connection that is silent for a minute or so.


class Exec:
    OPTIONS: ClassVar[dict[str, Any]] = {
        "protocols": ["v4.channel.k8s.io"],
        "timeout": aiohttp.ClientWSTimeout(ws_close=0.01),  # The server's answer is of no use.
    }

    def __init__(self, link: aiohttp.ClientWebSocketResponse) -> None:
        self._link = link
        self._unsent: asyncio.Queue[bytes] = asyncio.Queue()
        self.sending = asyncio.create_task(self._send())

    async def read(self) -> tuple[int, bytes]:
        while (message := await self._link.receive()).type is aiohttp.WSMsgType.BINARY:
            if not (data := message.data[1:]):
                continue
            if message.data[0] in (_STDOUT, _STDERR):
                return message.data[0] - _STDOUT, data
            # The runtime's own failure, such as a missing program, is all that tells the cause.
            if message.data[0] == _ENDING and b"InternalError" in data:
                with contextlib.suppress(ValueError, KeyError):
                    return 1, json.loads(data)["message"].encode()
        return 0, b""

    def write(self, data: bytes) -> None:
        self._unsent.put_nowait(data)

    def close(self) -> None:
        # A task that is cancelled before its first step would leave the link open.
        asyncio.get_running_loop().call_soon(self.sending.cancel)

    async def _send(self) -> None:
        try:
            while True:
                data = b""
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_KEEP_ALIVE):
                        data = await self._unsent.get()
                await self._link.send_bytes(_STDIN + data)
        except (OSError, aiohttp.ClientError):
            pass
        finally:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._link.close()
