"""The environment variables of a slot's processes: ours, but leading to no other checkout.

stovetop is usually started from a shell that is set up for the user's checkout. With that shell's
variables, tests in a slot would run the checkout's code, and installers would write to its
virtualenv. So a path into any checkout of the repository becomes the same path in the slot, and a
virtualenv that has one of them installed is deactivated. `programs` keeps the configured commands
within reach.
"""

import os
import re
import sys
from collections.abc import Collection, Mapping

from ...config.environment import expand_path
from ...guest.jail.spec import is_within
from ...store.worktrees import SlotFolder
from . import pythons

PROGRAMS, SETUP_PROGRAMS = "bin", "setup-bin"  # in the slot's folder

# Installers take these to name the environment that they are to change.
_OF_VIRTUALENV = ("VIRTUAL_ENV", "VIRTUAL_ENV_PROMPT", "POETRY_ACTIVE", "PIPENV_ACTIVE")
_OF_CONDA = ("CONDA_PREFIX", "CONDA_DEFAULT_ENV")
_UV_TARGET = "UV_PROJECT_ENVIRONMENT"
# Nothing would run if these named a file that the slot lacks.
_MUST_EXIST = ("TMPDIR", "TMP", "TEMP", "NODE_OPTIONS", "PYTHONHOME", "SHELL")
# A path may follow a separator or an option's letter, as in -I/usr/include. Two slashes begin a
# URL's host.
_BEFORE_PATH = r"""(?:^|(?<=[\s=,;"'(@-])|(?<=-[A-Za-z]))(?!//[^/])(/*)"""
_REST_OF_PATH = r"""[^\s=,;"']*"""


class Inherited:
    """Our environment, as it applies to one slot at this moment. Making one reads files."""

    def __init__(
        self, ours: Mapping[str, str], folder: SlotFolder, checkouts: Collection[str]
    ) -> None:
        self.tree = folder.tree
        self._ours = ours
        self._folder = folder
        self._checkouts = set(checkouts)
        self._home = os.path.realpath(ours.get("HOME") or "/nonexistent")
        spaced = [re.escape(each) for each in checkouts if re.search(r"""[\s=,;"']""", each)]
        self._paths = re.compile(f"{_BEFORE_PATH}((?:{'|'.join([*spaced, '/'])}){_REST_OF_PATH})")
        self._entries = ours.get("PATH", os.defpath).split(":")
        self._active = ours.get("VIRTUAL_ENV", "")
        prefixes = [self._active, ours.get("CONDA_PREFIX", ""), *map(prefix_of, self._entries)]
        prefixes += [prefix for entry in self._entries for prefix in pythons.behind_shims(entry)]
        # Those that are in a checkout or have one installed, with the slot's folders for that.
        self._tied: dict[str, list[str]] = {}
        for prefix in filter(os.path.isabs, dict.fromkeys(prefixes)):
            if self._counterpart(prefix):
                self._tied[prefix] = []
            elif sources := self.sources(prefix):
                self._tied[prefix] = list(sources.values())
        self._deactivated = [os.path.realpath(p) for p in self._tied if pythons.is_virtualenv(p)]

    def variables(self, configured: Mapping[str, str], for_setup: bool = False) -> dict[str, str]:
        """Return the whole environment, with the pool's `env`."""
        moved = {name: self._moved_value(name, value) for name, value in self._ours.items()}
        env = {name: value for name, value in moved.items() if value is not None}
        for names in (_OF_VIRTUALENV, _OF_CONDA):
            if for_setup or self._ours.get(names[0]) in self._tied:
                env = {name: value for name, value in env.items() if name not in names}
        target = env.get(_UV_TARGET, "")
        if os.path.isabs(target) and not is_within(target, self.tree):  # All slots would share it.
            del env[_UV_TARGET]
        if not (own := self.own_virtualenv()):
            # The system's Python, conda's or a shim's stays, but this comes before its packages.
            gone = set(map(prefix_of, self.displaced(for_setup=False)))
            lasting = (prefix for prefix in self._tied if prefix.rstrip("/") not in gone)
            if sources := [folder for prefix in lasting for folder in self._tied[prefix]]:
                env["PYTHONPATH"] = ":".join(filter(None, [env.get("PYTHONPATH"), *sources]))
        elif not for_setup:
            env["VIRTUAL_ENV"] = own
        env |= {"PATH": self._path(for_setup), "PWD": self.tree}
        return env | dict(expand_path(configured, env["PATH"]))

    def own_virtualenv(self) -> str | None:
        named = (self._ours.get(_UV_TARGET, ""), self._active)
        places = (self._counterpart(os.path.join(self.tree, each)) for each in named if each)
        found = (f"{self.tree}/.venv", *filter(None, places), f"{self.tree}/venv")
        return next(filter(pythons.is_virtualenv, found), None)

    def displaced(self, for_setup: bool) -> list[str]:
        """Return the folders of our PATH that the slot's does not have."""
        return [entry for entry in self._entries if self._is_displaced(entry, for_setup)]

    def is_tied(self, prefix: str) -> bool:
        """Return whether a Python installation is in a checkout, or has one installed."""
        return prefix in self._tied

    def sources(self, prefix: str = sys.prefix) -> dict[str, str]:
        """Map each folder of a checkout that is installed in `prefix` to the slot's."""
        outer = (each for each in pythons.source_folders(prefix) if not is_within(each, prefix))
        return {each: own for each in outer if (own := self._counterpart(each))}

    def _path(self, for_setup: bool) -> str:
        entries = [f"{self.own_virtualenv() or f'{self.tree}/.venv'}/bin"]
        entries.append(f"{self.tree}/node_modules/.bin")
        last = self.displaced(for_setup)[-1:]
        for entry in self._entries:
            if not self._is_displaced(entry, for_setup):
                entries.append(entry)
            elif own := self._counterpart(entry):
                entries.append(own)
            if entry in last:
                entries.append(self._folder.file(SETUP_PROGRAMS if for_setup else PROGRAMS))
        return ":".join(dict.fromkeys(entries))

    def _is_displaced(self, entry: str, for_setup: bool) -> bool:
        if not os.path.isabs(entry):
            return False
        # `setup` installs things, so it must not have even a virtualenv that is unrelated.
        is_active = for_setup and os.path.realpath(entry) == os.path.realpath(f"{self._active}/bin")
        is_foreign = self._counterpart(entry) or self._is_deactivated(entry)
        return bool(is_foreign or (is_active and self._active))

    def _is_deactivated(self, path: str) -> bool:
        # Only its folder is resolved, since a virtualenv's python is a link that leads out of it.
        folder, name = os.path.split(path.rstrip("/"))
        spellings = (os.path.realpath(path), os.path.join(os.path.realpath(folder), name))
        return any(is_within(each, prefix) for prefix in self._deactivated for each in spellings)

    def _moved_value(self, name: str, value: str) -> str | None:
        """Return a variable's value for the slot, or None if it is to have none."""
        if "/" not in value or name == "PATH" or name.startswith("STOVETOP_"):
            return value
        parts = [self._moved_text(name, part) for part in value.split(":")]
        kept = [part for part in parts if part is not None]
        return ":".join(kept) if kept == parts or (any(kept) and name.endswith("PATH")) else None

    def _moved_text(self, name: str, text: str) -> str | None:
        if re.match("/[^/]", text) and os.path.lexists(text):  # It may have spaces.
            return self._moved_path(name, text)
        pieces: list[str | None] = [*self._paths.split(text)]
        pieces[2::3] = [self._moved_path(name, path or "") for path in pieces[2::3]]
        return None if None in pieces else "".join(filter(None, pieces))

    def _moved_path(self, name: str, path: str) -> str | None:
        """Return the path for the slot, or None if there is none."""
        if not (own := self._counterpart(path)):
            return None if self._is_deactivated(path) else path
        # A missing file is named as a rule, since an error is safer than a program's default.
        environments = filter(pythons.is_environment, self._tied)
        is_installed = name != _UV_TARGET and any(is_within(path, each) for each in environments)
        return own if os.path.exists(own) or not (is_installed or name in _MUST_EXIST) else None

    def _counterpart(self, path: str) -> str | None:
        """Return the slot's path for one that leads into a checkout, through links or not."""
        names = os.path.normpath(path).split("/")
        for count in range(2, len(names) + 1):
            top = real = os.path.realpath("/".join(names[:count]))
            while top not in self._checkouts and top != "/":
                top = os.path.dirname(top)
            if top in self._checkouts:
                found = os.path.join(real, *names[count:])
                if self._is_personal(found, top):
                    return None
                return self.tree + found.removeprefix(top) + "/" * path.endswith("/")
        return None

    def _is_personal(self, path: str, checkout: str) -> bool:
        """Return whether a path in a checkout is rather the home folder's, as dotfiles are."""
        if not (is_within(self._home, checkout) and is_within(path, self._home)):
            return False
        name = os.path.relpath(path, self._home).partition("/")[0]
        return self._home != checkout or (name.startswith(".") and name != ".venv")


def prefix_of(entry: str) -> str:
    """Return the installation that a folder on PATH is the `bin` of, or else nothing."""
    prefix, name = os.path.split(entry.rstrip("/"))
    return prefix if name == "bin" else ""
