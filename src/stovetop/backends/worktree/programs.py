"""Programs that are only in the folders which `inherited` takes off a slot's PATH.

A small script in the slot's folder stands in for each one that is still to be found. `setup` and
hooks can run any. Other processes get only those that the pool's commands name, and tools that
take their project from the current folder: the checkout's `pytest` would test the checkout's code.
"""

import contextlib
import os
import re
import shlex
import shutil
from collections.abc import Sequence

from ...store.worktrees import SlotFolder
from . import pythons
from .inherited import PROGRAMS, SETUP_PROGRAMS, Inherited, prefix_of

_PROJECT_TOOLS = (
    *("git", "git-lfs", "stovetop", "uv", "uvx", "poetry", "pdm", "hatch", "pipenv", "tox", "nox"),
    *("node", "npm", "npx", "pnpm", "yarn"),
)
_PYTHON, _PIP = re.compile(r"(python|pypy)[\d.]*"), re.compile(r"pip[\d.]*")
_PYTHON_COMMAND = re.compile(rf"(\s*(?:exec\s+)?)({_PYTHON.pattern})(\s.*)", re.DOTALL)
_NO_PIP = (
    "stovetop: this worktree has no pip of its own, and that of {} would change packages outside "
    "it; make a virtualenv in it with `python -m venv .venv`"
)


def write(folder: SlotFolder, inherited: Inherited, commands: Sequence[Sequence[str]]) -> None:
    """Write the scripts. `commands` are those of the agent and the MCP servers. This blocks."""
    named = {*_PROJECT_TOOLS, *re.findall(r"[\w.+@-]+", " ".join(map(" ".join, commands)))}
    for for_setup, name in ((True, SETUP_PROGRAMS), (False, PROGRAMS)):
        shutil.rmtree(target := folder.file(name), ignore_errors=True)
        for program, path in _programs(inherited.displaced(for_setup)).items():
            if script := _script(inherited, path, for_setup, for_setup or program in named):
                os.makedirs(target, exist_ok=True)
                with open(os.path.join(target, program), "wb") as file:
                    file.write(os.fsencode(f"#!/bin/sh\n{script}\n"))
                    os.fchmod(file.fileno(), 0o700)


def located(argv: Sequence[str], inherited: Inherited) -> list[str]:
    """Give a configured `python ...` the interpreter on our PATH, if the slot's will not do."""
    if argv[:3] == ["/bin/sh", "-c", "--"] and (found := _PYTHON_COMMAND.fullmatch(argv[3])):
        before, python, *_, rest = found.groups()
        program = located([python, *rest.split()], inherited)[0]
        return [*argv[:3], before + shlex.quote(program) + rest]
    search = ":".join(inherited.displaced(for_setup=False))
    if not (_PYTHON.fullmatch(argv[0]) and (ours := shutil.which(argv[0], path=search))):
        return list(argv)
    own, prefix = inherited.own_virtualenv(), prefix_of(os.path.dirname(ours))
    if "-m" in argv[1:3] and (module := "".join(argv[argv.index("-m") + 1 :][:1])):
        needs_ours = pythons.has_module(prefix, module)
        needs_ours &= not (own and pythons.has_module(own, module))
    else:
        needs_ours = not own
    return [ours if needs_ours else argv[0], *argv[1:]]


def _programs(folders: list[str]) -> dict[str, str]:
    """Return the path of each program in these folders, by its name. The first folder wins."""
    found: dict[str, str] = {}
    for folder in folders:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(folder)):
                if os.path.isfile(entry.path) and os.access(entry.path, os.X_OK):
                    found.setdefault(entry.name, entry.path)
    return found


def _script(inherited: Inherited, path: str, for_setup: bool, is_wanted: bool) -> str | None:
    folder, name = os.path.split(path)
    prefix = prefix_of(folder)
    # A shell remembers where it found a program, even once `setup` has made a virtualenv.
    own = shlex.quote(f"{inherited.tree}/.venv/bin/{name}")
    lines = [f'[ -x {own} ] && exec {own} "$@"']
    pip = f"echo {shlex.quote(_NO_PIP.format(prefix))} >&2; exit 1"
    if for_setup:  # It gets a virtualenv in the slot, rather than change the user's.
        venv = shlex.quote(inherited.own_virtualenv() or f"{inherited.tree}/.venv")
        make = f"{shlex.quote(f'{folder}/python')} -I -m venv {venv}"
        pip = f'[ -x {venv}/bin/pip ] || {make} || exit; exec {venv}/bin/python -m pip "$@"'
    if _PIP.fullmatch(name):
        return "\n".join([*lines, pip])
    if _PYTHON.fullmatch(name):
        lines.append(f'[ "$1 $2" = "-m pip" ] && {{ shift 2; {pip}; }}')
        base = pythons.base_interpreter(prefix)
        if base and inherited.is_tied(prefix):
            path, is_wanted = base, True
        elif base:  # uv probes with these options, and installs into any virtualenv that answers.
            lines.append(f'[ "$1 $2 $3" = "-I -B -c" ] && exec {shlex.quote(base)} "$@"')
    return "\n".join([*lines, f'exec {shlex.quote(path)} "$@"']) if is_wanted else None
