"""`stovetop hook`: commands for Claude Code's WorktreeCreate and WorktreeRemove hooks."""

import argparse
import json
import os
import sys

from ...config import search
from ...errors import ConfigError
from . import claim, release


def main(args: argparse.Namespace) -> int:
    try:
        event = dict(json.loads(sys.stdin.buffer.read()))
    except (ValueError, TypeError, RecursionError):
        raise ConfigError("a hook reads one JSON object from its standard input") from None
    if args.event == "worktree-create":
        _create(args, event)
    else:
        _remove(args, _text(event, "worktree_path"))
    return 0


def _create(args: argparse.Namespace, event: dict[str, object]) -> None:
    name, config = _text(event, "name"), args.config and os.path.abspath(args.config)
    if "cwd" in event:
        os.chdir(_text(event, "cwd"))
    # A session that asks for the same name again goes back to its worktree.
    fields = {"branch": name, "idempotency_key": f"hook {args.pool} {name}"[:256]}
    claim.claim_and_print(config, args.pool, fields)


def _remove(args: argparse.Namespace, path: str) -> None:
    slot = search.worktree_at(path)
    if not slot or os.path.realpath(path) != os.path.join(slot[0], search.WORKTREES, slot[1]):
        raise ConfigError(f"{path} is not a worktree of stovetop's, so it is left as it is")
    release.release(args.config, os.path.abspath(path), force=False)


def _text(event: dict[str, object], key: str) -> str:
    if not isinstance(value := event.get(key), str) or not value or "\0" in value:
        raise ConfigError(f"the hook's input must have a string under {key!r}")
    return value
