"""`stovetop run` with no daemon: one slot, built for the purpose."""

import argparse
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import msgspec

from ...config import file
from ...engine.engine import running
from ...engine.live_lease import LiveLease, Request
from ...execution.calls import CodeCall, CommandCall, Result
from .. import daemons, own_pool, stdio, streams


def run(
    args: argparse.Namespace, fields: dict[str, Any], files: dict[str, bytes]
) -> dict[str, Any]:
    config = file.load(args.config)
    name, role = config.named(args.pool)
    template, settings, _ = config.pools[name]
    daemons.refuse_unnamed(args.pool, name, template.isolates)
    unpooled = msgspec.structs.replace(settings, size=0, warm_size=0)

    async def run_in_slot() -> Result:
        call = CodeCall(**fields) if "code" in fields else CommandCall(fields["command"])
        call.timeout, call.stdin = args.timeout, stdio.whole_input()
        if call.stdin is None:
            call.stdin = streams.in_thread(_stdin(), ahead=1)
        if not args.json:
            call.on_stdout = streams.Writer(lambda data: stdio.write(1, data))
            call.on_stderr = streams.Writer(lambda data: stdio.write(2, data))
        async with running(template, unpooled, own_pool.home(config, name)) as engine:
            lease = await LiveLease.claim(engine, Request({}, role))
            for path, content in files.items():
                await lease.write_file(path, content)
            return await lease.run(call)

    return dataclasses.asdict(own_pool.run(run_in_slot()))


def _stdin() -> Iterator[bytes]:
    with contextlib.suppress(OSError):
        yield from iter(lambda: stdio.read(0), b"")
