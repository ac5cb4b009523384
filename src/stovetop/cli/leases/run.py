"""`stovetop run`: through the daemon if one is up, else cold."""

from __future__ import annotations

import argparse
import os

from ...client import api, failover
from ...errors import ConfigError, StovetopError
from ...transport.waits import finish
from .. import daemons, stdio
from . import call

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def main(args: argparse.Namespace) -> int:
    fields, files = _what_to_run(args.code, args.rest)
    result = finish(_through_daemon(args, fields, files))
    if result is None:
        from . import run_cold

        result = run_cold.run(args, fields, files)
    return call.report(result, args)


async def _through_daemon(
    args: argparse.Namespace, fields: dict[str, Any], files: dict[str, bytes]
) -> dict[str, Any] | None:
    if not (usable := daemons.usable(args.config)):
        return None
    try:
        daemon, lease = await failover.claim(usable, args.pool, {})
    except StovetopError as error:
        if daemons.can_do_without(error):
            return None
        raise
    try:
        if is_worktree := bool(lease.get("path")):
            daemons.refuse_unnamed(args.pool, lease["pool"], isolates=False)
            expiry = lease["expiry"] or daemons.JOB_EXPIRY
            await daemon.ask("POST", api.route(lease["id"], "/renew"), {"expiry": expiry})
        for path, content in files.items():
            await daemon.write_file(lease["id"], path, content)
        # The daemon releases a sandbox when the call ends, even if this process is killed.
        fields = {**fields, "release": not is_worktree}
        result = await call.in_lease(daemon, lease["id"], fields, args)
    except BaseException:
        await daemon.abandon(lease["id"])
        raise
    if is_worktree:
        try:
            await daemon.release(lease["id"])
        except StovetopError as error:
            stdio.note(str(error))
    return result


def _what_to_run(code: str | None, rest: list[str]) -> tuple[dict[str, Any], dict[str, bytes]]:
    if code is not None:
        return {"code": code, "argv": ["-c", *call.without_dashes(rest)]}, {}
    if rest[0] == "--":
        return {"command": rest[1:]}, {}
    from importlib.util import decode_source

    try:
        with open(rest[0], "rb") as script:
            content = script.read()
        source = decode_source(content)
    except OSError as error:
        raise ConfigError(
            f"{rest[0]}: {error.strerror}. To run a command, write `stovetop run -- CMD`; "
            "for Python source, `stovetop run -c CODE`"
        ) from None
    except (SyntaxError, UnicodeError):
        raise ConfigError(f"{rest[0]} is not Python source in UTF-8; save it as UTF-8") from None
    # The file goes along, since a program may read it: multiprocessing's `spawn` does.
    name = os.path.basename(rest[0])
    return {"code": source, "argv": [name, *rest[1:]]}, {name: content}
