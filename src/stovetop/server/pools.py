"""The pools of one configuration: their sizes under its limits, and the change to another."""

import asyncio
import contextlib
import dataclasses
import logging
import math
from collections.abc import Callable, Iterator

import msgspec

from .. import backends
from ..config.file import Config, PoolConfig, within
from ..config.settings import PoolSettings
from ..core.limits import clamp
from ..core.pressure import Pressure
from ..core.stats import Stats
from ..engine.engine import Engine, Group
from ..engine.observer import Observer
from ..errors import ConfigError, StovetopError

log = logging.getLogger(__name__)


class PoolObserver(Observer):
    def resized(self, old: int, new: int, reason: str) -> None:
        pass


@dataclasses.dataclass
class ServedPool:
    name: str
    config: PoolConfig
    engine: Engine
    observer: PoolObserver
    share: int  # its size under `max_slots`
    warm_share: int

    def why_short(self, stats: Stats, max_slots: int | None) -> str | None:
        """Why it has fewer hot slots than were declared, if it has."""
        core, declared = self.engine.core, self.config.settings.size
        if core.closed:
            return "the daemon is stopping"
        if stats.last_error and (stats.hot < max(1, declared) or stats.warm < self.warm_share):
            return f"builds are failing: {stats.last_error}"
        if activity := self.engine.activity():
            return f"it is {activity}"
        if stats.hot >= declared or stats.size > core.tiers.hot_target <= stats.hot:
            return None  # In the second case it has been idle.
        if stats.size < self.share:
            return f"memory is short, so it keeps {stats.size} for now"
        if stats.hot >= self.share:
            return f"clamped from {declared} to {self.share} by max_slots = {max_slots}"
        return f"all max_slots = {max_slots} are in use" if core.lacks_room else "it is filling"


class Pools:
    def __init__(self, observe: Callable[[str], PoolObserver], home: backends.Home) -> None:
        self._home = home
        self.by_name: dict[str, ServedPool] = {}
        self.group = Group()
        self.pressure = Pressure(self.group.room)
        self.config: Config  # set by the first `apply`
        self._observe = observe
        self.retiring: dict[asyncio.Task[None], ServedPool] = {}

    async def apply(self, config: Config, rebuild: bool) -> None:
        """Bring `config` into force at one moment, or raise and change nothing.

        That moment comes once each changed template has enough slots to take over.
        """
        made = {}
        for name, pool in config.pools.items():
            known = self.by_name.get(name)
            if rebuild or not known or _template(known.config) != _template(pool):
                with within(config.path), within(f"pool {name!r}"):
                    home = self._home._replace(pool=name)
                    made[name] = backends.create(pool.template, pool.settings, home)
        rolling = [pool for name, pool in self.by_name.items() if name in made]
        room, cap = self.group.room, self.group.room.max_slots
        room.max_slots = max(cap, config.limits.max_slots or math.inf)
        try:
            async with asyncio.TaskGroup() as stages:
                for served in rolling:
                    stages.create_task(_stage(served, made[served.name], config))
            for served in rolling:
                with _blamed(served, config):
                    served.engine.check_staging()
        except BaseException as error:
            room.max_slots = cap
            for served in rolling:
                served.engine.unstage()
            self.group.step()
            raise error.exceptions[0] if isinstance(error, ExceptionGroup) else error from None
        self._commit(config, made)

    def fit_memory(self, load: float) -> bool:
        """Act on a new measure of memory, and say whether any slot was evicted."""
        evicted = self.pressure.observe(load, asyncio.get_running_loop().time())
        for pool in self.by_name.values():
            tiers, (new, warm) = pool.engine.core.tiers, self._sizes(pool)
            if new != (old := tiers.size):
                pool.observer.resized(old, new, f"memory is {'short' if new < old else 'free'}")
            if (new, warm) != (old, tiers.warm_size):
                pool.engine.resize(new, warm)
        if evicted:
            self.group.step()
        return evicted

    def refuse_claims(self) -> None:
        for engine in self.group.engines:
            engine.core.drain()
        self.group.step()

    async def close(self) -> None:
        await asyncio.gather(*(engine.close() for engine in self.group.engines))
        await asyncio.gather(*self.retiring)

    def _commit(self, config: Config, made: dict[str, backends.Backend]) -> None:
        self.config = config
        cap = self.group.room.max_slots = config.limits.max_slots or math.inf
        shares = clamp({name: pool.settings.size for name, pool in config.pools.items()}, cap)
        warm_sizes = {name: pool.settings.warm_size for name, pool in config.pools.items()}
        warm_shares = clamp(warm_sizes, cap - sum(shares.values()))
        earlier, self.by_name = self.by_name, {}
        for name, pool in config.pools.items():
            if shares[name] < pool.settings.size:
                log.warning(
                    "pool %r is clamped: declared size %d, cap max_slots = %d, effective size %d",
                    *(name, pool.settings.size, cap, shares[name]),
                )
            if warm_shares[name] < warm_sizes[name]:
                log.warning(
                    "pool %r is clamped: warm_size %d, cap max_slots = %d, effective warm_size %d",
                    *(name, warm_sizes[name], cap, warm_shares[name]),
                )
            if served := earlier.pop(name, None):
                served.config, served.share, served.warm_share = (
                    pool,
                    shares[name],
                    warm_shares[name],
                )
                old, (new, warm) = served.engine.core.tiers.size, self._sizes(served)
                served.engine.configure(_sized(pool, new, warm))
                served.engine.commit()
                if new != old:
                    served.observer.resized(old, new, "the configuration was reloaded")
            else:
                settings = _sized(pool, shares[name], warm_shares[name])
                engine = Engine(made[name], settings, self.group, observer := self._observe(name))
                served = ServedPool(name, pool, engine, observer, settings.size, settings.warm_size)
            self.by_name[name] = served
        for removed in earlier.values():
            self.retiring[task := asyncio.create_task(_retire(removed.engine))] = removed
            task.add_done_callback(self.retiring.pop)
        self.group.step()

    def _sizes(self, pool: ServedPool) -> tuple[int, int]:
        """Hot and warm. The warm tier gives way first."""
        most = self.pressure.ceilings.get(pool.engine.core, pool.share + pool.warm_share)
        size = min(pool.share, most)
        return size, min(pool.warm_share, most - size)


def _sized(pool: PoolConfig, size: int, warm_size: int) -> PoolSettings:
    return msgspec.structs.replace(pool.settings, size=size, warm_size=warm_size)


def _template(pool: PoolConfig) -> object:
    """All that a slot is built with."""
    return pool.template, pool.settings.max_output


async def _stage(pool: ServedPool, backend: backends.Backend, config: Config) -> None:
    with _blamed(pool, config):
        await pool.engine.stage(backend)


@contextlib.contextmanager
def _blamed(pool: ServedPool, config: Config) -> Iterator[None]:
    try:
        yield
    except StovetopError as error:
        raise ConfigError(f"{config.path}: pool {pool.name!r}: {error}") from None


async def _retire(engine: Engine) -> None:
    await engine.drain()
    await engine.close()
