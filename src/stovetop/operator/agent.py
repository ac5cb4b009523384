"""An AgentTask's agent, in the pod of a lease: its start, its end, and what it left."""

import asyncio
import json
from collections.abc import Sequence
from typing import NamedTuple

from ..backends.calls import Call, Result
from ..backends.pod.api import Object
from ..backends.remote import PATIENCE, scripts
from ..engine.live_lease import LiveLease
from ..errors import DaemonError

_MAX_RESULT = 32768
_RETRY = 1.0


class Ending(NamedTuple):
    exit_code: int | None
    timed_out: bool
    result: str | None
    errors: str  # the end of its stderr


async def start(lease: LiveLease, command: Sequence[str], task: Object) -> str | None:
    """Returns why it could not, if the pod is to blame. To cancel this would kill the agent."""
    starting = _run(lease, ["start", *command], PATIENCE, json.dumps(task).encode())
    done = await asyncio.shield(starting)
    return None if done.ok else done.stderr.strip() or done.error


async def follow(lease: LiveLease, deadline: float) -> Ending:
    """`deadline` is by the event loop's clock."""
    while True:
        left = max(_RETRY / 10, deadline - asyncio.get_running_loop().time())
        try:
            waited = await _run(lease, ["wait"], left)
            report = await _run(lease, ["report"], PATIENCE)
            break
        except DaemonError:  # The connection was lost, and the lease goes on.
            await asyncio.sleep(_RETRY)
    code, result = waited.stdout.strip(), report.stdout
    if len(result.encode()) > _MAX_RESULT:
        result = result.encode()[:_MAX_RESULT].decode(errors="ignore") + "\n[cut at 32 KiB]"
    is_known = code.isascii() and code.isdecimal() and len(code) < 4
    return Ending(int(code) if is_known else None, waited.timed_out, result or None, report.stderr)


async def _run(
    lease: LiveLease, words: Sequence[str], timeout: float, stdin: bytes | None = None
) -> Result:
    argv = ["/bin/sh", "-c", scripts.source("task.sh"), "task", *words]
    return await lease.run(Call(argv=argv, stdin=stdin, timeout=timeout))
