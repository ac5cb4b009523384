"""Makes a template's containers, and keeps them on the image that its name stands for."""

import asyncio
import contextlib
import logging
import math
import re

from ...config.container import Container
from ...config.settings import PoolSettings
from ...config.units import byte_count, seconds
from ...errors import BuildError, SlotLostError
from ...execution.streamed import REPLY_TIMEOUT, RawStream
from .. import Backend, Home, Order, Usage
from . import spec
from .api import Api, ApiError
from .image import Found, Image
from .ownership import Run
from .slot import ContainerSlot, Running

log = logging.getLogger("stovetop")

_WATCH = 5.0  # between looks at the image's name, or `health_interval` if that is less
_MEASURES_AT_ONCE = 4
# As crun, runc, Podman and Docker each say that they cannot limit CPU time.
_NO_CPU_CONTROLLER = re.compile(r"controller \W*cpu\b|cpu\.max|cpu\.cfs_|CPU cfs", re.IGNORECASE)
_NO_CPU_LIMIT = (
    "`cpus` is not enforced, since the container engine lacks the cgroup controller `cpu`. For a "
    "rootless engine, run `sudo systemctl edit user@.service`, add `Delegate=cpu cpuset io memory "
    "pids` under [Service], and log in again"
)


class _CpuLimitRefusedError(BuildError):
    pass


class ContainerBackend(Backend):
    def __init__(self, template: Container, settings: PoolSettings, home: Home) -> None:
        self._template = template
        self._settings = settings
        self._api = Api()
        self._image = Image(self._api, template, seconds(settings.build_timeout))
        self._run = Run(self._api, home)
        self._containers: dict[Running, None] = {}
        self._watching: asyncio.Task[None] | None = None
        self._undoing: set[asyncio.Task[None]] = set()
        self._warned: set[str] = set()
        self._past_cpu = 0.0
        self._limits_cpu = True  # until the engine shows that it cannot

    async def build(self, order: Order) -> ContainerSlot:
        await self._api.connect()
        image = await self._image.get()
        self._watching = self._watching or asyncio.create_task(self._watch())
        name = self._run.new_name()
        # The engine goes on with a request that we give up, so we must see each to its end.
        making = asyncio.create_task(self._make(name, image))
        try:
            stream = await asyncio.shield(making)
        except BaseException as error:
            self._undoing.add(undoing := asyncio.create_task(self._undo(name, making)))
            undoing.add_done_callback(self._undoing.discard)
            await asyncio.shield(undoing)
            if isinstance(error, _CpuLimitRefusedError):
                return await self.build(order)
            raise
        max_output = byte_count(self._settings.max_output)
        slot_spec = spec.slot_spec(self._template, image, max_output, self._api.is_podman)
        headroom = self._template.idle_bytes()
        container = Running(self._api, name, image.id, stream, slot_spec, order, headroom)
        self._containers[container] = None
        return ContainerSlot(container, self._may_reset, self._remove)

    def activity(self) -> str | None:
        return self._image.progress.now if self._image.progress else None

    def limits(self) -> dict[str, str]:
        cpus = "the engine" if self._limits_cpu else "nothing"
        return {"memory": "the engine", "processes": "the engine", "cpus": cpus, "disk": "tmpfs"}

    async def usage(self) -> Usage:
        waiting, memory = list(self._containers), 0

        async def measure() -> None:
            nonlocal memory
            while waiting:
                try:
                    used = await waiting.pop().measure()
                except ApiError as error:
                    if not error.status:
                        return
                else:
                    memory += used

        await asyncio.gather(*(measure() for _ in range(_MEASURES_AT_ONCE)))
        return Usage(memory, self._past_cpu + sum(each.cpu for each in self._containers))

    async def close(self) -> None:
        if self._watching:
            self._watching.cancel()
            await asyncio.wait([self._watching])
        await asyncio.gather(self._image.close(), *self._undoing)
        await self._run.close()
        await self._api.aclose()

    async def _make(self, name: str, image: Found) -> RawStream:
        route, limits_cpu, made = f"/containers/{name}", self._limits_cpu, None
        body = spec.container(self._template, image, self._run.labels, limits_cpu)
        try:
            made = await self._api.call(
                "POST", "/containers/create", body, 3 * REPLY_TIMEOUT, name=name
            )
            for warning in made.get("Warnings") or ():
                self._warn(f"the container engine warns: {warning}")
                self._notice_no_cpu_limit(warning)
            stream = await self._api.attach(f"{route}/attach?stream=1&stdin=1&stdout=1&stderr=1")
            with contextlib.ExitStack() as undo:
                undo.callback(stream.close)
                await self._api.call("POST", f"{route}/start", None, 3 * REPLY_TIMEOUT)
                undo.pop_all()
        except ApiError as error:
            if not error.status:
                raise
            if limits_cpu and self._notice_no_cpu_limit(str(error)):
                raise _CpuLimitRefusedError(str(error)) from None
            fix = ". The image must have /bin/sh" if "/bin/sh" in str(error) else ""
            # The engine's answer is much the same if it was killed or removed as it started.
            kind = SlotLostError if made and not fix else BuildError
            raise kind(f"no container of {self._image.name} started: {error}{fix}") from None
        return stream

    def _notice_no_cpu_limit(self, said: str) -> bool:
        """Go on without a limit on CPU time, if the engine has said that it cannot have one."""
        if found := bool(_NO_CPU_CONTROLLER.search(said)):
            self._limits_cpu = False
            self._warn(_NO_CPU_LIMIT)
        return found

    async def _undo(self, name: str, making: asyncio.Task[RawStream]) -> None:
        await asyncio.wait([making])
        if not (error := making.exception()):
            making.result().close()
        await self._run.remove(name, isinstance(error, ApiError) and not error.status)

    def _may_reset(self, container: Running) -> bool:
        why = container.processes.unprovable
        if self._template.network == "host":
            why = "its sockets are among the host's"
        if why and self._settings.reuse == "reset":
            self._warn(f"a container cannot be proven clean, since {why}; none will be reused")
        return not why

    async def _remove(self, container: Running) -> None:
        container.processes.control.lose("it was destroyed")
        await container.memory.close()
        del self._containers[container]
        self._past_cpu += container.cpu
        await self._run.remove(container.name)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(min(_WATCH, seconds(self._settings.health_interval)))
            earlier = list(self._containers)
            with contextlib.suppress(ApiError):
                if earlier and (image := await self._image.look()):
                    for container in earlier:
                        if container.image != image.id:
                            container.order.on_outdated()

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("stovetop: %s", message)


async def describe_engine(template: Container) -> tuple[str, str | None]:
    """Describe the engine and the image for `doctor`, with any warning. This starts nothing."""
    async with contextlib.aclosing(Api()) as api:
        await api.connect()
        engine = f"{'Podman' if api.is_podman else 'Docker'} at {api.name}"
        if api.is_podman:
            host = (await api.call("GET", "/libpod/info"))["host"]
            limits_cpu = "cpu" in (host.get("cgroupControllers", ["cpu"]) or ())
        else:
            limits_cpu = (await api.call("GET", "/info")).get("CpuCfsQuota", True)
        warning = None if limits_cpu else _NO_CPU_LIMIT
        if template.dockerfile:
            return f"{engine} will build {template.dockerfile}", warning
        image = Image(api, template, math.inf)
        return f"{engine} {'has' if await image.look() else 'will pull'} {image.name}", warning
