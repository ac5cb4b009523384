"""What a Python installation or a virtualenv holds, read from its files. Nothing of it is run."""

import contextlib
import glob
import json
import os
import re
import shutil
import urllib.parse
from collections.abc import Iterator


def is_virtualenv(prefix: str) -> bool:
    return os.path.isfile(os.path.join(prefix, "pyvenv.cfg"))


def is_environment(prefix: str) -> bool:
    """Return whether `prefix` is a virtualenv or one of conda's environments."""
    return is_virtualenv(prefix) or os.path.isdir(os.path.join(prefix, "conda-meta"))


def base_interpreter(prefix: str) -> str | None:
    """Return the interpreter that a virtualenv was made from."""
    if not is_virtualenv(prefix):
        return None
    if os.path.islink(link := os.path.join(prefix, "bin", "python")):
        return os.path.realpath(link)
    home = re.search(r"^home *= *(.*)", _read(os.path.join(prefix, "pyvenv.cfg")), re.MULTILINE)
    return home and shutil.which("python3", path=home[1].strip())


def behind_shims(entry: str) -> list[str]:
    """Return the installations that a folder of pyenv's, asdf's or mise's shims may run."""
    root, name = os.path.split(glob.escape(entry.rstrip("/")))
    places = ("versions/*", "installs/python/*") if name == "shims" else ()
    return [prefix for place in places for prefix in glob.glob(f"{root}/{place}")]


def has_module(prefix: str, module: str) -> bool:
    name = glob.escape(module.partition(".")[0])
    return bool(_installed(prefix, name) or _installed(prefix, f"{name}.py"))


def source_folders(prefix: str) -> Iterator[str]:
    """Yield the folders from which packages were installed, as they would stand in `sys.path`."""
    named = []
    for path in _installed(prefix, "*.pth"):
        lines = (line.rstrip() for line in _read(path).splitlines())
        paths = (line for line in lines if line and not line.startswith(("#", "import ")))
        named += [os.path.normpath(os.path.join(os.path.dirname(path), each)) for each in paths]
    yield from named
    # An editable install may use an import hook instead. PEP 610 has it record the project.
    for path in _installed(prefix, "*.dist-info/direct_url.json"):
        with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
            origin = json.loads(_read(path))
            project = urllib.parse.unquote(urllib.parse.urlsplit(origin["url"]).path)
            if "dir_info" in origin and not any(each.startswith(project) for each in named):
                yield src if os.path.isdir(src := os.path.join(project, "src")) else project


def _installed(prefix: str, pattern: str) -> list[str]:
    return glob.glob(f"{glob.escape(prefix)}/lib/python*/*-packages/{pattern}")


def _read(path: str) -> str:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return os.fsdecode(file.read())
    return ""
