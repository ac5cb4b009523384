"""Running git, so that no setting or variable of the user's changes what a command means."""

import asyncio
import contextlib
import functools
import os
import shutil
import signal
import subprocess
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...config.environment import expand_path
from ...errors import BuildError, ConfigError

# Each would lead git to another repository. A hook that calls stovetop has some of them set.
_LOCAL = frozenset(
    f"GIT_{name}"
    for name in (
        *("DIR", "WORK_TREE", "IMPLICIT_WORK_TREE", "COMMON_DIR", "INDEX_FILE", "PREFIX"),
        *("OBJECT_DIRECTORY", "ALTERNATE_OBJECT_DIRECTORIES", "QUARANTINE_PATH", "NAMESPACE"),
        *("CONFIG", "GRAFT_FILE", "SHALLOW_FILE", "REFLOG_ACTION", "REFERENCE_BACKEND"),
    )
)
_SETTINGS = (
    *("-c", "core.fsmonitor=false"),
    *("-c", "core.ignoreStat=false"),
    # Only HEAD's reflog shows the commits that it has left. Once it exists, git adds to it even
    # where it is set to keep none.
    *("-c", "core.logAllRefUpdates=true"),
    *("-c", "submodule.recurse=false"),
    *("-c", "gc.auto=0"),
    *("-c", "maintenance.auto=false"),
    *("-c", "log.showSignature=false"),
)
_NO_HOOKS = ("-c", "core.hooksPath=/dev/null")
_VARIABLES = {"GIT_TERMINAL_PROMPT": "0", "LC_ALL": "C"}
_GRACE = 2.0  # for git to remove its lock files


class GitError(BuildError):
    def __init__(self, message: str, said: str = "", last_lines: str = "") -> None:
        super().__init__(message)
        self.last_lines = last_lines
        self.said = said


def environment(configured: Mapping[str, str] | None = None) -> dict[str, str]:
    """Return our variables, less those that no process of a slot may have, and with a pool's."""
    ours = {k: v for k, v in os.environ.items() if k not in _LOCAL and k != "STOVETOP_TOKEN"}
    return ours | dict(expand_path(configured or {}, ours.get("PATH", os.defpath)))


class Git(NamedTuple):
    """One working tree or repository. It never looks above `folder` for another."""

    folder: str
    env: Mapping[str, str]
    git_dir: str | None = None
    hooks: bool = False  # whether the user's are run

    def but(self, **variables: str) -> "Git":
        return self._replace(env={**self.env, **variables})

    def within(self, path: str) -> "Git":
        return Git(os.path.join(self.folder, path), self.env)

    async def __call__(self, *args: str, stdin: Iterable[str] | bytes | None = None) -> str:
        """Run git, and return its stdout. If `stdin` is strings, each is ended with a NUL."""
        if stdin is not None and not isinstance(stdin, bytes):
            stdin = b"".join(os.fsencode(item) + b"\0" for item in stdin)
        starting = asyncio.create_task(
            asyncio.create_subprocess_exec(
                *self._command(args),
                stdin=subprocess.DEVNULL if stdin is None else subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=self._variables(),
                start_new_session=True,  # Ctrl-C is ours to handle, and nothing may prompt.
            )
        )
        try:
            # If its start were cancelled, asyncio would SIGKILL it, and its locks would stay.
            process = await asyncio.shield(starting)
            out, err = await process.communicate(stdin)
        except OSError as error:
            raise GitError(f"git cannot be started: {error.strerror}") from None
        except asyncio.CancelledError:
            with contextlib.suppress(OSError):
                await _stop(await starting)
            raise
        return _answer(args, process.returncode, out, err)

    async def paths(self, *args: str, stdin: Iterable[str] | None = None) -> list[str]:
        """Run a command that is given -z, and return the paths that it prints."""
        return (await self(*args, stdin=stdin)).split("\0")[:-1]

    async def maybe(self, *args: str) -> str:
        """Run a command whose failure means that there is nothing to print."""
        try:
            return await self(*args)
        except GitError:
            return ""

    def now(self, *args: str) -> str:
        """Run git without an event loop. This blocks."""
        try:
            done = subprocess.run(
                self._command(args), input=b"", capture_output=True, env=self._variables()
            )
        except FileNotFoundError:
            raise ConfigError("worktrees need git, and it is not on PATH; install it") from None
        return _answer(args, done.returncode, done.stdout, done.stderr)

    def _command(self, args: Iterable[str]) -> list[str]:
        where = [f"--git-dir={self.git_dir}", "--work-tree=."] if self.git_dir else []
        settings = _SETTINGS if self.hooks else (*_NO_HOOKS, *_SETTINGS)
        return [_program(self.env.get("PATH")), "-C", self.folder, *where, *settings, *args]

    def _variables(self) -> dict[str, str]:
        return {**self.env, **_VARIABLES, "GIT_CEILING_DIRECTORIES": os.path.dirname(self.folder)}


@functools.lru_cache
def _program(path: str | None) -> str:
    """Return git's full path, or each start would try every folder before git's."""
    return os.path.abspath(found) if (found := shutil.which("git", path=path)) else "git"


def _answer(args: tuple[str, ...], code: int | None, out: bytes, err: bytes) -> str:
    if not code:
        return os.fsdecode(out).removesuffix("\n")
    lines = err.decode("utf-8", "replace").splitlines()
    faults = [line.partition(": ")[2] for line in lines if line.startswith(("fatal: ", "error: "))]
    said = "; ".join((faults or lines[-1:] or [f"it exited with code {code}"])[:3])
    command = next(word for word in args if word[0] != "-" and "=" not in word)
    last = "\n".join(line.rstrip() for line in lines if not line.startswith("hint:"))[-1000:]
    raise GitError(f"git {command} failed: {said}", said, last)


async def _stop(process: asyncio.subprocess.Process) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, number)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(process.communicate(), _GRACE)
            return
