"""The command line's grammar."""

from __future__ import annotations

import argparse
import sys

from .options import CONFIG, duration, positive

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn

# These exit as their command did, so their own failures need a code apart.
PASS_THROUGH = ("run", "exec")
OWN_FAILURE = 125

_POOL = "a pool or a role from stovetop.toml (default: the only pool, or `default`)"


class _Parser(argparse.ArgumentParser):
    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        # It tries each argument on a formatter, whose search for the screen's width imports shutil.
        self.formatter_class = lambda prog: argparse.HelpFormatter(prog, width=80)
        try:
            return super().add_argument(*names, **options)
        finally:
            self.formatter_class = argparse.HelpFormatter

    def error(self, message: str) -> NoReturn:
        self.print_usage(sys.stderr)
        code = OWN_FAILURE if self.prog.endswith(PASS_THROUGH) else 2
        self.exit(code, f"{self.prog}: {message}\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        from importlib.metadata import version

        print(f"stovetop {version('stovetop')}")
        parser.exit()


def parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="stovetop",
        description="Keep sandboxes, worktrees and coding agents warm, and hand one over at once.",
        allow_abbrev=False,
    )
    parser.add_argument("--config", metavar="FILE", help=CONFIG)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(
        prog="stovetop", dest="subcommand", required=True, metavar="COMMAND"
    )
    # Making them all would take longer than a claim and its call.
    for name in argv[:1] if argv[:1] and argv[0] in _COMMANDS else _COMMANDS:
        add_arguments, summary = _COMMANDS[name]
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--config", metavar="FILE", default=argparse.SUPPRESS, help=CONFIG)
        add_arguments(sub)

    args, unknown = parser.parse_known_args(argv)
    sub = commands.choices[args.subcommand]
    if args.subcommand == "exec":
        unknown += _take_lease(sub, args)
    if unknown:
        sub.error(f"unrecognized arguments: {' '.join(unknown)}")
    if args.subcommand in PASS_THROUGH and args.code is None and args.rest in ([], ["--"]):
        sub.error(
            "say what to run: -c CODE, or -- CMD" + ", or FILE.py" * (args.subcommand == "run")
        )
    return args


def _take_lease(sub: argparse.ArgumentParser, args: argparse.Namespace) -> list[str]:
    """Options may stand on either side of the lease. Returns those after it that are unknown."""
    if args.rest[:1] in ([], ["--"]):
        sub.error("name the lease, as `stovetop claim` printed it")
    args.lease, *rest = args.rest
    return sub.parse_known_args(rest, args)[1]


def _run(sub: argparse.ArgumentParser) -> None:
    sub.usage = "stovetop run [options] (-c CODE | FILE.py [ARG...] | -- CMD [ARG...])"
    sub.add_argument("-p", "--pool", help=_POOL)
    _call(sub)


def _exec(sub: argparse.ArgumentParser) -> None:
    sub.usage = "stovetop exec LEASE [options] (-c CODE | -- CMD [ARG...])"
    _call(sub)


def _call(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("-c", dest="code", help="Python source to run")
    sub.add_argument("rest", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    _timeout(sub, "the pool's, 5m")
    _json(sub, "the result as one JSON object")


def _batch(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("jobs", metavar="JOBS.jsonl", help="one JSON job on each line; - for stdin")
    sub.add_argument(
        "-j", dest="parallel", type=positive, metavar="N", help="jobs at a time (default: cores)"
    )
    sub.add_argument("-p", "--pool", help=_POOL)
    _timeout(sub, "the pool's if set, else 60s")
    sub.add_argument("--json", action="store_true", help="accepted; results are always JSON")


def _claim(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("pool", metavar="POOL", nargs="?", help=_POOL)
    sub.add_argument("-b", "--branch", help="for a worktree: a new, an existing or a remote branch")
    sub.add_argument("--start", metavar="COMMIT", help="where a new branch begins (default: base)")
    sub.add_argument(
        "-e",
        "--env",
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="a variable for the lease; without a value, yours is passed, which suits secrets",
    )
    sub.add_argument("--role", help="what the lease sees as STOVETOP_ROLE")
    sub.add_argument(
        "--needs",
        action="append",
        default=[],
        metavar="NAME",
        help="a capability that it must have",
    )
    sub.add_argument("--idempotency-key", metavar="KEY", help="the same key gives the same lease")
    sub.add_argument(
        "--expiry",
        type=duration,
        help="it ends if unused this long (default: 1h; a worktree, never)",
    )
    _timeout(sub, "the pool's claim_timeout")
    _json(sub, "the lease as JSON")


def _release(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("lease", metavar="LEASE_OR_PATH", help="as `stovetop claim` printed it")
    how = sub.add_mutually_exclusive_group()
    how.add_argument(
        "--force", action="store_true", help="drop unsaved work, after saving it to a ref"
    )
    how.add_argument("--warm", action="store_true", help="pause the slot, if its pool reuses it")


def _hook(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("event", choices=("worktree-create", "worktree-remove"))
    sub.add_argument("pool", metavar="POOL", nargs="?", help=_POOL)


def _serve(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--for-up", action="store_true", help=argparse.SUPPRESS)


def _operator(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "-n",
        "--namespace",
        action="append",
        default=[],
        metavar="NAME",
        help="one to serve; give it for each (default: all with stovetop.dev/enabled=true)",
    )
    sub.add_argument("--listen", metavar="HOST:PORT", help="where to serve the API and /healthz")


def _up(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--rebuild",
        action="store_true",
        help="replace every idle slot, as after a change to a workspace or to packages",
    )
    _json(sub, "the daemon's status as JSON")


def _down(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--now", action="store_true", help="end the leases without waiting for them")


def _status(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--watch", action="store_true", help="keep it up to date, until Ctrl-C")
    sub.add_argument(
        "--web", action="store_true", help="open the dashboard in a browser, until Ctrl-C"
    )
    _json(sub, "it as JSON")


def _simulate(sub: argparse.ArgumentParser) -> None:
    from .simulate.options import add_to

    add_to(sub)


def _task(sub: argparse.ArgumentParser) -> None:
    from .task.options import add_to

    add_to(sub)


def _init(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--from",
        dest="sources",
        action="extend",
        nargs="+",
        default=[],
        metavar="FILE",
        help="convert the configuration of Bernstein, Gemba, Hortator or AgentCube",
    )


def _mcp(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("-p", "--pool", help=_POOL)


def _doctor(sub: argparse.ArgumentParser) -> None:
    _json(sub, "the checks as JSON")


_COMMANDS = {
    "run": (_run, "run code, a script or a command in a clean slot"),
    "batch": (_batch, "run each job of a file in a clean slot of its own"),
    "init": (_init, "write a stovetop.toml that fits this folder"),
    "up": (_up, "start the daemon in the background, or have it reload its configuration"),
    "serve": (_serve, "run the daemon in the foreground"),
    "operator": (_operator, "serve a Kubernetes cluster's WarmPools and AgentTasks"),
    "down": (_down, "stop the daemon"),
    "status": (_status, "show the daemon's pools, and why any is short"),
    "claim": (_claim, "take a slot, and print its lease; for a worktree, its path"),
    "exec": (_exec, "run a command or code in a lease"),
    "release": (_release, "end a lease; a worktree with unsaved work is held"),
    "task": (_task, "give work to pools of coding agents, and follow it"),
    "simulate": (
        _simulate,
        "replay traffic through each sizing policy, and print the best settings",
    ),
    "mcp": (_mcp, "give an agent a warm sandbox, as an MCP server on stdin and stdout"),
    "hook": (_hook, "serve Claude Code's WorktreeCreate or WorktreeRemove hook"),
    "doctor": (_doctor, "check that this machine can run sandboxes, and say how it limits them"),
}


def _timeout(sub: argparse.ArgumentParser, default: str) -> None:
    sub.add_argument("--timeout", type=duration, help=f"as in 30s or never (default: {default})")


def _json(sub: argparse.ArgumentParser, what: str) -> None:
    sub.add_argument("--json", action="store_true", help=f"print {what}")
