"""`/files`: a file's bytes out, and one or several in."""

import base64
import hashlib
import hmac
import posixpath
import re
import time
import zlib
from collections.abc import Iterable

from aiohttp import BodyPartReader, web
from aiohttp.http import HttpProcessingError

from ...config.units import byte_count
from ...errors import ConfigError
from ...execution.calls import Source
from ...transport.failures import failure
from .. import bodies
from ..api import calls
from .failures import UnsupportedError
from .filesystem import METADATA
from .sandbox import Inside, Sandbox

_PIECE = 1 << 20
_HEADER = "x-metadata-"
_ESCAPE = re.compile(r"\\(\\)|%(22|[01][0-9A-F])")


def signed_by(request: web.Request, sandboxes: Iterable[Sandbox]) -> Sandbox:
    """Return the sandbox that signed the URL. The URL names none, so each one's token is tried."""
    query, action = request.query, "read" if request.method == "GET" else "write"
    until = query.get("signature_expiration")
    given = query["signature"].encode("utf-8", "replace")
    for sandbox in sandboxes:
        parts = [query.get("path", ""), action, query.get("username", ""), sandbox.access_token]
        text = ":".join(parts if until is None else [*parts, until])
        digest = base64.b64encode(hashlib.sha256(text.encode("utf-8", "replace")).digest())
        if hmac.compare_digest(b"v1_" + digest.rstrip(b"="), given):
            if until is None or (bodies.is_number(until, 19) and int(until) >= time.time()):
                return sandbox
            raise failure("unauthorized", "signature is already expired")
    raise failure("unauthorized", "the signature is not that of any sandbox")


async def download(inside: Inside) -> web.StreamResponse:
    path = inside.sandbox.locate(inside.request.query.get("path", ""))
    return await calls.download(inside.request, inside.sandbox.lease, path)


async def upload(inside: Inside) -> web.StreamResponse:
    request, path = inside.request, inside.request.query.get("path")
    limit = byte_count(inside.settings.max_upload)
    bodies.refuse_larger(request.content_length, limit, "max_upload")
    encoding = request.headers.get("Content-Encoding", "identity").lower()
    is_form = request.content_type == "multipart/form-data"
    if encoding != "identity" and (is_form or encoding != "gzip"):
        raise UnsupportedError("this Content-Encoding", "a file that is the whole body may be gzip")
    async with inside.sandbox.lease.transferring():
        if is_form:
            return bodies.answer(await _write_form(inside, path, limit))
        more = _unzipped(request.content.readany) if encoding == "gzip" else request.content.readany
        return bodies.answer([await _write(inside, path, more, limit)])


async def _write_form(inside: Inside, path: str | None, limit: int) -> list[object]:
    written: list[object] = []
    try:
        form = await inside.request.multipart()
        while (part := await form.next()) is not None:
            if isinstance(part, BodyPartReader):
                if path and written:  # A signature is for one path.
                    raise ConfigError("the query names one path, and the form has several files")
                written.append(await _write(inside, path or _name(part), _content(part), limit))
    except (ValueError, AssertionError, RuntimeError, HttpProcessingError) as error:
        if isinstance(error, ConfigError):
            raise
        raise ConfigError("the form is malformed or cut short") from None
    return written


async def _write(inside: Inside, name: str | None, source: Source, limit: int) -> object:
    if not name:
        raise ConfigError("name the file in the query, as in /files?path=in.csv")
    sandbox, path = inside.sandbox, inside.sandbox.locate(name)
    await calls.upload(sandbox.lease, path, source, limit)
    headers = ((key.lower(), value) for key, value in inside.request.headers.items())
    metadata = {key.removeprefix(_HEADER): v for key, v in headers if key.startswith(_HEADER)}
    # Without a supervisor, no earlier upload can have given the file any.
    if metadata or sandbox.lease.live.executor.has_supervisor:
        values = {key: value.encode("utf-8", "replace").decode() for key, value in metadata.items()}
        await sandbox.supervisor.set_attributes(path, METADATA, values)
    about = {"name": posixpath.basename(path), "type": "file", "path": path}
    return {**about, "metadata": metadata} if metadata else about


def _name(part: BodyPartReader) -> str | None:
    """Return a part's file name. aiohttp's own reading of it drops a leading slash."""
    found = re.search(r'; filename="(.*)"', part.headers.get("Content-Disposition", ""))
    return found and _ESCAPE.sub(lambda each: each[1] or chr(int(each[2], 16)), found[1])


def _content(part: BodyPartReader) -> Source:
    async def more() -> bytes:
        while not part.at_eof():
            if piece := await part.read_chunk(_PIECE):
                return bytes(piece)
        return b""

    return more


def _unzipped(source: Source) -> Source:
    """Decompress gzip a piece at a time, since a small body can unpack to any size."""
    stream = zlib.decompressobj(wbits=31)

    async def more() -> bytes:
        while not stream.eof:
            packed = stream.unconsumed_tail or await source()
            try:
                if piece := stream.decompress(packed, _PIECE):
                    return piece
            except zlib.error:
                raise ConfigError("the body is not gzip") from None
            if not packed:
                raise ConfigError("the gzip body is cut short")
        if stream.unused_data or await source():
            raise ConfigError("the body goes on after its gzip stream; send one stream")
        return b""

    return more
