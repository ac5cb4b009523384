"""As root, run a command as an ordinary user: python ordinary_user.py CMD...

The interpreter and the checkout may lie in a folder that only root can enter. In a mount namespace
of its own, the command sees such a folder as open, with nothing in it but them.
"""

import os
import stat
import sys
from pathlib import Path

from stovetop.guest.jail import linux

USER = 65531


def main():
    needed = sorted({Path(sys.prefix), Path(sys.base_prefix), Path(__file__).resolve().parents[2]})
    linux.unshare(linux.NEWNS)
    linux.mount("none", "/", flags=linux.REC | linux.PRIVATE)
    trees = [linux.clone_tree(str(path), recursive=True) for path in needed]
    os.umask(0o022)
    for path, tree in zip(needed, trees, strict=True):
        for folder in reversed(path.parents):
            if folder.exists() and not folder.stat().st_mode & stat.S_IXOTH:
                linux.mount("tmpfs", str(folder), "tmpfs", options="mode=755")
        path.mkdir(parents=True, exist_ok=True)
        if not path.stat().st_mode & stat.S_IXOTH or not os.fstat(tree).st_mode & stat.S_IXOTH:
            _open_up(path, tree)
        else:
            linux.attach_tree(tree, str(path))
    os.chdir(os.getcwd())  # into the new view of it
    os.setgroups([])
    os.setresgid(USER, USER, USER)
    os.setresuid(USER, USER, USER)
    os.execvp(sys.argv[1], sys.argv[1:])


def _open_up(path, tree):
    """A folder that is itself closed is replaced by an open one with the same entries."""
    linux.attach_tree(tree, str(path))
    entries = [
        (entry, entry.is_dir(), linux.clone_tree(str(entry), True)) for entry in path.iterdir()
    ]
    linux.mount("tmpfs", str(path), "tmpfs", options="mode=755")
    for entry, is_folder, entry_tree in entries:
        entry.mkdir() if is_folder else entry.touch()
        linux.attach_tree(entry_tree, str(entry))


if __name__ == "__main__":
    main()
