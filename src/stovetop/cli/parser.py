"""The command line's grammar."""

import argparse
import sys
from typing import NoReturn

from ..config.units import seconds

OWN_FAILURE = 125  # `run` exits as its command did, so its own failures need a code apart.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.print_usage(sys.stderr)
        code = OWN_FAILURE if self.prog.endswith(" run") else 2
        self.exit(code, f"{self.prog}: {message}\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        from importlib.metadata import version

        print(f"stovetop {version('stovetop')}")
        parser.exit()


def parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="stovetop",
        description="Run code in clean sandboxes that are kept warm.",
        allow_abbrev=False,
    )
    config_help = "the stovetop.toml to use (default: $STOVETOP_CONFIG, else the nearest one)"
    parser.add_argument("--config", metavar="FILE", help=config_help)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")

    def command(name: str, summary: str, usage: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=summary, usage=usage, allow_abbrev=False
        )
        sub.add_argument("--config", metavar="FILE", default=argparse.SUPPRESS, help=config_help)
        return sub

    run = command(
        "run",
        "run code, a script or a command in a clean slot",
        "stovetop run [options] (-c CODE | FILE.py [ARG...] | -- CMD [ARG...])",
    )
    run.add_argument("-c", dest="code", help="Python source to run")
    run.add_argument("rest", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)

    batch = command("batch", "run each job of a file in a clean slot of its own")
    batch.add_argument("jobs", metavar="JOBS.jsonl", help="one JSON job on each line; - for stdin")
    batch.add_argument(
        "-j", dest="parallel", type=_positive, metavar="N", help="jobs at a time (default: cores)"
    )

    for sub, default in ((run, "the pool's, 5m"), (batch, "the pool's if set, else 60s")):
        sub.add_argument("-p", "--pool", help="the pool to use, from stovetop.toml")
        sub.add_argument(
            "--timeout", type=_duration, help=f"as in 30s or never (default: {default})"
        )

    doctor = command(
        "doctor", "check that this machine can run sandboxes, and say how it limits them"
    )
    run.add_argument("--json", action="store_true", help="print the result as one JSON object")
    batch.add_argument("--json", action="store_true", help="accepted; results are always JSON")
    doctor.add_argument("--json", action="store_true", help="print the checks as JSON")

    args, unknown = parser.parse_known_args(argv)
    if unknown:
        commands.choices[args.subcommand].error(f"unrecognized arguments: {' '.join(unknown)}")
    if args.subcommand == "run" and args.code is None and args.rest in ([], ["--"]):
        run.error("say what to run: -c CODE, FILE.py, or -- CMD")
    return args


def _duration(text: str) -> float:
    try:
        return seconds(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)
