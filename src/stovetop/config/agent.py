"""The agent template, and what a pool's settings mean when its slots are agents."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

import msgspec
from msgspec import Meta

from ..errors import ConfigError
from .settings import Count, Duration, PathText, PoolSettings, absolute, check_word
from .units import seconds
from .worktree import Worktree

_ANSWERS = ("ask", "allow", "deny")
_NOT_FOR_AGENTS = {
    "warm_size": "an agent cannot be paused",
    "max_size": "`size` is the most members that a pool of agents has",
}


class LazySettings(PoolSettings, frozen=True, kw_only=True):
    is_lazy: ClassVar[bool] = True


class Agent(Worktree, frozen=True, kw_only=True):
    """A coding agent, booted in a worktree of its own. docs/agents.md explains each setting."""

    backend: ClassVar[str] = "agent"
    pool_defaults: ClassVar[Mapping[str, Any]] = {
        **Worktree.pool_defaults,
        "reuse": "sticky",
        "idle_timeout": "30m",
    }

    command: str | Sequence[PathText] = ()
    permissions: Literal["ask", "allow", "deny"] = "ask"
    push: str | None = None
    floor: Annotated[float, Meta(ge=0, le=1)] = 0.5
    recycle_after: Count = 0
    stall_timeout: Duration = "15m"

    def __post_init__(self) -> None:
        if self.permissions not in _ANSWERS:
            raise ConfigError(
                f'permissions: write "ask", "allow" or "deny", not {self.permissions!r}'
            )
        super().__post_init__()
        program = self.command if isinstance(self.command, str) else "".join(self.argv()[:1])
        if not program.strip():
            raise ConfigError(
                'command: give one that speaks the Agent Client Protocol, as ["opencode", "acp"]'
            )
        for word in self.argv():
            check_word(word, "command:")
        if self.push is not None:
            check_word(self.push, "push:")
            if not self.push or self.push.startswith("-"):
                raise ConfigError(f'push: {self.push!r} names no remote; write as in "origin"')
        if seconds(self.stall_timeout) == 0:
            raise ConfigError('stall_timeout: must be more than 0; write "never" to turn it off')
        msgspec.structs.force_setattr(self, "command", _located(self.command, "."))

    def argv(self) -> list[str]:
        if isinstance(self.command, str):
            return ["/bin/sh", "-c", "--", self.command]
        return [os.fspath(word) for word in self.command]

    def built_from(self) -> object:
        """Leave out the dispatcher's keys, whose change must not cost members their context."""
        return msgspec.structs.replace(self, push=None, floor=0, recycle_after=0)

    @classmethod
    def locate(cls, keys: dict[str, Any], folder: str) -> dict[str, Any]:
        return super().locate(keys, folder) | {"command": _located(keys.get("command", ()), folder)}

    @classmethod
    def pool_settings(cls, own: Mapping[str, Any], shared: Mapping[str, Any]) -> PoolSettings:
        for key, why in _NOT_FOR_AGENTS.items():
            if own.get(key):
                raise ConfigError(f"{key}: {why}; leave this key out")
        if own.get("size") == "auto":
            raise ConfigError(
                "size: members start as they are needed, so write the most that there may be"
            )
        unfit = {*_NOT_FOR_AGENTS, "sizing", *["size"] * (shared.get("size") == "auto")}
        fitting = {key: value for key, value in shared.items() if key not in unfit}
        settings = LazySettings.from_keys({**cls.pool_defaults, **fitting, **own})
        size = settings.first_size
        # So neither a schedule nor announced claims can raise the size.
        return msgspec.structs.replace(
            settings, min_size=min(settings.min_size, size), max_size=size
        )


def _located(command: Any, folder: str) -> Any:
    """Make a program's path absolute. Anything else is found as the worktree sees it."""
    if isinstance(command, list) and command and "/" in str(program := command[0]):
        return [absolute(program, folder, "command"), *command[1:]]
    return command
