"""The base of all settings, and those that every pool has whatever its backend."""

import contextlib
import difflib
import functools
import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypedDict

import msgspec
from msgspec import Meta

from ..errors import ClaimRefusedError, ConfigError
from .units import byte_count, seconds

if TYPE_CHECKING:
    PathText = str | os.PathLike[str]
else:
    PathText = str  # A Path has become a str by the time that types are checked.

Duration = Annotated[float | str, Meta(extra={"check": seconds})]
Size = Annotated[int | str, Meta(extra={"check": byte_count})]
Count = Annotated[int, Meta(ge=0)]
Positive = Annotated[int, Meta(ge=1)]


def _check_hit_rate(share: float) -> None:
    if not 0 < share < 1:
        raise ValueError(f"write a share between 0 and 1, as 0.99 is for 99%, and not {share:g}")


HitRate = Annotated[float, Meta(extra={"check": _check_hit_rate})]

REDIS_SCHEMES = ("redis://", "rediss://", "unix://")
_TIER_KEYS = ("warm_size", "idle_timeout")


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """Checks its values the same way whether they come from Python or from a file."""

    def __post_init__(self) -> None:
        for field in _fields(type(self)):
            try:
                value = msgspec.convert(_plain(getattr(self, field.name)), field.type)
                for meta in getattr(field.type, "__metadata__", ()):
                    if meta.extra:
                        meta.extra["check"](value)
            except ValueError as error:
                raise ConfigError(f"{field.name}: {error}") from None
            msgspec.structs.force_setattr(self, field.name, value)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        refuse_unknown(keys, cls.__struct_fields__)
        return cls(**keys)


class Template(Settings, frozen=True, kw_only=True):
    """What an environment is: a backend and its settings."""

    backend: ClassVar[str]
    isolates: ClassVar[bool] = True  # If not, its holder can do all that the pool's user can.
    can_pause: ClassVar[bool] = True
    is_in_cluster: ClassVar[bool] = False  # If so, daemons share its slots and its leases.
    pool_defaults: ClassVar[Mapping[str, Any]] = {}

    @classmethod
    def locate(cls, keys: dict[str, Any], folder: str) -> dict[str, Any]:
        """Return `keys`, with each relative path in them starting at `folder`."""
        return keys

    @classmethod
    def pool_settings(cls, own: Mapping[str, Any], shared: Mapping[str, Any]) -> "PoolSettings":
        """Return the settings for a pool of this kind. Some `shared` keys may not apply to it."""
        if not cls.can_pause:
            shared = {key: value for key, value in shared.items() if key not in _TIER_KEYS}
        settings = PoolSettings.from_keys({**cls.pool_defaults, **shared, **own})
        if settings.reuse == "sticky":
            raise ConfigError('reuse: only agents can be "sticky"; write "never" or "reset"')
        if not cls.can_pause and (settings.warm_size or seconds(settings.idle_timeout) < math.inf):
            key = "warm_size" if settings.warm_size else "idle_timeout"
            raise ConfigError(f"{key}: a {cls.backend} cannot be paused; leave this key out")
        return settings

    def host_paths(self) -> list[str]:
        """Return the host's paths that the template shows its slots."""
        return []

    def built_from(self) -> object:
        """Return what differs between two templates if one's slots cannot serve for the other."""
        return self


class PoolSettings(Settings, frozen=True, kw_only=True):
    """docs/configuration.md explains each of these."""

    # Whether `size` is only the most that are kept, and beyond `min_size` only claims cause builds.
    is_lazy: ClassVar[bool] = False

    size: Count | Literal["auto"] = 3
    warm_size: Count = 0
    min_size: Count = 0
    max_size: Count | None = None
    hit_rate: HitRate = 0.99
    sizing: Any = None  # `config.sizing` reads it.
    history: PathText | None = None
    idle_timeout: Duration = "never"
    reuse: Literal["never", "reset", "sticky"] = "never"
    max_reuses: Count | None = None
    reset_timeout: Duration = "30s"
    max_leases: Positive | None = None
    wait: Duration = "100ms"
    claim_timeout: Duration = "5m"
    timeout: Duration = "5m"
    lease_timeout: Duration = "never"
    ttl: Duration = "30m"
    max_output: Size = "1MiB"
    max_builds: Positive = 4
    build_timeout: Duration = "5m"
    health_interval: Duration = "30s"
    capabilities: Sequence[str] = ()
    roles: Sequence[str] = ()
    lease_expiry: Duration = "30s"
    price_per_slot_hour: Annotated[float, Meta(ge=0, le=1e12)] = 0.0

    def __post_init__(self) -> None:
        if self.reuse not in ("never", "reset", "sticky"):
            raise ConfigError(f'reuse: write "never", "reset" or "sticky", not {self.reuse!r}')
        if isinstance(self.size, str) and self.size != "auto":
            raise ConfigError(f'size: write a number without quotes, or "auto", not {self.size!r}')
        super().__post_init__()
        check_bounds(self.min_size, self.max_size)
        if self.history is not None:
            check_word(place := os.fspath(self.history), "history")
            if not place or ("://" in place and not place.startswith(REDIS_SCHEMES)):
                raise ConfigError("history: give a file's path, or a URL that begins with redis://")
        spans = ("ttl", "health_interval", "build_timeout", "lease_expiry", "reset_timeout")
        for name in (*spans, "idle_timeout"):
            if seconds(getattr(self, name)) == 0:
                raise ConfigError(f'{name}: must be more than 0; write "never" to turn it off')
        if byte_count(self.max_output) > 2**30:
            raise ConfigError("max_output: at most 1GiB; stream the output to get more")
        for role in self.roles:
            check_word(role, "roles: a role")
            if role in ("", "-"):
                raise ConfigError(f"roles: {role!r} cannot be a role; give it a name")

    @property
    def first_size(self) -> int:
        """Until a policy has had its say."""
        if self.size == "auto":
            return max(self.min_size, int(self.max_size != 0))
        return self.size

    def check_needs(self, needs: Sequence[str]) -> None:
        if missing := [need for need in needs if need not in self.capabilities]:
            raise ClaimRefusedError(
                f"the claim needs {', '.join(map(repr, missing))}, and the pool's capabilities "
                f"are: {', '.join(self.capabilities) or 'none'}"
            )


class PoolKeys(TypedDict, total=False):
    """PoolSettings as keyword arguments, for editors and type checkers."""

    size: int | Literal["auto"]
    warm_size: int
    min_size: int
    max_size: int | None
    hit_rate: float
    sizing: Any
    history: PathText | None
    idle_timeout: float | str
    reuse: Literal["never", "reset", "sticky"]
    max_reuses: int | None
    reset_timeout: float | str
    max_leases: int | None
    wait: float | str
    claim_timeout: float | str
    timeout: float | str
    lease_timeout: float | str
    ttl: float | str
    max_output: int | str
    max_builds: int
    build_timeout: float | str
    health_interval: float | str
    capabilities: Sequence[str]
    roles: Sequence[str]
    lease_expiry: float | str
    price_per_slot_hour: float


def refuse_unknown(names: Collection[str], known: Collection[str], what: str = "key") -> None:
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(name[:100].lower(), known, n=1)
            fix = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(known)}"
            raise ConfigError(f"unknown {what} {name[:100]!r}; {fix}")


def check_bounds(min_size: int, max_size: int | None) -> None:
    if max_size is not None and max_size < min_size:
        raise ConfigError(f"max_size: {max_size} is less than min_size, which is {min_size}")


def check_env(env: Mapping[str, str]) -> None:
    """Check environment variables. Errors never quote a value, which may be a secret."""
    if not isinstance(env, Mapping):
        raise ConfigError(f"env must map names to values, not be a {type(env).__name__}")
    for name, value in env.items():
        check_word(name, "an environment variable's name")
        if not name or "=" in name:
            raise ConfigError(f"{name.partition('=')[0]!r}: a name cannot be empty or hold '='")
        check_word(value, f"the value of {name}")


def check_word(word: object, what: str) -> None:
    """Refuse what the kernel would not take as an argument, a path or a variable."""
    if not isinstance(word, str):
        raise ConfigError(f"{what} must be a str, not {type(word).__name__}")
    if "\0" in word:
        raise ConfigError(f"{what} cannot hold a NUL character")
    try:
        word.encode("utf-8", "surrogateescape")
    except UnicodeError:
        raise ConfigError(f"{what} is not valid Unicode") from None


def absolute(path: str, folder: str, key: str) -> str:
    check_word(path, key)
    if not path:
        raise ConfigError(f"{key}: a path cannot be empty")
    return os.path.abspath(os.path.join(folder, os.path.expanduser(path)))


def locate_paths(keys: dict[str, Any], folder: str, *names: str) -> dict[str, Any]:
    """Return `keys`, with the paths under `names` made absolute from `folder`."""
    return {
        key: absolute(value, folder, key) if key in names and isinstance(value, str) else value
        for key, value in keys.items()
    }


@contextlib.contextmanager
def within(place: object, catch: type[ValueError] = ConfigError) -> Iterator[None]:
    """Turn any error of the type `catch` into a ConfigError that begins with `place`."""
    try:
        yield
    except catch as error:
        raise ConfigError(f"{place}: {error}" if place else str(error)) from None


@functools.cache
def _fields(cls: type[Settings]) -> tuple[msgspec.structs.FieldInfo, ...]:
    return msgspec.structs.fields(cls)


def _plain(value: object) -> object:
    """Turn Paths into strings. Python callers may give one wherever a file has a string."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value
