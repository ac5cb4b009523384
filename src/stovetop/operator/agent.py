"""An AgentTask's agent, in the pod of a lease: its start, its end, and what it left."""

import asyncio
import functools
import json
from collections.abc import Sequence
from typing import NamedTuple

from ..backends.pod.api import Object
from ..backends.pod.ledger import unattended
from ..engine.live_lease import LiveLease
from ..errors import DaemonError
from ..execution.calls import CommandCall, Result
from ..execution.streamed import REPLY_TIMEOUT, scripts

_MAX_RESULT = 32768
_NOT_DELIVERED = 75  # as task.sh exits
_RETRY = 1.0
_LAST_LOOK = 1.0  # at an agent that is past its deadline, and may have ended before it


class Exit(NamedTuple):
    exit_code: int | None
    timed_out: bool
    result: str | None
    errors: str  # the end of its stderr


class NotStartedError(Exception):
    """The pod is to blame. Unless that `is_certain`, the agent may have started all the same."""

    def __init__(self, done: Result) -> None:
        super().__init__(done.stderr.strip() or done.error)
        self.is_certain = done.exit_code == _NOT_DELIVERED


async def start(lease: LiveLease, command: Sequence[str], task: Object) -> None:
    """Start the agent. The call is shielded, since to cancel it would kill the agent."""
    starting = _run(lease, ["start", *command], REPLY_TIMEOUT, json.dumps(task).encode())
    done, _, _ = await asyncio.shield(unattended(starting))
    if not done.ok:
        raise NotStartedError(done)


async def follow(lease: LiveLease, deadline: float) -> Exit:
    """Wait for the agent to exit. `deadline` is by the event loop's clock."""
    while True:
        left = max(_LAST_LOOK, deadline - asyncio.get_running_loop().time())
        try:
            waited, code, _ = await _run(lease, ["wait"], left)
            _, result, errors = await _run(lease, ["report"], REPLY_TIMEOUT)
            break
        except DaemonError:  # The connection was lost, and the lease goes on.
            await asyncio.sleep(_RETRY)
    text = result[:_MAX_RESULT].decode(errors="replace")
    text += "\n[cut at 32 KiB]" * (len(result) > _MAX_RESULT)
    exit_code = int(code) if code.strip().isdigit() and len(code) < 5 else None
    return Exit(exit_code, waited.timed_out, text or None, errors.decode(errors="replace"))


async def _run(
    lease: LiveLease, words: Sequence[str], timeout: float, stdin: bytes | None = None
) -> tuple[Result, bytes, bytes]:
    """Run task.sh, and return its stdout and stderr too, whatever the pool's `max_output`."""
    out, err = bytearray(), bytearray()

    async def keep(kept: bytearray, data: bytes) -> None:
        kept += data[: _MAX_RESULT + 1 - len(kept)]

    argv = ["/bin/sh", "-c", scripts.source("task.sh"), "task", *words]
    call = CommandCall(argv, stdin=stdin, timeout=timeout)
    call.on_stdout, call.on_stderr = functools.partial(keep, out), functools.partial(keep, err)
    return await lease.run(call), bytes(out), bytes(err)
