"""Builds sandbox slots from one warm parent, which it starts again if that dies or is outdated."""

import asyncio
import functools
import logging
from typing import TYPE_CHECKING

from ...config.sandbox import Sandbox
from ...config.settings import PoolSettings
from ...config.units import byte_count
from .. import Backend, Order, Usage
from . import cgroups, view
from .jail import Jail
from .load import Load
from .slot import SandboxSlot

if TYPE_CHECKING:  # Only a pool with a list for `network` imports these.
    from .network.gateway import Gateway
    from .network.proxy import Proxy

log = logging.getLogger("stovetop")


class SandboxBackend(Backend):
    def __init__(self, template: Sandbox, settings: PoolSettings) -> None:
        view.check(template)
        self._template = template
        self._max_output = byte_count(settings.max_output)
        self._hierarchies = cgroups.find()
        self._jails: list[Jail] = []  # The last is current; the others are on their way out.
        is_throttled = self.limits()["cpus"] != "rlimit"
        self._load = Load(template.cpus if is_throttled else 1.0)
        self._cpu: dict[Jail, float] = {}  # as last measured
        self._past_cpu = 0.0
        self._gateway: Gateway | None = None
        if not isinstance(template.network, str):
            from .network import gateway

            self._gateway = gateway.Gateway(template.network)
        self._log_limits()

    async def build(self, order: Order) -> SandboxSlot:
        jail = self._current_jail(order)
        jail.builds += 1
        try:
            await jail.started()
            init = await jail.new_init()
            again = functools.partial(self.build, order)
            return SandboxSlot(
                jail,
                init,
                self._template,
                self._max_output,
                order,
                self._gateway,
                self._load,
                again,
            )
        finally:
            jail.builds -= 1
            jail.stop_if_spent()

    def allowance(self) -> float:
        return self._load.allowance()

    def limits(self) -> dict[str, str]:
        return cgroups.enforcers(self._hierarchies) | {"disk": "tmpfs"}

    async def usage(self) -> Usage:
        memory = 0
        for jail in list(self._jails):
            usage = await jail.usage()
            memory += usage.memory
            self._cpu[jail] = max(usage.cpu, self._cpu.get(jail, 0))
        self._past_cpu += sum(self._cpu.pop(jail) for jail in list(self._cpu) if jail.gone)
        return Usage(memory, self._past_cpu + sum(self._cpu.values()))

    async def close(self) -> None:
        await asyncio.gather(*(jail.close() for jail in self._jails))
        await self._load.close()
        if self._gateway:
            self._gateway.close()

    def _current_jail(self, order: Order) -> Jail:
        last = self._jails[-1] if self._jails else None
        if last and not last.lost and not last.is_outdated():
            return last
        changing = last.python if last and last.is_outdated() else None
        if last:
            last.stop_if_spent()
        self._jails = [jail for jail in self._jails if not jail.gone]
        new_proxy = functools.partial(self._warming_proxy, order) if self._gateway else None
        self._jails.append(Jail(self._template, self._hierarchies, new_proxy, changing))
        return self._jails[-1]

    def _warming_proxy(self, order: Order) -> "Proxy":
        from .network.proxy import Proxy

        assert self._gateway
        return Proxy(self._gateway, lambda why: order.on_refusal(None, f"while warming, {why}"))

    def _log_limits(self) -> None:
        limits = self.limits()
        log.info("sandbox limits: %s", ", ".join(f"{a} by {b}" for a, b in limits.items()))
        for name in ("memory", "cpus"):
            is_default = getattr(self._template, name) == getattr(Sandbox(), name)
            if limits[name] == "rlimit" and not is_default:
                log.warning(
                    "stovetop: no cgroup is writable, so `%s` holds for each process and not for "
                    "the whole slot; `stovetop doctor` says how to change that",
                    name,
                )
