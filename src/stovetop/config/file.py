"""Finding and reading `stovetop.toml`."""

import contextlib
import os
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import ConfigError
from . import text
from .sandbox import Sandbox
from .settings import PoolSettings, Template, refuse_unknown

NAME = "stovetop.toml"
_TEMPLATES: dict[str, type[Template]] = {Sandbox.backend: Sandbox}


class PoolConfig(NamedTuple):
    template: Template
    settings: PoolSettings


class Config(NamedTuple):
    path: Path | None
    pools: dict[str, PoolConfig]

    def pool(self, name: str | None) -> PoolConfig:
        """The pool called `name`; without a name, the only pool or the one called `default`."""
        if name is None:
            if len(self.pools) > 1 and "default" not in self.pools:
                raise ConfigError(f"{self.path}: choose a pool with -p: {', '.join(self.pools)}")
            name = "default" if "default" in self.pools else next(iter(self.pools))
        with _within(self.path or f"no {NAME} was found"):
            refuse_unknown([name], self.pools, "pool")
        return self.pools[name]


def load(given: str | None = None, fallbacks: dict[str, Any] | None = None) -> Config:
    """`fallbacks` stand in for the built-in defaults."""
    fallbacks = fallbacks or {}
    path = _find(given)
    if path is None:
        return Config(None, {"default": _pool(fallbacks, {}, os.curdir)})
    with _within(path):
        document = _read(path)
        refuse_unknown(document, ("defaults", "pools"), "table")
        defaults = fallbacks | _table(document, "defaults")
        with _within("[defaults]"):
            known = [key for kind in _TEMPLATES.values() for key in kind.__struct_fields__]
            refuse_unknown(defaults, ("backend", *PoolSettings.__struct_fields__, *known))
        tables = _table(document, "pools") or {"default": {}}
        pools = {}
        for name in tables:
            with _within(f"pool {name!r}"):
                pools[name] = _pool(defaults, _table(tables, name, "pools."), str(path.parent))
    return Config(path, pools)


def _find(given: str | None) -> Path | None:
    if given := given or os.environ.get("STOVETOP_CONFIG"):
        return Path(given).absolute()
    here = Path.cwd()
    for folder in (here, *here.parents):
        if os.path.isfile(path := folder / NAME):
            # Anyone can put a file in /tmp, and its `python` would run with our rights.
            if (owner := path.lstat().st_uid) not in (0, os.geteuid()):
                raise ConfigError(
                    f"{path} belongs to another user (id {owner}); to trust it, use --config"
                )
            return path
    return None


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            lines = list(text.lines(file.read, sys.maxsize - 1))
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    for number, line in enumerate(lines, 1):
        if text.is_garbled(line):
            raise ConfigError(f"line {number}: {text.NOT_UTF8}")
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"is not valid TOML: {error}") from None


def _table(parent: dict[str, Any], key: str, prefix: str = "") -> dict[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise ConfigError(f"{key} must be a table, written [{prefix}{key}]")
    return table


def _pool(defaults: dict[str, Any], own: dict[str, Any], folder: str) -> PoolConfig:
    keys = defaults | own
    backend = str(keys.get("backend", Sandbox.backend))
    refuse_unknown([backend], _TEMPLATES, "backend")
    kind = _TEMPLATES[backend]
    refuse_unknown(own, ("backend", *PoolSettings.__struct_fields__, *kind.__struct_fields__))
    template = {key: keys[key] for key in kind.__struct_fields__ if key in keys}
    settings = {key: keys[key] for key in PoolSettings.__struct_fields__ if key in keys}
    return PoolConfig(kind(**kind.locate(template, folder)), PoolSettings(**settings))


@contextlib.contextmanager
def _within(place: object) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{place}: {error}") from None
