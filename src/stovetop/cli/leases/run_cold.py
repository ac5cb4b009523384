"""`stovetop run` with no daemon: one slot, built for the purpose."""

import argparse
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import msgspec

from ...backends import Home
from ...config import file
from ...engine.engine import running
from ...engine.live_lease import LiveLease, Request
from ...execution.calls import Call, CodeCall, CommandCall, Result
from .. import daemons, own_pool, stdio, streams


def run(
    args: argparse.Namespace, fields: dict[str, Any], files: dict[str, bytes]
) -> dict[str, Any]:
    config = file.load(args.config)
    name, role = config.named(args.pool)
    pool, home = config.pools[name], own_pool.home(config, name)
    daemons.refuse_unnamed(args.pool, name, pool.template.isolates)
    call: Call
    if "code" in fields:
        call = CodeCall(fields["code"], argv=fields["argv"], timeout=args.timeout)
    else:
        call = CommandCall(fields["command"], timeout=args.timeout)
    return dataclasses.asdict(own_pool.run(_run(pool, home, role, call, files, not args.json)))


async def _run(
    pool: file.PoolConfig,
    home: Home,
    role: str | None,
    call: Call,
    files: dict[str, bytes],
    stream: bool,
) -> Result:
    if stream:
        call.on_stdout = streams.Writer(lambda data: stdio.write(1, data))
        call.on_stderr = streams.Writer(lambda data: stdio.write(2, data))
    call.stdin = streams.in_thread(_stdin(), ahead=1)
    settings = msgspec.structs.replace(pool.settings, size=0, warm_size=0)
    async with running(pool.template, settings, home) as engine:
        lease = await LiveLease.claim(engine, Request({}, role))
        for path, content in files.items():
            await lease.write_file(path, content)
        return await lease.run(call)


def _stdin() -> Iterator[bytes]:
    with contextlib.suppress(OSError):
        if stdio.has_input():
            yield from iter(lambda: stdio.read(0), b"")
