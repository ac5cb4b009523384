"""`stovetop init`. It looks at the folder's files, and runs none of them."""

import argparse
import json
import os
import re
import shutil
import sysconfig
import tempfile
from pathlib import Path

from ...config import search
from ...errors import ConfigError
from .. import stdio

# Libraries that are slow to import and safe to fork: the module, by the name of its package.
_WORTH_PRELOADING = {
    "numpy": "numpy",
    "pandas": "pandas",
    "scipy": "scipy",
    "sympy": "sympy",
    "scikit-learn": "sklearn",
    "matplotlib": "matplotlib",
    "networkx": "networkx",
}
_HEAD = """\
# Pools that stovetop keeps warm. `stovetop up` starts them, and reloads this file when run again.

[defaults]
size = 3           # hot slots to keep ready in each pool, or "auto"
timeout = "5m"     # for one piece of code or one command

"""
_TAIL = """\
# workspace = "."  # show this folder to each slot, copy-on-write; that includes any secrets in it
#                    After you change it, or packages, run `stovetop up --rebuild`
# network = ["example.org"] # the hosts that a slot may reach, or "host" for all; by default, none

# [pools.app]      # git worktrees for coding agents: stovetop claim app --branch NAME
# backend = "worktree"
# setup = "npm ci"
# copy = [".env"]

# [limits]         # across all pools
# max_slots = 50
# memory = "4GiB"
"""


def main(args: argparse.Namespace) -> int:
    path = Path(args.config or search.NAME).absolute()
    if args.sources:
        _convert([Path(source) for source in args.sources], path)
    else:
        _create(path, _HEAD + "".join(f"{line}\n" for line in _pool(path.parent)) + _TAIL)
        stdio.note(f"wrote {path}. Next: stovetop up && stovetop run -c 'print(6 * 7)'")
    return 0


def _create(path: Path, content: str) -> None:
    try:
        file = path.open("x", encoding="utf-8")
    except FileExistsError:
        raise ConfigError(f"{path} exists already; edit it, or move it aside first") from None
    except OSError as error:
        raise ConfigError(f"{path} cannot be written: {error.strerror}") from None
    try:
        with file:
            file.write(content)
    except OSError:
        path.unlink()
        raise


def _convert(sources: list[Path], path: Path) -> None:
    from ...config.convert import convert

    try:
        content, remarks, todos = convert(sources, path.parent)
        _check(content)
    except ConfigError as error:
        raise ConfigError(stdio.plain(str(error))) from None
    _create(path, content)
    for remark in remarks:
        stdio.note(remark)
    first = f"see to the {todos} marked TODO, then " if todos else ""
    stdio.note(stdio.plain(f"wrote {path}. Next: {first}stovetop doctor && stovetop up"))


def _check(content: str) -> None:
    """Load the content as a daemon would."""
    from ...config import file, settings, sizing
    from ...sizing.choice import choose

    with tempfile.TemporaryDirectory() as folder:
        (trial := Path(folder, search.NAME)).write_text(content, encoding="utf-8")
        try:
            for name, pool in file.read(trial).pools.items():
                if (table := sizing.read(pool.settings)).policy:
                    with settings.within(f"pool {name!r}: sizing"):
                        choose(table, pool.settings)
        except ConfigError as error:
            cause = str(error).removeprefix(f"{trial}: ")
            raise ConfigError(
                f"nothing was written, since it would not load: {cause}. Change the setting that "
                "this comes from, and convert again"
            ) from None


def _pool(folder: Path) -> list[str]:
    lines, roles = ["[pools.default]"], []
    venv = next((name for name in (".venv", "venv", "env") if _is_venv(folder / name)), None)
    if venv:
        lines.append(f'python = "{venv}"'.ljust(19) + "# this project's interpreter and packages")
    if modules := _modules(folder, venv):
        lines.append(f"preload = {json.dumps(modules)} # imported once, before slots are forked")
    else:
        lines.append('# preload = ["pandas"] # imported once, before slots are forked')
    if venv or _manifests(folder):
        roles.append("python")
    if (folder / "package.json").is_file():
        roles.append("node")
        lines += _node()
    if roles:
        lines.append(f"roles = {json.dumps(roles)} # further names that a claim may ask for")
    return lines


def _is_venv(path: Path) -> bool:
    return (path / "pyvenv.cfg").is_file() and (path / "bin/python").exists()


def _manifests(folder: Path) -> list[Path]:
    found = [folder / "pyproject.toml", *folder.glob("requirements*.txt")]
    return [path for path in found if path.is_file() and os.access(path, os.R_OK)]


def _modules(folder: Path, venv: str | None) -> list[str]:
    """List the modules worth preloading that the project names and has installed."""
    texts = (path.read_bytes().replace(b"\0", b"").lower() for path in _manifests(folder))
    named = {word.decode() for text in texts for word in re.findall(rb"[a-z0-9-]+", text)}
    own = [Path(sysconfig.get_path("platlib"))]
    places = list((folder / venv).glob("lib/python*/site-packages")) if venv else own
    return [
        module
        for package, module in _WORTH_PRELOADING.items()
        if package in named and any((place / module).is_dir() for place in places)
    ]


def _node() -> list[str]:
    """Write a mount for a Node outside /usr, such as a version manager's, which no slot sees."""
    node = shutil.which("node")
    if not node or (real := Path(node).resolve()).is_relative_to("/usr"):
        return []
    if real.parent.name != "bin" or not (real.parent.parent / "lib/node_modules").is_dir():
        return ['# mounts = ["PATH/TO/NODE:/opt/node"] # a slot sees only the programs in /usr']
    source = json.dumps(f"{real.parent.parent}:/opt/node", ensure_ascii=False)
    return [f"mounts = [{source}] # in a slot, node is /opt/node/bin/node"]
