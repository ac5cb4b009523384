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
    code: int = result["exit_code"]
    if args.json:
        print(json.dumps({name: result[name] for name in result if name != "displays"}))
    elif error := _news(result["error"] or "", code):
        print(error, file=sys.stderr)
    return code


def without_dashes(words: list[str]) -> list[str]:
    return words[words[:1] == ["--"] :]


def _news(error: str, code: int) -> str:
    """The error, less what the exit code already says."""
    lines = error.split("\n")
    if lines[0] in (f"The command exited with code {code}.", f"SystemExit: {code}"):
        del lines[0]
    elif lines[0].startswith("SystemExit: "):
        lines[0] = lines[0].removeprefix("SystemExit: ")
    return "\n".join(lines)
