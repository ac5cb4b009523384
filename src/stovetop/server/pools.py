"""The pools of one configuration: their sizes under its limits, and the change to another."""

import asyncio
import contextlib
import functools
import logging
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator

from .. import backends
from ..config import state
from ..config.agent import Agent
from ..config.file import Config, PoolConfig
from ..config.settings import PoolSettings, within
from ..core.limits import clamp
from ..core.pressure import Pressure
from ..core.tiers import SizePlan
from ..engine.engine import Engine, Group
from ..engine.steering import Steering
from ..errors import ConfigError, StovetopError
from ..sizing.sizer import Sizer
from ..store.history import Archive, History
from .served_pool import PoolObserver, ServedPool

log = logging.getLogger(__name__)


class Pools:
    def __init__(self, observe: Callable[[str], PoolObserver], home: backends.Home) -> None:
        self._home = home._replace(is_daemon=True)
        self.on_new: Callable[[ServedPool], None] = lambda pool: None
        self.by_name: dict[str, ServedPool] = {}
        self.group = Group()
        self.pressure = Pressure(self.group.capacity)
        self.config: Config  # set by the first `apply`
        self.histories = Histories(home.state)
        self._observe = observe
        self.retiring: dict[asyncio.Task[None], ServedPool] = {}

    async def apply(self, config: Config, rebuild: bool) -> None:
        """Bring `config` into force at one moment, or raise and change nothing.

        That moment comes once each changed template has enough slots to take over.
        """
        made: dict[str, backends.Backend] = {}
        sizers = {}
        for name, pool in config.pools.items():
            with within(config.path), within(f"pool {name!r}"):
                home = self._home._replace(pool=name, rebuilds=rebuild)
                sizers[name], backend = self._prepare(name, pool, home)
            made |= {name: backend} if backend else {}
        rolling = [pool for name, pool in self.by_name.items() if name in made]
        capacity, cap = self.group.capacity, self.group.capacity.max_slots
        capacity.max_slots = max(cap, config.limits.max_slots or math.inf)
        try:
            async with asyncio.TaskGroup() as stages:
                for served in rolling:
                    stages.create_task(_stage(served, made[served.name], config))
            for served in rolling:
                with _blamed(served, config):
                    served.engine.check_staging()
        except BaseException as error:
            capacity.max_slots = cap
            for served in rolling:
                served.engine.unstage()
            self.group.step()
            raise error.exceptions[0] if isinstance(error, ExceptionGroup) else error from None
        self._commit(config, made, sizers)

    async def put(self, name: str, pool: PoolConfig, label: str) -> None:
        """Add or change one pool, as `apply` does. Its backend knows it as `label`."""
        sizer, backend = self._prepare(name, pool, self._home._replace(pool=label))
        if backend and (served := self.by_name.get(name)):
            try:
                await served.engine.stage(backend)
                served.engine.check_staging()
            except BaseException:
                served.engine.unstage()
                raise
        self._commit_one(name, pool, sizer, backend)

    def add(self, name: str, pool: PoolConfig, label: str) -> None:
        """Add a new pool, which needs no wait. Its backend knows it as `label`."""
        self._commit_one(name, pool, *self._prepare(name, pool, self._home._replace(pool=label)))

    def remove(self, name: str) -> None:
        if (sizers := self._sizers()).pop(name, None):
            self._commit(self.config.only(sizers.__contains__), {}, sizers)

    def fit_memory(self, load: float) -> bool:
        """Act on a new measure of memory, and say whether any slot was evicted."""
        before = dict(self.pressure.ceilings)
        evicted = self.pressure.observe(load, asyncio.get_running_loop().time())
        if is_changing := before != self.pressure.ceilings:
            for pool in self.by_name.values():
                self._resize(pool, f"memory is {'short' if load > 1 else 'free'}")
        if evicted or is_changing:
            self.group.step()
        return evicted

    def refuse_claims(self) -> None:
        for engine in self.group.engines:
            engine.refuse_claims()
        self.group.step()

    async def close(self) -> None:
        await asyncio.gather(*(engine.close() for engine in self.group.engines))
        await asyncio.gather(*self.retiring)
        await self.histories.close()

    def _commit_one(
        self, name: str, pool: PoolConfig, sizer: Sizer, backend: backends.Backend | None
    ) -> None:
        config = self.config._replace(pools=self.config.pools | {name: pool})
        self._commit(config, {name: backend} if backend else {}, self._sizers() | {name: sizer})

    def _sizers(self) -> dict[str, Sizer]:
        return {name: served.sizer for name, served in self.by_name.items()}

    def _prepare(
        self, name: str, pool: PoolConfig, home: backends.Home
    ) -> tuple[Sizer, backends.Backend | None]:
        """Return the pool's sizer, and a backend if it needs a new one."""
        self.histories.archive(pool.settings)
        known = self.by_name.get(name)
        sizer = known.sizer if known and known.sizer.suits(pool.settings) else Sizer(pool.settings)
        if known and not home.rebuilds and _template(known.config) == _template(pool):
            return sizer, None
        return sizer, backends.create(pool.template, pool.settings, home)

    def _commit(
        self, config: Config, made: dict[str, backends.Backend], sizers: dict[str, Sizer]
    ) -> None:
        self.config = config
        cap = self.group.capacity.max_slots = config.limits.max_slots or math.inf
        earlier, self.by_name = self.by_name, {}
        for name, served in earlier.items():
            if sizers.get(name, served.sizer) is not served.sizer:
                sizers[name].take_over(served.sizer, time.time())
        shares = _share_out({name: _asked(config, name, sizers[name]) for name in sizers}, cap)
        for name, pool in config.pools.items():
            sizer, share = sizers[name], shares[name]
            _warn_if_clamped(name, _asked(config, name, sizer), share, cap)
            _announce_agents(config, name, sizer.plan.size, share.size)
            if name in earlier:
                served = earlier.pop(name)
                served.config, served.sizer, served.share = pool, sizer, share
                self._resize(served, "the configuration was reloaded")
                served.engine.configure(pool.settings)
                if name in made:
                    served.engine.commit()
            else:
                observer = self._observe(name)
                engine = Engine(
                    made[name], pool.settings, self.group, observer, share._replace(ahead=0)
                )
                served = ServedPool(name, pool, engine, observer, sizer, share, sizer.target)
                self.on_new(served)
            self.by_name[name] = served
        for removed in earlier.values():
            removed.engine.stop_steering()
            self.retiring[task := asyncio.create_task(_retire(removed.engine))] = removed
            task.add_done_callback(self.retiring.pop)
        for served in self.by_name.values():
            if not served.engine.steering or served.engine.steering.sizer is not served.sizer:
                history = History(self.histories.archive(served.config.settings), served.name)
                replan = functools.partial(self._replan, served)
                served.engine.steer(Steering(served.engine.core, served.sizer, history, replan))
        self.histories.keep_only(pool.settings for pool in config.pools.values())
        self.group.step()

    def _replan(self, changed: ServedPool) -> None:
        sizer, sizing = changed.sizer, changed.sizer.report()
        if sizer.target != changed.target:
            changed.observer.retargeted(changed.target, sizing, sizer.cause)
            changed.target = sizer.target
        cap = self.config.limits.max_slots or math.inf
        pools = self.by_name if cap < math.inf else {changed.name: changed}
        shares = _share_out(
            {name: _asked(self.config, name, pools[name].sizer) for name in pools}, cap
        )
        moved = [
            pool for name, pool in pools.items() if pool is changed or pool.share != shares[name]
        ]
        for pool in moved:
            pool.share = shares[pool.name]
            shared = f"it shares max_slots = {cap} with pool {changed.name!r}"
            self._resize(pool, sizing.explain() if pool is changed else shared)
        for pool in moved:
            pool.engine.step()

    def _resize(self, pool: ServedPool, reason: str) -> None:
        pool.resize(self.pressure.ceilings.get(pool.engine.core), reason)


def _asked(config: Config, name: str, sizer: Sizer) -> SizePlan:
    plan = sizer.plan
    if config.pools[name].settings.is_lazy:
        return plan._replace(size=config.dispatch.effective_size(plan.size))
    return plan


def _announce_agents(config: Config, name: str, declared: int, size: int) -> None:
    agent, settings, _ = config.pools[name]
    if not isinstance(agent, Agent):
        return
    if (allowed := config.dispatch.effective_size(declared)) < declared:
        log.warning(
            "pool %r is clamped: declared size %d, cap %s, effective size %d",
            *(name, declared, config.dispatch.describe_cap(), allowed),
        )
    log.info(
        "pool %r has agents, with no sandbox: size %d, floor %g, recycle_after %d, "
        "idle_timeout %s, permissions %s",
        *(name, size, agent.floor, agent.recycle_after, settings.idle_timeout, agent.permissions),
    )


def _share_out(plans: dict[str, SizePlan], cap: float) -> dict[str, SizePlan]:
    """Share `cap` out: to hot tiers, then warm ones, then slots that are kept but not replaced."""
    sizes = clamp({name: plan.size for name, plan in plans.items()}, cap)
    cap -= sum(sizes.values())
    warm = clamp({name: plan.warm_size for name, plan in plans.items()}, cap)
    slack = clamp({name: plan.slack for name, plan in plans.items()}, cap - sum(warm.values()))
    return {
        name: SizePlan(sizes[name], warm[name], slack[name], plans[name].floor) for name in plans
    }


def _warn_if_clamped(name: str, plan: SizePlan, share: SizePlan, cap: float) -> None:
    if share.size < plan.size:
        log.warning(
            "pool %r is clamped: declared size %d, cap max_slots = %d, effective size %d",
            *(name, plan.size, cap, share.size),
        )
    if share.warm_size < plan.warm_size:
        log.warning(
            "pool %r is clamped: warm_size %d, cap max_slots = %d, effective warm_size %d",
            *(name, plan.warm_size, cap, share.warm_size),
        )


def _template(pool: PoolConfig) -> object:
    """Return all that a slot is built with."""
    # A pod is surveyed as it is built only if it is to be reset.
    is_surveyed = pool.template.is_in_cluster and pool.settings.reuse
    return pool.template.built_from(), pool.settings.max_output, is_surveyed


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


class Histories:
    """The places that the pools keep their traffic history in. Pools may share one."""

    def __init__(self, folder: str) -> None:
        self._default = os.path.join(folder, state.TRAFFIC)
        self._archives: dict[str, Archive] = {}
        self._closing: set[asyncio.Task[None]] = set()

    def archive(self, settings: PoolSettings) -> Archive:
        """Return the archive for a pool's settings. It costs nothing until it is used."""
        if (place := os.fspath(settings.history or self._default)) not in self._archives:
            self._archives[place] = Archive(place)
        return self._archives[place]

    def problems(self) -> list[str]:
        return [archive.problem for archive in self._archives.values() if archive.problem]

    def keep_only(self, pools: Iterable[PoolSettings]) -> None:
        wanted = {self.archive(settings) for settings in pools}
        for place, archive in list(self._archives.items()):
            if archive not in wanted:
                self._closing.add(task := asyncio.create_task(self._archives.pop(place).close()))
                task.add_done_callback(self._closing.discard)

    async def close(self) -> None:
        self.keep_only(())
        await asyncio.gather(*self._closing)
