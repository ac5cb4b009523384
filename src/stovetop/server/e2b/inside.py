"""One request to a sandbox itself, from a caller who has shown that they may."""

from collections.abc import AsyncIterator
from typing import NamedTuple, TypeVar

from aiohttp import web

from ...config.server import ServerSettings
from ...config.units import byte_count
from ...errors import ConfigError
from .. import bodies
from . import connect
from .sandbox import Sandbox

T = TypeVar("T")


class Inside(NamedTuple):
    sandbox: Sandbox
    request: web.Request
    settings: ServerSettings

    async def body(self, kind: type[T]) -> T:
        if self.request.content_type == connect.STREAM:
            async for message in self.messages(kind):
                return message
            raise ConfigError("the request has no message")
        text, _ = await bodies.read(self.request, byte_count(self.settings.max_body), "max_body")
        return connect.decode(text, kind)

    def messages(self, kind: type[T]) -> AsyncIterator[T]:
        return connect.messages(self.request.content, kind, byte_count(self.settings.max_body))
