"""The `stovetop` command. Each subcommand has a module, which is imported only when it runs."""

import gc
import importlib
import os
import sys

from ..errors import ConfigError, DaemonError, StovetopError
from .parser import OWN_FAILURE, PASS_THROUGH, parse

_MODULES = {
    **{name: f"leases.{name}" for name in ("run", "claim", "exec", "release", "hook", "mcp")},
    **{name: f"daemon.{name}" for name in ("up", "serve", "operator", "down", "status")},
    **{name: f"project.{name}" for name in ("init", "doctor")},
    **{name: f"{name}.command" for name in ("batch", "simulate", "task")},
}


def main(argv: list[str] | None = None) -> int:
    # What is imported stays, so to look for garbage in it would only slow the start and the exit.
    gc.disable()
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        _fill_closed_streams()
        module = _MODULES[args.subcommand]
        command = importlib.import_module(f".{module}", __name__)
    except KeyboardInterrupt:
        return 130
    finally:
        gc.freeze()
        gc.enable()
    try:
        code: int = command.main(args)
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
    """Else a socket would take a closed stream's number, and get what is meant for that."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)
