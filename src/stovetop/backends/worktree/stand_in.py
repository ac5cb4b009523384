"""The git folder that `setup` sees, so that it cannot change the user's hooks or configuration.

All worktrees of a repository share those, and installers write the worktree's own paths into them.
So while `setup` runs, the worktree's `.git` file leads to a stand-in in the slot's folder. That
has copies of `config`, `hooks` and `info`, and links to the rest, as git's `git-new-workdir` makes
them. The repository itself is not changed, so a `setup` that is killed leaves nothing to undo.

Scripts find the main checkout as the folder above git's, so the stand-in's parent mirrors it.
Afterwards that parent becomes a link to the real one, and paths that `setup` recorded stay good.
Git that is run in the mirror finds no repository there, since its HEAD is a link. It goes on to
the folder above, which has one that reads the real checkout and cannot change its index.
"""

import contextlib
import filecmp
import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from ...errors import BuildError
from ...store.worktrees import SlotFolder
from . import pythons, repository
from .made import Mark, mark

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
        self._parent = Path(folder.file("stand-in"), self._real.parent.name or "root")
        self._original = Path(f"{self._parent}.real")  # a link to the real parent
        self._view = self._parent.with_name(".git")
        self.common = self._parent / self._real.name
        self._admin = self.common / "worktrees" / folder.name
        self._real_admin = self._real / "worktrees" / folder.name
        self._git_file = self._shallow = b""
        self._mirrored: dict[str, tuple[Mark, Mark]] = {}  # as each original was, and its mirror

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
        self._shallow = _read(self._real / "shallow")
        if self._real.name == ".git" and (self._real / "index").exists():
            self._make_view()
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
        self._write_back()
        self._finish_copies()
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
                (entry / "gitdir").write_bytes(os.fsencode(f"{tree}/.git\n"))  # if it is relative
                shutil.move(entry, admin)
                with contextlib.suppress(FileNotFoundError):
                    _point(Path(tree), admin)
        is_whole = not os.path.lexists(self.common / "shallow")  # as after `git fetch --unshallow`
        if is_whole and _read(self._real / "shallow") == self._shallow:
            (self._real / "shallow").unlink(missing_ok=True)
        for entry in _added_to(self.common, but=_NOT_KEPT):
            if entry.name in _ALWAYS_LINKED or not os.path.lexists(self._real / entry.name):
                shutil.move(entry, self._real / entry.name)
        (self._tree / ".git").write_bytes(self._git_file)
        shutil.rmtree(self._view, ignore_errors=True)
        shutil.rmtree(self._parent)
        self._parent.symlink_to(self._real.parent)

    def is_entered(self) -> bool:
        return not self._parent.is_symlink() and self.common.is_dir()

    def may_explain(self, log: str) -> bool:
        """Return whether a `setup` that printed this may have failed because of the stand-in."""
        signs = (str(self._parent.parent), "not a git repository", "symlink", "non-directory")
        return any(sign in log for sign in signs) or any(self._copied_links(self._tree))

    def _mirror_checkout(self) -> None:
        self._original.unlink(missing_ok=True)
        self._original.symlink_to(self._real.parent)
        for entry in self._real.parent.iterdir():
            original = mark(str(entry))
            with contextlib.suppress(OSError):
                if entry.is_file() and entry.stat().st_size <= _MAX_COPIED:
                    shutil.copy2(entry, self._parent)
                elif entry != self._real:
                    (self._parent / entry.name).symlink_to(self._link_text(entry.name))
            self._mirrored[entry.name] = original, mark(str(self._parent / entry.name))

    def _make_view(self) -> None:
        """Make the git folder above the mirror. Its locks make git refuse to change the copies."""
        self._view.mkdir()
        for name in ("HEAD", "index", "config"):
            shutil.copy2(self._real / name, self._view)
            (self._view / f"{name}.lock").touch()
        with open(self._view / "config", "a") as config:
            config.write("\n[core]\nworktree = checkout\n")
        (self._view / "checkout").symlink_to(self._real.parent)
        _link_the_rest(self.common, self._view)

    def _write_back(self) -> None:
        """Put in the real checkout what `setup` wrote at the top of its mirror."""
        for entry in self._parent.iterdir():
            original, mirror = self._mirrored.get(entry.name, (None, None))
            if entry == self.common or mark(str(entry)) == mirror:
                continue
            target = self._real.parent / entry.name
            if pythons.is_virtualenv(str(entry)):  # Its scripts have the mirror's path.
                raise BuildError(f"`setup` made the virtualenv {entry}. {ADVICE}")
            if not original and not os.path.lexists(target):
                shutil.move(entry, target)
            elif entry.is_file() and target.is_file() and not filecmp.cmp(entry, target, False):
                if mark(str(target)) != original:
                    raise BuildError(
                        f"`setup` wrote to {target}, which changed meanwhile. {ADVICE}"
                    )
                whole = shutil.copy2(entry, f"{target.resolve()}.{self._name}")
                os.replace(whole, target.resolve())

    def _finish_copies(self) -> None:
        """Where `cp -a` took one of the mirror's links, put the files that it stands for."""
        for link in list(self._copied_links(self._tree)):
            source = self._real.parent / link.readlink().name
            if self._tree.is_relative_to(source):
                raise BuildError(f"`setup` copied {source}, which has the slot in it. {ADVICE}")
            link.unlink()
            copied = subprocess.run(["cp", "-a", source, link], capture_output=True)
            if copied.returncode:
                raise BuildError(f"{os.fsdecode(copied.stderr)}{ADVICE}")

    def _copied_links(self, folder: str | Path) -> Iterator[Path]:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(folder)):
                if entry.is_dir(follow_symlinks=False):
                    yield from self._copied_links(entry.path)
                elif entry.is_symlink() and not os.path.exists(entry):
                    text = Path(os.readlink(entry))
                    if text.name in self._mirrored and text == self._link_text(text.name):
                        yield Path(entry)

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


def _read(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""


def _point(tree: Path, admin: Path) -> None:
    (tree / ".git").write_bytes(b"gitdir: " + bytes(admin) + b"\n")
