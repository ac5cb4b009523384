"""`stovetop run`."""

import argparse
import asyncio
import contextlib
import dataclasses
import importlib.util
import json
import os
import sys
from collections.abc import Iterator

import msgspec

from ..backends.calls import Call, Result
from ..config import file
from ..engine.engine import running
from ..engine.live_lease import LiveLease, Request
from ..errors import ConfigError
from . import streams


def main(args: argparse.Namespace) -> int:
    pool = file.load(args.config).pool(args.pool)
    call, files = _what_to_run(args.code, args.rest)
    call.timeout = args.timeout
    result = asyncio.run(_run(pool, call, files, stream=not args.json))
    if args.json:
        print(json.dumps(dataclasses.asdict(result)))
    elif error := _news(result):
        print(error, file=sys.stderr)
    return result.exit_code


async def _run(pool: file.PoolConfig, call: Call, files: dict[str, bytes], stream: bool) -> Result:
    if stream:
        call.on_stdout = streams.Writer(lambda data: streams.write(1, data))
        call.on_stderr = streams.Writer(lambda data: streams.write(2, data))
    call.stdin = streams.in_thread(_stdin(), ahead=1)
    async with running(pool.template, msgspec.structs.replace(pool.settings, size=0)) as engine:
        lease = await LiveLease.claim(engine, Request({}))
        for path, content in files.items():
            await lease.write_file(path, content)
        return await lease.run(call)


def _what_to_run(code: str | None, rest: list[str]) -> tuple[Call, dict[str, bytes]]:
    if code is not None:
        return Call(code=code, argv=["-c", *rest[rest[:1] == ["--"] :]]), {}
    if rest[0] == "--":
        return Call(argv=rest[1:]), {}
    try:
        with open(rest[0], "rb") as script:
            content = script.read()
        source = importlib.util.decode_source(content)
    except OSError as error:
        raise ConfigError(
            f"{rest[0]}: {error.strerror}. To run a command, write: stovetop run -- {rest[0]}"
        ) from None
    except (SyntaxError, UnicodeError):
        raise ConfigError(f"{rest[0]} is not Python source in UTF-8; save it as UTF-8") from None
    # The file goes along, since a program may read it: multiprocessing's `spawn` does.
    name = os.path.basename(rest[0])
    return Call(code=source, argv=[name, *rest[1:]]), {name: content}


def _stdin() -> Iterator[bytes]:
    with contextlib.suppress(OSError):
        # To read the terminal from the background would stop us.
        if sys.stdin and not (os.isatty(0) and os.tcgetpgrp(0) != os.getpgrp()):
            yield from iter(lambda: streams.read(0), b"")


def _news(result: Result) -> str:
    """The error, less what the exit code already says."""
    lines = (result.error or "").split("\n")
    code = result.exit_code
    if lines[0] in (f"The command exited with code {code}.", f"SystemExit: {code}"):
        del lines[0]
    elif lines[0].startswith("SystemExit: "):
        lines[0] = lines[0].removeprefix("SystemExit: ")
    return "\n".join(lines).replace(" Its variables are lost; files remain.", "")
