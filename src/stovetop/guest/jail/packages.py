"""A place for pip to install in, since the interpreter's own folders are read-only.

It is a virtualenv in the home folder that also sees the interpreter's packages. pip's variables
for another place would not do: they break `--target`, and any virtualenv that the holder makes.
"""

from __future__ import annotations

import glob
import os
import site
import sys
import sysconfig

from .spec import PACKAGES

_PIP = f'#!/bin/sh\nexec {PACKAGES}/bin/python -m pip "$@"\n'


def make_room() -> None:
    """Make it, and have this interpreter import from it too."""
    folder = sysconfig.get_path("purelib", "posix_prefix", {"base": PACKAGES})
    os.makedirs(folder)
    os.mkdir(f"{PACKAGES}/bin")
    os.symlink("lib", f"{PACKAGES}/lib64")
    real = os.path.realpath(sys.executable)
    for version in ("", "3", f"3.{sys.version_info[1]}"):
        os.symlink(real, f"{PACKAGES}/bin/python{version}")
        _write(f"{PACKAGES}/bin/pip{version}", _PIP, 0o755)
    home = getattr(sys, "_home", None) or os.path.dirname(real)
    _write(f"{PACKAGES}/pyvenv.cfg", f"home = {home}\ninclude-system-site-packages = false\n")

    theirs = [path for path in sys.path if path in site.getsitepackages()]
    lines = [f"import site; site.addsitedir({path!a})" for path in theirs]
    if not any(os.path.isdir(f"{path}/pip") for path in theirs):  # as in a virtualenv of uv's
        lines += glob.glob(f"{sysconfig.get_path('stdlib')}/ensurepip/_bundled/pip-*.whl")
        lines += glob.glob("/usr/share/python-wheels/pip-*.whl")
    _write(f"{folder}/interpreter.pth", "\n".join(lines) + "\n")
    sys.path.insert(sys.path.index(theirs[0]) if theirs else len(sys.path), folder)
    sys.executable = f"{PACKAGES}/bin/python"


def _write(path: str, text: str, mode: int = 0o644) -> None:
    with open(path, "w") as file:
        file.write(text)
    os.chmod(path, mode)
