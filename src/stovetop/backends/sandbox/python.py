"""A template's Python: where it is, which of its folders slots see, and when those change."""

import contextlib
import functools
import glob
import json
import os
import shutil
import site
import stat
import subprocess
import sys
import time
from typing import NamedTuple

from ...config.sandbox import Sandbox
from ...config.state import state_folders
from ...errors import ConfigError
from ...guest.jail.spec import WORKSPACE, is_within

_PROBE = """\
import json, site, sys
names = "prefix", "exec_prefix", "base_prefix", "base_exec_prefix"
prefixes = [getattr(sys, name, sys.prefix) for name in names]
print(json.dumps([sys.executable, prefixes, site.getsitepackages(), sys.version_info[:2]]))"""
_QUIET, _LONGEST_WAIT = 1.0, 30.0

Stamp = tuple[tuple[int, int] | None, ...]


class Python(NamedTuple):
    executable: str
    prefixes: list[str]  # The first is its own.
    site_packages: list[str]

    def stamp(self) -> Stamp:
        """Return a value that changes when a package is installed, upgraded or removed.

        An installer adds or removes a folder of metadata in site-packages, and so changes its time.
        """
        return tuple(map(_version_of, self.site_packages))

    def until_settled(self, began: float) -> float:
        """Return how long to pause, in a wait that `began` then, for an installer to be done."""
        # A virtualenv may have been made again with another version of Python.
        others = glob.glob(f"{glob.escape(self.prefixes[0])}/lib/*/site-packages")
        versions = filter(None, map(_version_of, [*self.site_packages, *others]))
        now, changes = time.time(), [changed / 1e9 for _, changed in versions]
        is_changing = any(0 <= now - change < _QUIET for change in changes)
        return _QUIET / 10 if (is_changing or not changes) and now - began < _LONGEST_WAIT else 0

    def folders(self) -> list[str]:
        """Return the paths that a slot must see to run it."""
        private = [os.path.expanduser("~/.local"), *state_folders()]
        paths: list[str] = []
        for prefix in sorted({*self.prefixes, *map(os.path.realpath, self.prefixes)}):
            # A prefix can be more than an interpreter: a home folder, or a project with `venv .`.
            is_project = _is_virtualenv(prefix) and os.path.exists(os.path.join(prefix, ".git"))
            if is_project or any(is_within(path, prefix) for path in private):
                names = ("bin", "lib", "lib64", "pyvenv.cfg")
                paths += filter(os.path.exists, [os.path.join(prefix, name) for name in names])
            else:
                paths.append(prefix)
        return paths

    def virtualenv(self, workspace: str | None) -> tuple[list[list[str]], bool]:
        """Return the folders that slots may write to, with their aliases, as `JailSpec` has them.

        One in the workspace must be the same at both paths, or a script would run a stale copy.
        """
        if not _is_virtualenv(self.prefixes[0]):
            return [], False
        own = {self.prefixes[0], os.path.realpath(self.prefixes[0])}
        aliases: dict[str, list[str]] = {}
        for path in filter(os.path.isdir, self.folders()):
            if path in own or os.path.dirname(path) in own:
                aliases.setdefault(os.path.realpath(path), []).append(path)
        top = os.path.realpath(workspace).rstrip("/") if workspace else ""
        if top and all(_is_part_of(real, top) for real in aliases):
            places = {real: WORKSPACE + real[len(top) :] for real in aliases}
            return [[places[real], *paths] for real, paths in aliases.items()], True
        # To write there, root's slots get the owner's rights, which must show them nothing more.
        if os.geteuid() == 0 and any(_keeps_secrets(real, self.stamp()) for real in aliases):
            return [], False
        return list(aliases.values()), False

    def links(self, visible: list[str]) -> dict[str, str]:
        """Return stand-ins for those links on the way to the executable that lie out of sight."""
        links = {}
        hop, real = self.executable, os.path.realpath(self.executable)
        while hop != real and hop not in links:
            if not any(is_within(hop, path) for path in visible):
                links[hop] = real
            if not os.path.islink(hop):
                break
            hop = os.path.normpath(os.path.join(os.path.dirname(hop), os.readlink(hop)))
        return links


def locate(python: str) -> str:
    found = shutil.which(os.path.join(python, "bin", "python") if os.path.isdir(python) else python)
    if not found:
        raise ConfigError(f"python: {python} is neither an interpreter nor a virtualenv's folder")
    return found


def find(template: Sandbox) -> Python:
    """Ask the template's interpreter about itself. This blocks."""
    if not template.python:
        prefixes = [sys.prefix, sys.exec_prefix, sys.base_prefix, sys.base_exec_prefix]
        return Python(sys.executable, prefixes, site.getsitepackages())
    # With our own environment, because a shim such as pyenv's needs it to find the real one.
    command = [locate(os.fspath(template.python)), "-E", "-c", _PROBE]
    try:
        output = subprocess.check_output(
            command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, cwd="/", timeout=60
        )
        executable, prefixes, site_packages, version = json.loads(output.splitlines()[-1])
    except (OSError, subprocess.SubprocessError, ValueError, IndexError, TypeError) as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
        raise ConfigError(f"python: {command[0]} does not run as Python. {said}".strip()) from None
    if version < [3, 8]:
        raise ConfigError(f"python: {command[0]} is {version[0]}.{version[1]}; use 3.8 or later")
    return Python(executable, prefixes, site_packages)


def _is_virtualenv(prefix: str) -> bool:
    return os.path.exists(os.path.join(prefix, "pyvenv.cfg"))


def _is_part_of(folder: str, workspace: str) -> bool:
    """Return whether slots see it in the workspace, and can write to it."""
    inner, outer = os.stat(folder), os.stat(workspace)
    is_alike = (inner.st_dev, inner.st_uid) == (outer.st_dev, outer.st_uid)
    return is_within(folder, workspace) and is_alike and os.geteuid() in (0, inner.st_uid)


def _version_of(folder: str) -> tuple[int, int] | None:
    try:
        found = os.stat(folder)
    except OSError:
        return None
    return found.st_ino, found.st_ctime_ns


@functools.lru_cache(maxsize=16)
def _keeps_secrets(top: str, stamp: Stamp) -> bool:
    """Return whether a folder that is open to all users has anything in it that is not."""
    waiting = [top] if os.stat(top).st_mode & stat.S_IROTH else []
    while waiting:
        with contextlib.suppress(FileNotFoundError), os.scandir(waiting.pop()) as entries:
            for entry in entries:
                mode = entry.stat(follow_symlinks=False).st_mode
                if not mode & stat.S_IROTH or (stat.S_ISDIR(mode) and not mode & stat.S_IXOTH):
                    return True
                # Bytecode has the mode of its source.
                if entry.is_dir(follow_symlinks=False) and entry.name != "__pycache__":
                    waiting.append(entry.path)
    return False
