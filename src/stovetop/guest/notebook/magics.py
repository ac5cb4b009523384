"""What each of a cell's magics does. docs/python.md lists them."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Callable
from types import FrameType, SimpleNamespace
from typing import Any, NamedTuple

from . import shell, timing
from .autoreload import Autoreload
from .displays import Displays
from .screen import Screen

_COMMANDS = ("%cat", "%conda", "%cp", "%ls", "%mkdir", "%mv", "%rm", "%rmdir", "%uv")
_MARKUP = {
    "%%html": "text/html",
    "%%javascript": "application/javascript",
    "%%latex": "text/latex",
    "%%markdown": "text/markdown",
    "%%svg": "image/svg+xml",
}
_TIMEIT_OPTION = re.compile(r"(?:(-[nr]) *(\d+)|(-[oq]))(?:\s+|$)")


class Use(NamedTuple):
    """One use of a magic."""

    name: str
    line: str  # what follows the name, as it was written
    body: str  # the rest of the cell, for a `%%name`
    caller: FrameType

    @property
    def variables(self) -> dict[str, Any]:
        """Those of the cell, or a copy that has a function's locals too."""
        own, local = self.caller.f_globals, self.caller.f_locals
        return own if local is own else {**own, **local}

    @property
    def text(self) -> str:
        return shell.expand(self.line, self.variables)

    @property
    def words(self) -> list[str]:
        import shlex

        return shlex.split(self.text)


class Magics:
    def __init__(self, screen: Screen, evaluate: Callable[[str, str, dict[str, Any]], object]):
        """`evaluate` runs a cell's source, under a file name and in a namespace."""
        self.autoreload = Autoreload()
        self._screen, self._evaluate = screen, evaluate
        self._last_folder = "."
        self._all: dict[str, Callable[[Use], object]] = {
            **dict.fromkeys(("!", *_COMMANDS), _command),
            **dict.fromkeys(("%%bash", "%%sh", "%%python", "%%python3", "%%script"), _script),
            **dict.fromkeys(("%time", "%%time"), self._time),
            **dict.fromkeys(("%timeit", "%%timeit"), _timeit),
            **dict.fromkeys(("%%writefile", "%%file"), _writefile),
            **dict.fromkeys(("%env", "%set_env"), _env),
            **dict.fromkeys(("%pinfo", "%pinfo2"), _pinfo),
            **dict.fromkeys(("%load_ext", "%reload_ext"), _accepting("autoreload$")),
            **dict.fromkeys(_MARKUP, self._markup),
            "%%capture": self._capture,
            "%autoreload": self._autoreload,
            "%cd": self._cd,
            "%config": _accepting(r"InlineBackend\b"),  # Figures are always PNGs,
            "%matplotlib": _accepting(""),  # and always inline.
            "%pip": _pip,
            "%pwd": lambda use: os.getcwd(),
            "%reset": _reset,
            "%run": _run,
            "%sx": _sx,
            "%who": _who,
        }

    def call(self, name: str, line: str, body: str | None) -> object:
        if name not in self._all:
            known = ", ".join(sorted(self._all.keys() - {"!"}, key=lambda each: each.strip("%")))
            raise NotImplementedError(f"there is no {name} here; a cell has !COMMAND, {known}")
        return self._all[name](Use(name, line, body or "", sys._getframe(1)))

    def _run_inner(self, use: Use, source: str) -> object:
        """Run the code that a magic was given, with the line numbers that it has in the cell."""
        padding = "\n" * (use.caller.f_lineno - (not use.name.startswith("%%")))
        filename = f"{use.caller.f_code.co_filename[:-1]}, {use.name}>"
        return self._evaluate(padding + source, filename, use.variables)

    def _time(self, use: Use) -> object:
        if use.line and use.body and not use.line.startswith("#"):
            raise _misuse(use, "takes its code on the lines below it")
        with timing.reported():
            return self._run_inner(use, use.body or use.line)

    def _capture(self, use: Use) -> None:
        options, names = _options(use, "--no-stdout", "--no-stderr", "--no-display")
        shown, hidden, out, err = self._screen.displays, Displays(), [""], [""]

        def show() -> None:
            print(out[0], end="")
            print(err[0], end="", file=sys.stderr)
            if self._screen.displays:
                self._screen.displays.extend(hidden)

        with contextlib.ExitStack() as stack:
            out = out if "--no-stdout" in options else stack.enter_context(shell.captured(1))
            err = err if "--no-stderr" in options else stack.enter_context(shell.captured(2))
            stack.callback(setattr, self._screen, "displays", shown)
            displays = self._screen.displays = shown if "--no-display" in options else hidden
            value = self._run_inner(use, use.body)
            if displays:
                if value is not None:
                    displays.show(value)
                displays.show_figures()
        for name in names:
            use.variables[name] = SimpleNamespace(stdout=out[0], stderr=err[0], show=show)

    def _markup(self, use: Use) -> None:
        if self._screen.displays:
            self._screen.displays.add({_MARKUP[use.name]: use.body, "text/plain": use.body})

    def _autoreload(self, use: Use) -> None:
        if use.line in ("", "now"):
            self.autoreload.reload_changed()
        elif use.line in ("0", "off", "2", "all", "3", "complete"):
            self.autoreload.is_on = use.line not in ("0", "off")
        else:
            raise _misuse(use, f"takes 0 or 2 here, not {use.line}")

    def _cd(self, use: Use) -> None:
        folder = " ".join(word for word in use.words if word != "-q") or "~"
        here = self._last_folder
        with contextlib.suppress(OSError):  # It may have been removed.
            here = os.getcwd()
        os.chdir(self._last_folder if folder == "-" else os.path.expanduser(folder))
        self._last_folder = here


def _command(use: Use) -> None:
    code = shell.run([shell.program(), "-c", "--", f"{use.name[1:]} {use.text}"])
    use.caller.f_builtins["_exit_code"] = code


def _sx(use: Use) -> shell.Lines:
    with shell.captured(1) as output:
        _command(use._replace(name="!", line=f"exec 2>&1; {use.line}"))
    return shell.Lines(output[0].splitlines())


def _pip(use: Use) -> None:
    shell.run([shell.program(), "-c", f'"$0" -m pip {use.text}', sys.executable])


def _script(use: Use) -> None:
    words = [word for word in use.words if word != "--no-raise-error"]
    if use.name in ("%%bash", "%%sh"):  # Not on stdin, of which its commands could read the rest.
        code = shell.run([shell.program(), *words, "-c", "--", use.body])
    elif use.name != "%%script":
        code = shell.run([sys.executable, *words], use.body)
    elif words:
        code = shell.run(words, use.body)
    else:
        raise _misuse(use, "needs a program, as in `%%script node`")
    if code and words == use.words:
        raise ChildProcessError(f"the {use.name} cell exited with code {code}")


def _timeit(use: Use) -> object:
    options, line = {}, use.line
    while option := _TIMEIT_OPTION.match(line):
        options[option[1] or option[3]], line = option[2], line[option.end() :]
    statement, setup = (use.body, line) if use.name.startswith("%%") else (line, "")
    return timing.repeat(statement, setup, use.variables, options)


def _writefile(use: Use) -> None:
    appends, names = _options(use, "-a", "--append")
    if len(names) != 1:
        raise _misuse(use, "needs one file name, in quotes if it has a space")
    path = os.path.expanduser(names[0])
    doing = "Appending to" if appends else "Overwriting"
    print(doing if os.path.exists(path) else "Writing", path)
    content = use.body if use.body.endswith("\n") else f"{use.body}\n"
    with open(path, "a" if appends else "w", encoding="utf-8", errors="surrogateescape") as file:
        file.write(content)


def _env(use: Use) -> object:
    if not use.line:
        return dict(os.environ)
    name, *value = re.split(r"\s*=\s*|\s+", use.text, maxsplit=1)
    if not value:
        return os.environ[name]
    os.environ[name] = value[0]
    print(f"env: {name}={value[0]}")
    return None


def _pinfo(use: Use) -> None:
    import inspect
    import pydoc

    value = eval(use.line, use.variables)
    if use.name == "%pinfo2":
        with contextlib.suppress(OSError, TypeError):
            print(inspect.getsource(value), end="")
            return
    described = value if callable(value) or inspect.ismodule(value) else type(value)
    print(pydoc.plain(pydoc.render_doc(described)), end="")


def _run(use: Use) -> None:
    import runpy

    words, variables = use.words, use.variables
    start = variables if words[:1] == ["-i"] else None
    words = words[start is not None :]
    is_module = words[:1] == ["-m"]
    words = words[is_module:]
    if not words or words[0].startswith("-") or words[0].endswith((".ipy", ".ipynb")):
        raise _misuse(use, "takes [-i] FILE.py or -m MODULE here, and then its arguments")
    if not is_module and not os.path.exists(words[0]) and os.path.exists(f"{words[0]}.py"):
        words[0] += ".py"
    argv, sys.argv = sys.argv, words
    sys.path.insert(0, folder := "" if is_module else os.path.dirname(os.path.abspath(words[0])))
    try:
        if is_module:
            made = runpy.run_module(words[0], start, "__main__", alter_sys=True)
        else:
            made = runpy.run_path(words[0], start, "__main__")
        variables.update({name: made[name] for name in made if not name.startswith("__")})
    except SystemExit as stop:
        if stop.code:
            raise
    finally:
        sys.argv = argv
        with contextlib.suppress(ValueError):
            sys.path.remove(folder)


def _reset(use: Use) -> None:
    if use.line not in ("-f", "-sf", "-fs"):
        raise _misuse(use, "cannot ask for confirmation here; write `%reset -f`")
    for name in [name for name in use.caller.f_globals if not name.startswith("__")]:
        del use.caller.f_globals[name]


def _who(use: Use) -> None:
    print(*sorted(name for name in use.caller.f_globals if not name.startswith("_")), sep="\t")


def _accepting(pattern: str) -> Callable[[Use], None]:
    """Make a magic that has nothing to do for the lines that match, and refuses others."""

    def accept(use: Use) -> None:
        if not re.match(pattern, use.line.partition("#")[0].strip()):
            raise NotImplementedError(f"there is no `{use.name} {use.line}` here, without IPython")

    return accept


def _options(use: Use, *known: str) -> tuple[list[str], list[str]]:
    """Split the line's words into options and the rest."""
    options = [word for word in use.words if word.startswith("-")]
    if unknown := [option for option in options if option not in known]:
        raise _misuse(use, f"has no option {unknown[0]} here, only {', '.join(known)}")
    return options, [word for word in use.words if word not in options]


def _misuse(use: Use, what: str) -> ValueError:
    return ValueError(f"{use.name} {what}")
