"""Requests' bodies in, within their limits, and JSON out."""

import asyncio
import json
from typing import Any, TypeVar

import msgspec
from aiohttp import web

from ..config.settings import refuse_unknown
from ..config.units import show_bytes
from ..errors import ConfigError, StovetopError
from ..transport.failures import CODES, failure, to_fields

T = TypeVar("T", bound=msgspec.Struct)

MAX_SMALL = 1 << 20
# As clients in various languages write them.
FLAGS = {
    **dict.fromkeys(("true", "True", "1", "yes"), True),
    **dict.fromkeys(("false", "False", "0", "no", ""), False),
}
_READ_TIMEOUT = 30.0


def refuse_larger(size: int | None, limit: int, name: str) -> None:
    if size is not None and size > limit:
        raise failure("too_large", f"the body is larger than {show_bytes(limit)}, {name}")


def is_number(text: str, digits: int = 18) -> bool:
    """Return whether `text` is plain digits. `int` also takes signs, spaces and other scripts."""
    return text.isascii() and text.isdecimal() and len(text) <= digits


def flag(request: web.Request, name: str) -> bool:
    """Read a flag in the query. Refuse any other word, since a slip must not pass for false."""
    given = {FLAGS.get(word) for word in request.query.getall(name, [""])}
    if given not in ({True}, {False}):
        raise ConfigError(f"{name}: write true or false")
    return True in given


async def read(
    request: web.Request, limit: int, name: str, first_line: bool = False
) -> tuple[bytes, bytes]:
    """Read the body, or only its first line. Return that, and what was read beyond it."""
    if not first_line:
        refuse_larger(request.content_length, limit, name)
    content, pieces, size = request.content, [], 0
    while not content.at_eof():
        piece = content.read_nowait() or await _more(request)
        piece, newline, rest = piece.partition(b"\n") if first_line else (piece, b"", b"")
        pieces.append(piece)
        refuse_larger(size := size + len(piece), limit, name)
        if newline:
            return b"".join(pieces), rest
    return b"".join(pieces), b""


async def small(request: web.Request, kind: type[T]) -> T:
    text, _ = await read(request, MAX_SMALL, "the limit for this route")
    return parse(text, kind)


def parse(body: bytes, kind: type[T]) -> T:
    return convert(load(body), kind)


def load(body: bytes) -> dict[str, Any]:
    try:
        # Not msgspec's parser, which refuses the lone surrogates that stand for non-UTF-8 bytes.
        fields = json.loads(body) if body.strip() else {}
    except json.JSONDecodeError as error:
        raise ConfigError(f"the body is not JSON at character {error.pos}: {error.msg}") from None
    except RecursionError:
        raise ConfigError("the body is nested too deeply; none has more than two levels") from None
    except ValueError:
        raise ConfigError("the body is not UTF-8, or has too long a number") from None
    if not isinstance(fields, dict):
        raise ConfigError("the body must be a JSON object")
    return fields


def convert(fields: dict[str, Any], kind: type[T]) -> T:
    """Check the fields of a body. An error never quotes a value, which may be a secret."""
    refuse_unknown(fields, kind.__struct_fields__)
    try:
        return msgspec.convert({k: v for k, v in fields.items() if v is not None}, kind)
    except msgspec.ValidationError as error:
        raise ConfigError(str(error)[:500]) from None
    except UnicodeError:
        raise ConfigError("the body is not valid Unicode") from None


def encode(value: object) -> bytes:
    try:
        return msgspec.json.encode(value)
    except UnicodeEncodeError:
        return json.dumps(msgspec.to_builtins(value)).encode()


def answer(value: object, status: int = 200) -> web.Response:
    return web.Response(body=encode(value), status=status, content_type="application/json")


def failed(error: StovetopError) -> web.Response:
    fields = to_fields(error)
    response = answer({"error": fields}, CODES[fields["code"]][0])
    if response.status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


async def _more(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(_READ_TIMEOUT):
            return await request.content.readany()
    except TimeoutError:
        raise failure("too_slow", f"no more of the body came for {_READ_TIMEOUT:g} s") from None
