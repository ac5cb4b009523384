"""The page's files, which hold no data, and so need no token."""

import functools
from importlib import resources

from aiohttp import web

HTML = "text/html"
_TYPES = {"html": HTML, "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # The browser then refuses to read any text as HTML.
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cache-Control": "no-store",
}


def index() -> web.Response:
    return _file("index.html")


def sign_in() -> web.Response:
    """Return the page as a 401. A browser sends no token for it, so its script has or asks one."""
    response = index()
    response.set_status(401)
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


def add_files(router: web.UrlDispatcher) -> None:
    async def serve(name: str, request: web.Request) -> web.Response:
        return _file(name)

    for name in _files().keys() - {"index.html"}:
        router.add_get(f"/dashboard/{name}", functools.partial(serve, name))


def _file(name: str) -> web.Response:
    kind = _TYPES[name.rpartition(".")[2]]
    return web.Response(body=_files()[name], content_type=kind, charset="utf-8", headers=_HEADERS)


@functools.cache
def _files() -> dict[str, bytes]:
    """Read the files once, so that an upgrade does not give a running daemon another's page."""
    found = (resources.files(__package__) / "static").iterdir()
    return {f.name: f.read_bytes() for f in found if f.name.rpartition(".")[2] in _TYPES}
