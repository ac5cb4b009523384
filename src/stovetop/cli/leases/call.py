"""What `run` and `exec` share: one call with this process's streams, and its report."""

from __future__ import annotations

import argparse
import json
import sys

from ...client.api import Daemon
from .. import stdio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_NOT_PRINTED = ("cause", "displays")


async def in_lease(
    daemon: Daemon, lease: str, fields: dict[str, Any], args: argparse.Namespace
) -> dict[str, Any]:
    async def out(data: bytes) -> None:
        stdio.write(1, data)

    async def err(data: bytes) -> None:
        stdio.write(2, data)

    stdin, sinks = 0 if stdio.has_input() else b"", () if args.json else (out, err)
    return await daemon.call(lease, {**fields, "timeout": args.timeout}, stdin, sinks)


def report(result: dict[str, Any], args: argparse.Namespace) -> int:
    if args.json:
        print(json.dumps({name: result[name] for name in result if name not in _NOT_PRINTED}))
    elif error := _news(result["error"] or "", result.get("cause")):
        print(error, file=sys.stderr)
    code: int = result["exit_code"]
    return code


def without_dashes(words: list[str]) -> list[str]:
    return words[words[:1] == ["--"] :]


def _news(error: str, cause: str | None) -> str:
    """Leave out of the error what the exit code says already, as a shell or Python would."""
    if cause == "exit":
        return error.partition("\n")[2]
    return error.partition(": ")[2] if cause == "exit_message" else error
