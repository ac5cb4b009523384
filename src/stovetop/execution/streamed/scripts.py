"""The text that is sent to a slot: our programs, and a holder's words and bytes, quoted."""

import functools
import json
import re
from collections.abc import AsyncIterator, Mapping
from importlib import resources

from ... import guest
from ...config.environment import expand_path
from ...guest.frames import encode
from ..calls import CommandCall, StreamCall
from . import ROOT, SlotSpec

INLINE = 256 << 10  # the most bytes of a file or of stdin in one request
PIPE_ROOM = 60 << 10  # More stdin than this could block its writer after the command has ended.
_STATEMENT = 16 << 10  # Some shells take quadratic time over one word.
_IN_FORMAT = {b"\\": b"\\\\", b"%": b"%%", b"'": b"\\047", b"\0": b"\\000"}
# Names that a shell keeps for itself. `env` can set any, at the cost of one more program.
_SPECIAL = re.compile(
    r"_|_st_.*|BASH.*|E?UID|FUNC.*|GROUPS|IFS|LINENO|OPT(IND|ARG)|PPID|PS\d|S?RANDOM|SECONDS"
    r"|SHELLOPTS|SHLVL|EPOCH.*|HIST.*"
)
# Each after those that it imports. The last has the `main`.
_INTERPRETER = """
    frames process_limit stdin recursion source import_hook start_method
    notebook.charts notebook.cells notebook.displays notebook.screen notebook.event_loop
    notebook.shell notebook.timing notebook.autoreload notebook.magics notebook.kernel
    interpreter threads warming streamed.handover streamed.python
"""
_SUPERVISOR = """
    frames process_limit stdin commands supervisor.entries supervisor.processes supervisor.watches
    supervisor.loop
"""
_PYTHON = """\
import json, sys
if sys.version_info < (3, 8): sys.exit("Python 3.8 or later is needed")
del sys.path[:sys.path[0] == ""]
plan, sources = json.loads(sys.stdin.buffer.readline())
for name, source in sources:
    module = sys.modules[name] = type(sys)(name)
    module.__package__, module.__path__ = name.rpartition(".")[0], []
    module.__file__ = "<stovetop>/" + name
    exec(compile(source, module.__file__, "exec"), vars(module))
module.main(plan)"""


def quote(word: str) -> bytes:
    return b"'%s'" % encode(word).replace(b"'", b"'\\''")


def path_word(path: str) -> bytes:
    """Quote a path, with a prefix so that it is neither an option nor looked for in CDPATH."""
    return quote(path if path.startswith("/") else f"./{path}")


def printing(data: bytes) -> bytes:
    """Return statements that print `data` with built-ins alone, and fail if any write does."""
    statements = [b":"]
    for start in range(0, len(data), _STATEMENT):
        text = data[start : start + _STATEMENT]
        for byte, escape in _IN_FORMAT.items():
            text = text.replace(byte, escape)
        statements.append(b"printf '%%s%s'" % text)  # The %s is empty, and hides a leading -.
    return b" && ".join(statements)


def command(call: CommandCall, env: Mapping[str, str]) -> bytes:
    """Return the body of a job that runs a command."""
    plain: list[bytes] = []
    others: list[bytes] = []
    for name, value in env.items():
        is_plain = name.isascii() and name.isidentifier() and not _SPECIAL.fullmatch(name)
        (plain if is_plain else others).append(quote(f"{name}={value}"))
    argv = [quote(word) for word in call.argv]
    steps = [b"_st_enter " + (path_word(call.cwd) if call.cwd else b"")]
    steps += [b" ".join([b"export", *plain])] if plain else []
    steps += [b"_st_check " + argv[0]]
    # A session of its own lets all of it be stopped, and keeps its `kill 0` from the shell.
    setting = [b'"$_st_env" --', *others] if others else []
    steps += [b" ".join([b"exec", *setting, b'${_st_setsid:+"$_st_setsid"}', *argv])]
    return b"; ".join(steps)


def control_argv() -> list[str]:
    """Start the control shell with PATH alone: LD_LIBRARY_PATH could name a writable folder."""
    return _sealed(f'set -- "$1" env -i "PATH=$PATH"\n{source("seal.sh")}')


def init_argv() -> list[str]:
    """Start a pod's pid 1, to which nobody is connected.

    This text is part of a pod's template hash, so any change to it replaces every idle pod.
    """
    script = f"_st_root={ROOT}\n{source('init.sh')}"
    return _sealed(f"exec <<'END'\n{script}END\n{control_argv()[2]}")


def shell_argv(sealed: bool) -> list[str]:
    return _sealed(source("seal.sh")) if sealed else ["/bin/sh", "-s"]


def python_argv(python: str) -> list[str]:
    return [python, "-c", _PYTHON]


def control(marker: str, spec: SlotSpec) -> bytes:
    own = b"".join(
        b'on_%s() { "$@" %s; }\n' % (name, b" ".join(map(quote, folders)))
        for name, folders in ((b"scratch", spec.scratch), (b"own", spec.own_folders))
    )
    # Each reference to the image's PATH ends the quotes, so that the shell expands it.
    quoted = quote(spec.env.get("PATH", "$PATH")).decode("utf-8", "surrogateescape")
    path = expand_path({"PATH": quoted}, "'\"$PATH\"'")["PATH"]
    return _script(marker, own + b"search_path=%s\n" % encode(path), "control.sh")


def shell(marker: str, spec: SlotSpec) -> bytes:
    return _script(marker, b"_st_workspace=%s\n" % quote(spec.workspace), "files.sh", "shell.sh")


def python(marker: str, spec: SlotSpec, context: str) -> bytes:
    told = {
        "marker": marker,
        "root": ROOT,
        "workspace": spec.workspace,
        "is_shared": spec.is_shared,
        "preload": spec.preload,
        "warmup": spec.warmup,
        "scratch": spec.scratch,
        "context": context,
    }
    return _program(told, _INTERPRETER.split())


def supervisor(call: StreamCall, python: str) -> CommandCall:
    """Turn the stream into a command that starts the supervisor on the slot's `python`."""

    async def stdin() -> AsyncIterator[bytes]:
        assert isinstance(call.stdin, AsyncIterator)
        yield _program({}, _SUPERVISOR.split())
        async for request in call.stdin:
            yield request

    return CommandCall(python_argv(python), stdin=stdin())


def source(name: str) -> str:
    return _read(f"streamed/{name}")


def _program(settings: Mapping[str, object], modules: list[str]) -> bytes:
    packages = {f"_stovetop.{name}".rpartition(".")[0] for name in modules}
    sources = [(package, "") for package in sorted(packages)]
    sources += [(f"_stovetop.{name}", _read(name.replace(".", "/") + ".py")) for name in modules]
    return json.dumps([settings, sources]).encode() + b"\n"


def _sealed(script: str) -> list[str]:
    return ["/bin/sh", "-c", script, "sh", ROOT]


def _script(marker: str, own: bytes, *names: str) -> bytes:
    start = b"_st_marker=%s\n" % quote(marker)
    return start + own + "".join(map(source, ("common.sh", *names))).encode()


@functools.cache
def _read(path: str) -> str:
    return resources.files(guest).joinpath(path).read_text()
