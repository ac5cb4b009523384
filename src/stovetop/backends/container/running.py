"""One container that has been started: what is asked of the engine about it."""

from collections.abc import Sequence

from ...errors import SlotLostError
from ...execution.streamed import RawStream, SlotSpec
from ...execution.streamed.processes import SlotProcesses
from .. import Order
from .api import Api, ApiError
from .memory import MemoryLimit


class Running:
    def __init__(
        self,
        api: Api,
        name: str,
        image: str,
        stream: RawStream,
        slot_spec: SlotSpec,
        order: Order,
        room: int,
    ) -> None:
        self.name = name
        self.image = image
        self.order = order
        self.processes = SlotProcesses(stream, self._start, slot_spec, order.on_death)
        self.memory = MemoryLimit(self._set_memory, self.processes.control, slot_spec.memory, room)
        self.cpu = 0.0  # seconds, as last measured
        self._api = api
        self._route = f"/containers/{name}"

    async def post(self, action: str) -> None:
        await self._api.call("POST", f"{self._route}/{action}")

    async def measure(self) -> int:
        """Bytes in use, less the cached files that the kernel can take back."""
        query = {"stream": "false", "one-shot": "true"}
        found = await self._api.call("GET", f"{self._route}/stats", None, 5.0, **query) or {}
        used = found.get("cpu_stats", {}).get("cpu_usage", {}).get("total_usage", 0)
        self.cpu = max(self.cpu, used / 1e9)
        memory = found.get("memory_stats", {})
        cached = sum((memory.get("stats") or {}).get(f"{age}active_file", 0) for age in ("", "in"))
        return max(0, int(memory.get("usage", 0) - cached))

    async def _start(self, argv: Sequence[str]) -> RawStream:
        streams = dict.fromkeys(("AttachStdin", "AttachStdout", "AttachStderr"), True)
        try:
            made = await self._api.call("POST", f"{self._route}/exec", {"Cmd": argv, **streams})
            return await self._api.attach(f"/exec/{made['Id']}/start", {"Tty": False})
        except ApiError as error:
            raise SlotLostError(f"no process could be started in it: {error}") from None

    async def _set_memory(self, limit: int) -> None:
        if self._api.is_podman:  # Before version 5, it has only a route of its own for this.
            body: object = {"memory": {"limit": limit, "swap": limit}}
            await self._api.call("POST", f"/libpod{self._route}/update", body)
        else:
            body = {"Memory": limit, "MemorySwap": limit}
            await self._api.call("POST", f"{self._route}/update", body)
