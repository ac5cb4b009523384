"""The grammar of `stovetop task`."""

import argparse

from ..options import CONFIG, duration

_STATES = ("waiting", "running", "blocked", "done", "failed", "cancelled")


def add_to(task: argparse.ArgumentParser) -> None:
    actions = task.add_subparsers(
        prog="stovetop task", dest="action", required=True, metavar="ACTION"
    )
    for name, (add_arguments, summary) in _ACTIONS.items():
        sub = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(sub)
        sub.add_argument("--json", action="store_true", help="print the answer as JSON")
        sub.add_argument("--config", metavar="FILE", default=argparse.SUPPRESS, help=CONFIG)


def _add(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("title", metavar="TITLE")
    sub.add_argument("-d", "--description", metavar="TEXT", help="more for the agent; - for stdin")
    sub.add_argument("--kind", help="for [dispatch.routing] (default: task)")
    sub.add_argument("-p", "--pool", help="a pool of agents, in place of any route")
    sub.add_argument(
        "--priority", type=_priority, metavar="N", help="0, the highest, to 4 (default: 2)"
    )
    for flag, field, what, meaning in (
        ("--tag", "tags", "TAG", "what it is about"),
        ("--file", "files", "PATH", "a file or a folder that it will change, from the repo's top"),
        ("--after", "dependencies", "ID", "a task that must be done first"),
    ):
        sub.add_argument(
            flag, dest=field, action="append", metavar=what, help=f"{meaning}; may be repeated"
        )
    sub.add_argument("--manual", action="store_true", help="run it only once it is assigned")
    sub.add_argument("--id", help="its id (default: a new one)")


def _list(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--state", action="append", default=[], choices=_STATES, help="only these; may be repeated"
    )


def _one(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("id", metavar="ID")


def _some(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("ids", metavar="ID", nargs="+")


def _assign(sub: argparse.ArgumentParser) -> None:
    _one(sub)
    sub.add_argument("-p", "--pool", help="default: where it is routed, or the only pool of agents")


def _answer(sub: argparse.ArgumentParser) -> None:
    _one(sub)
    sub.add_argument(
        "answer",
        choices=("allow", "always", "deny"),
        help="`always` lets the agent do the like again without asking",
    )


def _wait(sub: argparse.ArgumentParser) -> None:
    _some(sub)
    sub.add_argument("--timeout", type=duration, help="as in 30s (default: never)")


def _import(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "file",
        metavar="FILE",
        nargs="?",
        default=".beads/issues.jsonl",
        help="- for stdin (default: .beads/issues.jsonl)",
    )


def _priority(text: str) -> int:
    if (digit := text.upper().removeprefix("P")) not in list("01234"):
        raise argparse.ArgumentTypeError(f"write 0, the highest, to 4, and not {text!r}")
    return int(digit)


_ACTIONS = {
    "add": (_add, "add a task, and print its id"),
    "list": (_list, "list the tasks, with what each one waits for"),
    "show": (_one, "show a task with its scores and its transcript"),
    "assign": (_assign, "give a task to a pool by hand, whatever its size and its floor"),
    "answer": (_answer, "answer an agent that asks for permission"),
    "cancel": (_some, "stop tasks; their work stays on their branches"),
    "retry": (_some, "run failed or cancelled tasks again, or finish blocked ones again"),
    "wait": (_wait, "wait until tasks have ended or are blocked; exit 0 if all are done"),
    "import": (_import, "add the open issues of a beads export; repeating it adds none twice"),
}
