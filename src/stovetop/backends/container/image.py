"""A template's image: pulling or building it, and telling which image its name stands for now."""

import asyncio
import hashlib
import logging
import os
import re
import sys
import time
from collections import deque
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from ...config.container import Container
from ...config.units import show_bytes, unless_never
from ...errors import BuildError
from ...execution.streamed import REPLY_TIMEOUT
from . import client_files
from .api import Api, ApiError

log = logging.getLogger("stovetop.progress")
log.setLevel(logging.INFO)

_PROGRESS_INTERVAL = 1.0


class Found(NamedTuple):
    id: str
    user: str
    volumes: list[str]


class Progress:
    """A pull or a build as it goes, shown in the log, or on stderr if no logging is set up."""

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
        done, total = map(sum, zip(*self._layers.values(), strict=True))
        self.now = f"{self._doing}: {show_bytes(done)} of {show_bytes(total)}"
        if time.monotonic() >= self._shown_at + _PROGRESS_INTERVAL:
            self._shown_at = time.monotonic()
            self.show(self.now)

    def show(self, line: str) -> None:
        if log.hasHandlers():
            log.info("%s", line)
        elif sys.stderr and log.isEnabledFor(logging.INFO):
            print(f"stovetop: {line}", file=sys.stderr, flush=True)


class Image:
    def __init__(self, api: Api, template: Container, timeout: float) -> None:
        self.progress: Progress | None = None
        self._api = api
        self._source = None
        if template.image is None:
            self._source = client_files.locate(path := os.fspath(template.dockerfile or ""))
            self.name = f"stovetop-{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}:latest"
        else:
            self.name = template.image
        # A Dockerfile's image goes by its id, since any build of the same file takes its tag.
        self._wanted = template.image
        self._timeout = timeout
        self._fetch: asyncio.Task[None] | None = None

    async def get(self) -> Found:
        """Return the image. Builds share one pull or build, which goes on if they give up."""
        if found := await self.look():
            return found
        if not (fetch := self._fetch) or fetch.done():
            work = self._build() if self._source else self._pull()
            fetch = self._fetch = asyncio.create_task(work)
            fetch.add_done_callback(self._fetched)
        while not fetch.done():  # A pull can be silent for long, so we ask if the engine is there.
            await self._api.call("GET", "/_ping")
            await asyncio.wait([fetch], timeout=REPLY_TIMEOUT / 2)
        fetch.result()
        if not (found := await self.look()):
            raise BuildError(f"the engine has no image {self.name}, though it has just made it")
        return found

    async def look(self) -> Found | None:
        return await self._inspect(self._wanted) if self._wanted else None

    async def close(self) -> None:
        if self._fetch:
            self._fetch.cancel()
            await asyncio.wait([self._fetch])

    async def _inspect(self, name: str) -> Found | None:
        try:
            image = await self._api.call("GET", f"/images/{name}/json")
        except ApiError as error:
            if error.status == 404:
                return None
            raise
        config = image.get("Config") or {}
        volumes = sorted(config.get("Volumes") or ())
        return Found(image["Id"], config.get("User") or "", volumes)

    async def _pull(self) -> None:
        # With no tag, the engine would pull every one.
        name = self.name if re.search(r"[:@][^/]*$", self.name) else f"{self.name}:latest"
        headers = await asyncio.to_thread(client_files.logins, name)
        messages = self._api.follow("/images/create", {"fromImage": name}, headers)
        try:
            await self._follow(f"pulling {name}", messages)
        except BuildError as error:
            extra = "" if client_files.has_sdk() else f" and {client_files.INSTALL}"
            raise BuildError(
                f"the image {name} is not on the engine, and could not be pulled: {error}. Check "
                f"its name; a private one needs `docker login`{extra}"
            ) from None

    async def _build(self) -> None:
        assert self._source
        path = os.path.join(*self._source)
        headers = await asyncio.to_thread(client_files.logins, None)
        headers["Content-Type"] = "application/x-tar"
        query = {"t": self.name, "dockerfile": self._source[1], "rm": "1", "forcerm": "1"}
        with await asyncio.to_thread(client_files.context, *self._source) as context:
            messages = self._api.follow("/build", query, headers, context)
            try:
                await self._follow(f"building {path}", messages)
            except BuildError as error:
                lines = self.progress.last_lines if self.progress else ()
                raise BuildError("\n".join([f"{path} did not build: {error}", *lines])) from None
        built = await self._inspect(self.name)
        self._wanted = built.id if built else None

    async def _follow(self, doing: str, messages: AsyncIterator[dict[str, Any]]) -> None:
        progress = self.progress = Progress(doing)
        failure = None
        try:
            async with asyncio.timeout(unless_never(self._timeout)):
                async for message in messages:
                    progress.take(message)
                    detail = message.get("errorDetail") or {}
                    failure = failure or message.get("error") or detail.get("message")
        except TimeoutError:
            failure = "it took longer than the pool's build_timeout"
        if failure:
            raise BuildError(str(failure).strip())
        progress.show(f"{doing}: done")

    def _fetched(self, fetch: asyncio.Task[None]) -> None:
        self.progress = None
        if not fetch.cancelled():
            fetch.exception()  # Every build may have given up on it.
