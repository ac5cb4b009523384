"""Reading `stovetop.toml`."""

import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import ConfigError
from . import search, sizing, text
from .agent import Agent
from .container import Container
from .dispatch import DispatchSettings
from .pod import Pod
from .sandbox import Sandbox
from .server import Limits, ServerSettings, TokenSettings
from .settings import PoolSettings, Template, absolute, locate_paths, refuse_unknown, within
from .worktree import Worktree

OWNER = "owner"  # the name of the daemon's own token
_TEMPLATES: dict[str, type[Template]] = {
    kind.backend: kind for kind in (Sandbox, Container, Pod, Worktree, Agent)
}
_TABLES = ("server", "limits", "tokens", "dispatch", "defaults", "pools")
_NO_DEFAULT = ("backend", "namespace", "kubeconfig", "context", "roles")  # for an operator
_MAX_DEPTH = 50
_PATHS = ("tls_cert", "tls_key", "secret_file")


class PoolConfig(NamedTuple):
    template: Template
    settings: PoolSettings
    given: frozenset[str]  # the keys that the file sets for it


class Config(NamedTuple):
    path: Path | None
    pools: dict[str, PoolConfig]
    roles: dict[str, str]  # the pool that each belongs to
    server: ServerSettings
    limits: Limits
    tokens: dict[str, TokenSettings]
    dispatch: DispatchSettings

    def resolve(self, name: str | None) -> tuple[str, str | None]:
        """Return the pool, and the role if it is one, that `name` stands for.

        With none, or "-", that is the only pool or the one called `default`.
        """
        if not self.pools:
            raise ConfigError("there is no pool yet that this caller may use")
        if name is None or (name == "-" and name not in self.pools):
            if len(self.pools) == 1:
                return next(iter(self.pools)), None
            if "default" not in self.pools and "default" not in self.roles:
                raise ConfigError(f"choose a pool with -p: {', '.join(self.pools)}")
            name = "default"
        if name in self.roles:
            return self.roles[name], name
        if name not in self.pools:
            refuse_unknown([name], [*self.pools, *self.roles], "pool")
        return name, None

    def agent_pool(self, name: str) -> str:
        """Return the pool of agents that has this name or role."""
        pool = self.roles.get(name, name)
        if pool in self.pools and not isinstance(kind := self.pools[pool].template, Agent):
            raise ConfigError(
                f'pool {pool!r} has backend = "{kind.backend}", and tasks need backend = "agent"'
            )
        agents = self.only(lambda each: isinstance(self.pools[each].template, Agent))
        if not agents.pools:
            raise ConfigError(f'unknown pool {name[:100]!r}; no pool has backend = "agent"')
        refuse_unknown([name], [*agents.pools, *agents.roles], "pool")
        return pool

    def only(self, wanted: Callable[[str], bool]) -> "Config":
        """Return a copy with only the wanted pools."""
        pools = {name: pool for name, pool in self.pools.items() if wanted(name)}
        roles = {role: name for role, name in self.roles.items() if name in pools}
        return self._replace(pools=pools, roles=roles)

    def named(self, name: str | None) -> tuple[str, str | None]:
        """Resolve `name` as `resolve` does, with the file named in any error."""
        with within(self.path or f"no {search.NAME} was found"):
            return self.resolve(name)


def load(given: str | None = None) -> Config:
    found = search.find(given)
    return read(Path(found) if found else None)


def read(path: Path | None) -> Config:
    """Read a file, or with no path return the configuration that stands in for one."""
    with within(path):
        document = _parse(path) if path else {}
        _refuse_strays(document)
        config = _around(_pools(document, _folder(path)), document, path)
        for name, token in config.tokens.items():
            with within(f"token {name!r}"), within("pools"):
                refuse_unknown(token.pools or (), config.pools, "pool")
        with within("[dispatch]"):
            return config._replace(dispatch=_dispatch(_table(document, "dispatch"), config))


def read_for_operator(path: Path | None) -> tuple[Config, dict[str, Any]]:
    """Return an operator's configuration, with no pools yet, and the [defaults] for them."""
    with within(path):
        document = _parse(path) if path else {}
        _refuse_strays(document)
        for table in document.keys() & {"pools", "dispatch"}:
            raise ConfigError(f"[{table}]: an operator's pools are WarmPools; leave this table out")
        defaults = _table(document, "defaults")
        with within("[defaults]"):
            refuse_unknown(defaults, [key for key in _pool_keys(Pod) if key not in _NO_DEFAULT])
        return _around({}, document, path), defaults | _of_pool(defaults, _folder(path))


def _folder(path: Path | None) -> str:
    return str(path.parent) if path else os.curdir


def _around(pools: dict[str, PoolConfig], document: dict[str, Any], path: Path | None) -> Config:
    with within("[server]"):
        keys = locate_paths(_table(document, "server"), _folder(path), *_PATHS)
        server = ServerSettings.from_keys(keys)
    with within("[limits]"):
        limits = Limits.from_keys(_table(document, "limits"))
    tokens = _tokens(_table(document, "tokens"), _folder(path))
    _refuse_exposed(server, tokens, pools)
    return Config(path, pools, _roles(pools), server, limits, tokens, DispatchSettings())


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = text.whole(file.read)
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    try:
        document = tomllib.loads(content)
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"is not valid TOML: {error}{_look_alike(content, error)}") from None
    _refuse_unwieldy(document, ())
    return document


def _look_alike(content: str, error: Exception) -> str:
    """Point out a pasted space or quote that only looks like ASCII's, if the error is at one."""
    if place := re.search(r"at line (\d+), column (\d+)\)$", str(error)):
        found = content.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not found.isascii():
            return (
                f"; the character there, U+{ord(found):04X}, is not ASCII; retype it, or quote it"
            )
    return ""


def _refuse_unwieldy(value: object, keys: tuple[object, ...]) -> None:
    """Refuse deep dotted keys and huge hexadecimal numbers, which get past tomllib's limits."""
    if len(keys) > _MAX_DEPTH or (isinstance(value, int) and abs(value) > 1e300):
        place = ".".join(map(str, keys[:6]))
        raise ConfigError(f"{place:.200}: is nested too deeply, or is too long a number")
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _refuse_unwieldy(item, (*keys, key))


def _table(parent: dict[str, Any], key: str, prefix: str = "") -> dict[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise ConfigError(f"{key} must be a table, written [{prefix}{key}]")
    return table


def _pool_keys(*kinds: type[Template]) -> list[str]:
    own = (key for kind in kinds for key in kind.__struct_fields__)
    return ["backend", *PoolSettings.__struct_fields__, *own]


def _refuse_strays(document: dict[str, Any]) -> None:
    homes = {
        "[server]": ServerSettings.__struct_fields__,
        "[defaults] or [pools.NAME]": _pool_keys(*_TEMPLATES.values()),
        "[limits]": Limits.__struct_fields__,
        "[dispatch]": DispatchSettings.__struct_fields__,
    }
    for key in document:
        if fitting := [home for home, keys in homes.items() if key in keys]:
            raise ConfigError(f"{key} belongs under {' or '.join(fitting)}")
    refuse_unknown(document, _TABLES, "table")


def _pools(document: dict[str, Any], folder: str) -> dict[str, PoolConfig]:
    defaults = _table(document, "defaults")
    with within("[defaults]"):
        refuse_unknown(defaults, _pool_keys(*_TEMPLATES.values()))
    tables = _table(document, "pools") or {"default": {}}
    pools = {}
    for name in tables:
        with within(f"pool {name!r}"):
            pools[name] = read_pool(defaults, _table(tables, name, "pools."), folder)
    return pools


def read_pool(defaults: dict[str, Any], own: dict[str, Any], folder: str) -> PoolConfig:
    keys = defaults | own
    backend = str(keys.get("backend", Sandbox.backend))
    refuse_unknown([backend], _TEMPLATES, "backend")
    kind = _TEMPLATES[backend]
    for key in [key for key in own if key not in _pool_keys(kind)]:
        if others := [name for name, other in _TEMPLATES.items() if key in _pool_keys(other)]:
            raise ConfigError(f'a {backend} has no key {key!r}; it needs backend = "{others[0]}"')
    refuse_unknown(own, _pool_keys(kind))
    template = {key: keys[key] for key in kind.__struct_fields__ if key in keys}
    located = kind.locate(template, folder)
    try:
        made = kind(**located)
        settings = kind.pool_settings(_of_pool(own, folder), _of_pool(defaults, folder))
        sizing.read(settings, is_shared="sizing" not in own)
        return PoolConfig(made, settings, frozenset(keys))
    except ConfigError as error:
        if str(error).partition(":")[0] in defaults.keys() - own.keys():
            raise ConfigError(f"{error} (it is set under [defaults])") from None
        raise


def _of_pool(keys: dict[str, Any], folder: str) -> dict[str, Any]:
    if isinstance(place := keys.get("history"), str) and "://" not in place:
        keys = keys | {"history": absolute(place, folder, "history")}
    return {key: keys[key] for key in PoolSettings.__struct_fields__ if key in keys}


def _roles(pools: dict[str, PoolConfig]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for name, pool in pools.items():
        for role in pool.settings.roles:
            if (other := role if role in pools else roles.setdefault(role, name)) != name:
                raise ConfigError(
                    f"pool {name!r}: roles: {role!r} already leads to pool {other!r}; "
                    "give each name to one pool"
                )
            roles[role] = name
    return roles


def _dispatch(keys: dict[str, Any], config: Config) -> DispatchSettings:
    given = DispatchSettings.from_keys(keys)
    for key, pool in (("default_pool", given.default_pool), *given.routing.items()):
        if pool:
            with within(key):
                config.agent_pool(pool)
    return given


def _tokens(tables: dict[str, Any], folder: str) -> dict[str, TokenSettings]:
    tokens = {}
    for name in tables:
        with within(f"token {name!r}"):
            if name == OWNER or not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
                raise ConfigError(f"name it with letters, digits, - and _, and not {OWNER!r}")
            keys = locate_paths(_table(tables, name, "tokens."), folder, *_PATHS)
            tokens[name] = TokenSettings.from_keys(keys)
    return tokens


def _refuse_exposed(
    server: ServerSettings, tokens: dict[str, TokenSettings], pools: dict[str, PoolConfig]
) -> None:
    secrets = (server.tls_key or server.tls_cert, *(each.secret_file for each in tokens.values()))
    for secret in filter(None, secrets):
        for name, pool in pools.items():
            for shown in pool.template.host_paths():
                if Path(os.path.realpath(secret)).is_relative_to(os.path.realpath(shown)):
                    raise ConfigError(
                        f"pool {name!r} shows {shown} to its slots, and so the secret in "
                        f"{secret}; move that file elsewhere"
                    )
