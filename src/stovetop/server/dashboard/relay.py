"""The dashboard on a loopback port, for a daemon that the browser could not reach or sign in to.

Any local user can connect to that port. So the page needs a key, which it gets for a code that
works once, and which is good for nothing but the page's own requests to this relay.
"""

import hmac
import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import msgspec
from aiohttp import web

from ...client.api import Daemon
from ...errors import StovetopError
from ...transport.endpoint import NotConnectedError
from ...transport.failures import code_of, failure
from ...transport.http import quote
from .. import bodies
from ..access import refuse_foreign_page
from ..messages import AnswerBody
from . import page

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_TIMEOUT = 2.0  # and as much again for a sign of life, which is within the page's own
_NO_KEY = "this page needs a link that has not been used. Run `stovetop status --web` for one"


class Relay:
    def __init__(self, daemons: Sequence[Daemon]) -> None:
        self._daemons = daemons
        self._key = secrets.token_urlsafe(32)
        self._codes: set[str] = set()

    def new_code(self) -> str:
        self._codes.add(code := secrets.token_urlsafe(24))
        return code

    def application(self) -> web.Application:
        app = web.Application(middlewares=[_guarded])
        app.router.add_get("/", _index)
        page.add_files(app.router)
        app.router.add_post("/dashboard/key", self._trade)
        app.router.add_get("/api/{what:pools|dashboard}", self._read)
        app.router.add_post("/api/tasks/{task}/{action:answer|retry|cancel}", self._change)
        return app

    async def _trade(self, request: web.Request) -> web.StreamResponse:
        self._codes.remove(_matching_secret(request, *self._codes))
        return bodies.answer({"key": self._key})

    async def _read(self, request: web.Request) -> web.StreamResponse:
        _matching_secret(request, self._key)
        query = "&".join(f"{quote(name)}={quote(value)}" for name, value in request.query.items())
        return await self._ask("GET", f"/api/{request.match_info['what']}?{query}")

    async def _change(self, request: web.Request) -> web.StreamResponse:
        _matching_secret(request, self._key)
        task, action = request.match_info["task"], request.match_info["action"]
        body = await bodies.small(request, AnswerBody) if action == "answer" else None
        fields = msgspec.structs.asdict(body) if body else None
        return await self._ask("POST", f"/api/tasks/{quote(task)}/{action}", fields)

    async def _ask(
        self, method: str, target: str, fields: dict[str, Any] | None = None
    ) -> web.StreamResponse:
        """Forward a request. Daemons share no tasks, so only the one shown gets changes."""
        for daemon in self._daemons if method == "GET" else self._daemons[:1]:
            try:
                response = bodies.answer(await daemon.ask(method, target, fields, _TIMEOUT))
            except NotConnectedError as error:
                unreachable = error
                continue
            self._daemons = [daemon, *(each for each in self._daemons if each is not daemon)]
            response.headers["Cache-Control"] = "no-store"
            return response
        raise unreachable


async def _index(request: web.Request) -> web.StreamResponse:
    return page.index()


@web.middleware
async def _guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        refuse_foreign_page(request.headers)
        return await handler(request)
    except StovetopError as error:
        # At a 401 the page would ask for a token, and the relay takes none.
        is_refused = code_of(error) == "unauthorized"
        return bodies.failed(failure("forbidden", str(error)) if is_refused else error)


def _matching_secret(request: web.Request, *known: str) -> str:
    """Return the known secret that the request has, or refuse the request."""
    shown = request.headers.get("Authorization", "").encode("utf-8", "replace")
    for secret in known:
        if hmac.compare_digest(shown, f"Bearer {secret}".encode()):
            return secret
    raise failure("forbidden", _NO_KEY)
