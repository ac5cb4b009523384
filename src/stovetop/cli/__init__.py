"""The `stovetop` command. A subcommand's module is imported only when it runs."""

import gc
import importlib
import os
import sys

from ..errors import ConfigError, DaemonError, StovetopError
from .parser import OWN_FAILURE, PASS_THROUGH, parse

# Each subcommand's module and function.
_COMMANDS = {
    "run": "leases.run:run",
    "exec": "leases.run:execute",
    "claim": "leases.claim:claim",
    "release": "leases.claim:release",
    "hook": "leases.claim:hook",
    "mcp": "leases.mcp:main",
    "up": "daemon.up_down:up",
    "down": "daemon.up_down:down",
    "serve": "daemon.serve:serve",
    "operator": "daemon.serve:operate",
    "status": "daemon.status:main",
    **{name: f"project.{name}:main" for name in ("init", "doctor")},
    **{name: f"{name}.command:main" for name in ("batch", "simulate", "task")},
}


def main(argv: list[str] | None = None) -> int:
    # What is imported stays, so to look for garbage in it would only slow the start and the exit.
    gc.disable()
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        _fill_closed_streams()
        module, function = _COMMANDS[args.subcommand].split(":")
        command = getattr(importlib.import_module(f".{module}", __name__), function)
    except KeyboardInterrupt:
        return 130
    finally:
        gc.freeze()
        gc.enable()
    try:
        code: int = command(args)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python flushes once more as it exits.
        return 141
    except (StovetopError, OSError) as error:
        from .stdio import note

        note(str(_explained(error, args.subcommand)))
        if isinstance(error, DaemonError):
            from . import daemons

            daemons.point_to_others(error)
        if args.subcommand in PASS_THROUGH:
            return OWN_FAILURE
        return 2 if isinstance(error, ConfigError) else 1
    return code


def _explained(error: Exception, subcommand: str) -> object:
    if isinstance(error, ConfigError) and subcommand in ("claim", "hook"):
        return str(error).replace("choose a pool with -p", "choose a pool")  # They have no -p.
    if isinstance(error, FileNotFoundError) and not error.filename:
        try:
            os.getcwd()
        except FileNotFoundError:
            return "the current folder has been removed, as a released worktree is; `cd` elsewhere"
    return error


def _fill_closed_streams() -> None:
    """Open /dev/null on any closed standard stream, or a socket would take its descriptor."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)
