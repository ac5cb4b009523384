"""`stovetop run` and `exec`: one call with this process's streams, and its report."""

from __future__ import annotations

import argparse
import json
import os
import sys

from ...client import api, failover
from ...client.api import Daemon
from ...errors import ConfigError, StovetopError
from ...transport.waits import finish
from .. import daemons, stdio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_NOT_PRINTED = ("cause", "displays")


def run(args: argparse.Namespace) -> int:
    fields, files = _what_to_run(args.code, args.rest)
    result = finish(_through_daemon(args, fields, files))
    if result is None:
        from . import run_cold

        result = run_cold.run(args, fields, files)
    return _report(result, args)


def execute(args: argparse.Namespace) -> int:
    words = _without_dashes(args.rest)
    if args.code is not None and words:
        raise ConfigError("give -c CODE or a command, not both")
    fields = {"command": words} if args.code is None else {"code": args.code}
    named, lease, _ = daemons.of_lease(args.config, args.lease)
    daemon = finish(failover.holder(named, lease))
    return _report(finish(_call(daemon, lease, fields, args)), args)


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
        result = await _call(daemon, lease["id"], fields, args)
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
        return {"code": code, "argv": ["-c", *_without_dashes(rest)]}, {}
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


async def _call(
    daemon: Daemon, lease: str, fields: dict[str, Any], args: argparse.Namespace
) -> dict[str, Any]:
    async def out(data: bytes) -> None:
        stdio.write(1, data)

    async def err(data: bytes) -> None:
        stdio.write(2, data)

    whole = stdio.whole_input()
    stdin, sinks = 0 if whole is None else whole, () if args.json else (out, err)
    return await daemon.call(lease, {**fields, "timeout": args.timeout}, stdin, sinks)


def _report(result: dict[str, Any], args: argparse.Namespace) -> int:
    if args.json:
        print(json.dumps({name: result[name] for name in result if name not in _NOT_PRINTED}))
    elif error := _news(result["error"] or "", result.get("cause")):
        print(error, file=sys.stderr)
    code: int = result["exit_code"]
    return code


def _without_dashes(words: list[str]) -> list[str]:
    return words[words[:1] == ["--"] :]


def _news(error: str, cause: str | None) -> str:
    """Leave out of the error what the exit code says already, as a shell or Python would."""
    if cause == "exit":
        return error.partition("\n")[2]
    return error.partition(": ")[2] if cause == "exit_message" else error
