"""The operator: a daemon whose pools come from WarmPools, and which runs AgentTasks in them.

    resources   what the two say, as settings; `crds` makes their schemas from that
    scope       which of them this operator sees, and the writing of their status
    pools       WarmPools, with `pool_status`
    tasks       AgentTasks: `admission` judges each, and `attempt` runs its `agent`

Every replica serves every pool. A pool's leader writes its status and runs its tasks.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

from ..backends.pod.api import Api
from ..server.service import Service
from .pools import WarmPools
from .scope import Scope
from .tasks import AgentTasks

_TICK = 0.25  # A pass asks the cluster nothing, and does what is due by then.


@contextlib.asynccontextmanager
async def operating(
    namespaces: Sequence[str], defaults: Mapping[str, Any], service: Service
) -> AsyncIterator[None]:
    """Run the operator. The block begins once the resources are read, and their pools made."""
    async with contextlib.AsyncExitStack() as stack:
        api = await stack.enter_async_context(contextlib.aclosing(Api()))
        scope = await stack.enter_async_context(contextlib.aclosing(Scope(api, namespaces)))
        await scope.current()
        pools = WarmPools(scope, service.pools, defaults)
        tasks = AgentTasks(scope, pools, service.leases)
        stack.push_async_callback(scope.stop_work)

        async def reconcile() -> None:
            while not service.stopping.is_set():
                scope.news.clear()
                pools.reconcile()
                tasks.reconcile()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_TICK):
                        await scope.news.wait()

        # After a fault of its own it stops, and is started again, rather than look healthy.
        scope.spawn(reconcile()).add_done_callback(lambda task: service.stop())
        await asyncio.sleep(0)
        yield
