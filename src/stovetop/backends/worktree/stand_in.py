"""The git folder that `setup` sees, so that it cannot change the user's hooks or configuration.

All worktrees of a repository share those, and installers write the worktree's own paths into them.
So while `setup` runs, the worktree's `.git` file leads to a stand-in in the slot's folder. That
has copies of `config`, `hooks` and `info`, and links to the rest, as git's `git-new-workdir` makes
them. The repository itself is not changed, so a `setup` that is killed leaves nothing to undo.

Scripts find the main checkout as the folder above git's, so the stand-in's parent mirrors it.
Afterwards that parent becomes a link to the real one, and paths that `setup` recorded stay good.
"""

import contextlib
import filecmp
import os
import shutil
from pathlib import Path

from ...errors import BuildError
from ...store.worktrees import SlotFolder
from . import repository

OWN_SETTINGS = "setup"  # in git's folder for the worktree
_COPIED = ("config", "hooks", "info")
# Git writes these through their links, even if there is no such file yet.
_ALWAYS_LINKED = ("packed-refs", "shallow")
_NOT_KEPT = (*_COPIED, "worktrees", "config.worktree", "gc.pid", "gc.log")
_MAX_COPIED = 1 << 20  # bytes in a file of the checkout
ADVICE = "`setup` sees a stand-in for the main checkout; $STOVETOP_REPO has the real one's path."


class StandIn:
    """Its methods block."""

    def __init__(self, folder: SlotFolder, common: str) -> None:
        self._real = Path(common)
        self._name = folder.name
        self._tree = Path(folder.tree)
        self._parent = Path(folder.file("checkout"))
        self._original = Path(folder.file("original"))  # a link to the real parent
        self.common = self._parent / self._real.name
        self._admin = self.common / "worktrees" / folder.name
        self._real_admin = self._real / "worktrees" / folder.name
        self._git_file = b""

    def enter(self, hooks: Path) -> None:
        """Make it, with a copy of `hooks`, and have the worktree use it."""
        self._parent.unlink(missing_ok=True)
        self._admin.mkdir(parents=True)
        if (self._real.parent / ".git").exists():
            self._mirror_checkout()
        shutil.copyfile(self._real / "config", self.common / "config")
        _copy_content(hooks, self.common / "hooks")
        _copy_content(self._real / "info", self.common / "info")
        _link_the_rest(self._real, self.common, *_ALWAYS_LINKED)
        _link_the_rest(self._real / "worktrees", self._admin.parent)
        if (self._tree / ".gitmodules").exists():  # A submodule's git folder cannot be moved.
            (self._real_admin / "modules").mkdir(exist_ok=True)
        shutil.copyfile(self._real_admin / "HEAD", self._admin / "HEAD")  # Git refuses a link.
        (self._admin / "commondir").write_text("../..\n")
        (self._admin / "gitdir").write_bytes(bytes(self._tree / ".git") + b"\n")
        _link_the_rest(self._real_admin, self._admin)
        (self._admin / OWN_SETTINGS).unlink(missing_ok=True)  # Each run starts as the first did.
        self._git_file = (self._tree / ".git").read_bytes()
        _point(self._tree, self._admin)

    def leave(self) -> None:
        """Give the repository what git added to the stand-in, and return the worktree to it."""
        for entry in self._tree.iterdir():
            if entry.is_symlink() and entry.readlink() == self._link_text(entry.name):
                raise BuildError(f"`setup` copied a link to {entry.name}, not its files. {ADVICE}")
        for entry in _added_to(self._admin, but=("commondir", "gitdir")):
            target = self._real_admin / entry.name
            if not (target.is_file() and filecmp.cmp(entry, target, shallow=False)):
                shutil.move(entry, target)
        with contextlib.suppress(OSError):  # Even an empty one makes `git worktree move` refuse.
            (self._real_admin / "modules").rmdir()
        for entry in _added_to(self._admin.parent, but=(self._name,)):
            # The `setup` of another slot may have chosen the same name for its worktree.
            if tree := repository.registered_at(str(entry)):
                admin = self._real_admin.with_name(f"{self._name}-{entry.name}")
                shutil.move(entry, admin)
                with contextlib.suppress(FileNotFoundError):
                    _point(Path(tree), admin)
        if not os.path.lexists(self.common / "shallow"):  # as after `git fetch --unshallow`
            (self._real / "shallow").unlink(missing_ok=True)
        for entry in _added_to(self.common, but=_NOT_KEPT):
            if entry.name in _ALWAYS_LINKED or not os.path.lexists(self._real / entry.name):
                shutil.move(entry, self._real / entry.name)
        (self._tree / ".git").write_bytes(self._git_file)
        shutil.rmtree(self._parent)
        self._parent.symlink_to(self._real.parent)

    def may_explain(self, log: str) -> bool:
        """Return whether a `setup` that printed this may have failed because of the stand-in."""
        return str(self._parent) in log or "not a git repository" in log

    def _mirror_checkout(self) -> None:
        self._original.unlink(missing_ok=True)
        self._original.symlink_to(self._real.parent)
        for entry in self._real.parent.iterdir():
            with contextlib.suppress(OSError):
                if entry.is_file() and entry.stat().st_size <= _MAX_COPIED:
                    shutil.copy2(entry, self._parent)
                elif entry != self._real:
                    (self._parent / entry.name).symlink_to(self._link_text(entry.name))

    def _link_text(self, name: str) -> Path:
        """It is relative, so that a copy of the link cannot lead `setup` to the user's files."""
        return Path("..", self._original.name, name)


def _copy_content(source: Path, target: Path) -> None:
    """Copy a folder with no links in it, since a write would follow one to the user's file."""
    target.mkdir()
    for entry in source.iterdir() if source.is_dir() else ():
        if entry.is_dir():
            _copy_content(entry, target / entry.name)
        elif entry.is_file():
            shutil.copy2(entry, target)


def _link_the_rest(source: Path, target: Path, *more: str) -> None:
    for name in {*os.listdir(source), *more} - set(os.listdir(target)):
        if not name.endswith(".lock"):
            (target / name).symlink_to(source / name)


def _added_to(folder: Path, but: tuple[str, ...]) -> list[Path]:
    entries = (entry for entry in folder.iterdir() if not entry.is_symlink())
    return [entry for entry in entries if entry.name not in but and entry.suffix != ".lock"]


def _point(tree: Path, admin: Path) -> None:
    (tree / ".git").write_bytes(b"gitdir: " + bytes(admin) + b"\n")
