"""The worktree template."""

import fnmatch
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import msgspec

from ..errors import ConfigError
from .settings import PathText, Settings, Template, absolute, check_env, check_word, within

LOCK_FILES = (
    *("*.lock", "*.lockb", "*.lockfile", "*-lock.json", "*-lock.yaml", "*-lock.yml", "*.lock.json"),
    *("npm-shrinkwrap.json", "pylock*.toml", "go.sum", "Package.resolved"),
    # Manifests, since a project may have no lock file, and a lock file leaves out entry points.
    *("*requirements*.txt", "*requirements*.in", "requirements/*.txt", "constraints*.txt"),
    *("pyproject.toml", "setup.py", "setup.cfg", "Pipfile", "environment.y*ml", "pixi.toml"),
    *("package.json", "pnpm-workspace.yaml", "deno.json*", "Cargo.toml", "go.mod", "go.work"),
    *("Gemfile", "*.gemspec", "composer.json", "mix.exs", "pubspec.yaml", "Package.swift"),
    *("pom.xml", "*.gradle", "*.gradle.kts", "libs.versions.toml", "build.sbt", "deps.edn"),
    *("*.csproj", "*.fsproj", "Directory.Packages.props", "*.cabal", "stack.yaml", "Podfile"),
    *("vcpkg.json", "conanfile.*", "Project.toml"),
    # The versions of tools.
    *(".python-version", ".nvmrc", ".node-version", ".ruby-version", ".tool-versions", "mise.toml"),
)


class McpServer(Settings, frozen=True, kw_only=True):
    """An entry of `mcpServers`, as agents' own settings have them."""

    command: str = ""
    args: Sequence[str] = ()
    env: Mapping[str, str] = {}
    type: str = "stdio"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.command or self.type != "stdio":
            raise ConfigError('only a stdio server can be started; give its command = "PROGRAM"')
        for word in (self.command, *self.args):
            check_word(word, "its command")
        check_env(self.env)


class Worktree(Template, frozen=True, kw_only=True):
    """A git worktree, with its dependencies installed. docs/worktrees.md explains each setting."""

    backend: ClassVar[str] = "worktree"
    isolates: ClassVar[bool] = False
    can_pause: ClassVar[bool] = False
    # People and agents stay for days, and to install dependencies can take minutes.
    pool_defaults: ClassVar[Mapping[str, Any]] = {
        "wait": "30m",  # A slot that is on its way is sooner than one that has yet to start.
        "ttl": "never",
        "lease_expiry": "never",
        "build_timeout": "30m",
        "claim_timeout": "30m",
        "reset_timeout": "30m",
    }

    repo: PathText = "."
    setup: str = ""
    base: str | None = None
    copy: Sequence[PathText] = ()
    lock_files: Sequence[str] = LOCK_FILES
    mcp_servers: Mapping[str, Mapping[str, Any]] = {}
    env: Mapping[str, str] = {}
    submodules: bool = True
    lfs: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_env(self.env)
        check_word(self.setup, "setup:")
        if self.base is not None:
            check_word(self.base, "base:")
            if not self.base or self.base.startswith("-"):
                raise ConfigError(f'base: {self.base!r} names no commit; write as in "main"')
        for pattern in self.patterns():
            check_word(pattern, "copy: a path")
            parts = os.path.normpath(pattern).split(os.sep)
            if parts[0] in ("", ".", "..") or ".git" in parts:
                raise ConfigError(
                    f"copy: {pattern!r} must be a file, a folder or a pattern inside the "
                    'repository, as in ".env"; `setup` can bring anything else'
                )
        self.servers()
        # The program may change folder before the pool starts.
        msgspec.structs.force_setattr(self, "repo", absolute(os.fspath(self.repo), ".", "repo"))

    def patterns(self) -> list[str]:
        return [os.fspath(pattern) for pattern in self.copy]

    def needs_setup(self, changed: Sequence[str]) -> bool:
        """Return whether `setup` has to run again, now that these paths have changed."""
        if not self.setup:
            return False
        paths = [f"/{path}" for path in changed]
        if any(fnmatch.filter(paths, f"*/{pattern}") for pattern in self.lock_files):
            return True
        named = map(os.path.normpath, re.findall(r"""[^\s;&|<>()"'=]+""", self.setup))
        return tuple(self.lock_files) == LOCK_FILES and not set(named).isdisjoint(changed)

    def servers(self) -> dict[str, McpServer]:
        servers = {}
        for name, keys in self.mcp_servers.items():
            with within(f"mcp_servers: {name!r}"):
                if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", name):
                    raise ConfigError("name it with letters, digits, dots, - and _")
                servers[name] = McpServer.from_keys(keys)
        return servers

    @classmethod
    def locate(cls, keys: dict[str, Any], folder: str) -> dict[str, Any]:
        repo = keys.get("repo", ".")
        return keys | {"repo": absolute(repo, folder, "repo")} if isinstance(repo, str) else keys
