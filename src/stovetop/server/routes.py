"""The API's routes in one table, from which come both the server and its OpenAPI document."""

import functools
from collections.abc import Awaitable, Callable

from aiohttp import web

from ..dispatch.requests import Imported
from ..execution.calls import Result
from ..store.journal import Event
from ..transport.failures import code_of, failure
from . import bodies
from .access import Caller, Gate, refuse_foreign_page
from .api import calls, handlers, openapi, tasks
from .api.handlers import Visit
from .api.openapi import JSON, Operation
from .dashboard import page, snapshot
from .e2b import routes as e2b
from .messages import (
    AnswerBody,
    AssignBody,
    ClaimBody,
    CodeBody,
    CommandBody,
    ExpectBody,
    Expected,
    Health,
    LeaseList,
    LeaseView,
    Overview,
    PoolView,
    PromptBody,
    Released,
    RenewBody,
    StreamLine,
    TaskBody,
    TaskDetail,
    TaskList,
    TaskView,
)
from .service import Service

Handler = Callable[[Visit], Awaitable[web.StreamResponse]]

_NOBODY = Caller("", pools=frozenset())
_LEASE = "/api/leases/{id}"
_TASK = "/api/tasks/{task}"
_RESULT = {JSON: Result, calls.LINES: StreamLine}
_FILE = {calls.BYTES: bytes}


async def get_openapi(visit: Visit) -> web.StreamResponse:
    return bodies.answer(openapi_document())


async def get_page(visit: Visit) -> web.StreamResponse:
    return page.index()


# fmt: off
ROUTES: dict[Handler, Operation] = {
    get_page: Operation(
        "GET /", "The dashboard", gives={page.HTML: str}),
    snapshot.get_snapshot: Operation(
        "GET /api/dashboard", "What the dashboard shows; its fields may change in any release",
        gives={JSON: dict}),
    handlers.health: Operation(
        "GET /healthz", "Whether the daemon takes claims", gives={JSON: Health}, access="anyone"),
    handlers.get_metrics: Operation(
        "GET /metrics", "Metrics for Prometheus", gives={"text/plain": str}),
    get_openapi: Operation(
        "GET /api/openapi.json", "This document", gives={JSON: dict}),
    handlers.get_events: Operation(
        "GET /api/events", "The audit log; each event's data has this schema",
        gives={handlers.EVENT_STREAM: Event}, options=("after", "follow", "Last-Event-ID")),
    handlers.list_pools: Operation(
        "GET /api/pools", "Every pool, and the limits", gives={JSON: Overview}),
    handlers.get_pool: Operation(
        "GET /api/pools/{name}", "One pool", gives={JSON: PoolView}),
    handlers.claim: Operation(
        "POST /api/pools/{name}/claims", "Claim a slot", takes={JSON: ClaimBody},
        gives={JSON: LeaseView}, status=201, options=("Idempotency-Key",)),
    handlers.expect: Operation(
        "POST /api/pools/{name}/expect", "Announce claims that are about to come",
        takes={JSON: ExpectBody}, gives={JSON: Expected}),
    handlers.list_leases: Operation(
        "GET /api/leases", "The caller's leases", gives={JSON: LeaseList}),
    handlers.get_lease: Operation(
        f"GET {_LEASE}", "One lease", gives={JSON: LeaseView}),
    handlers.release: Operation(
        f"DELETE {_LEASE}", "Release a lease", status=204, options=("warm",)),
    handlers.force_release: Operation(
        f"POST {_LEASE}/force_release", "Release a lease, and drop its unsaved work once that is "
        "saved to a ref", gives={JSON: Released}),
    handlers.renew: Operation(
        f"POST {_LEASE}/renew", "Keep a lease from expiring", takes={JSON: RenewBody},
        gives={JSON: LeaseView}),
    calls.run_code: Operation(
        f"POST {_LEASE}/run_code", "Run Python source", takes={JSON: CodeBody, **_FILE},
        gives=_RESULT),
    calls.execute: Operation(
        f"POST {_LEASE}/exec", "Run a command", takes={JSON: CommandBody, **_FILE}, gives=_RESULT),
    calls.prompt: Operation(
        f"POST {_LEASE}/prompt", "Have the lease's agent take a turn", takes={JSON: PromptBody},
        gives={JSON: Result}),
    calls.read_file: Operation(
        f"GET {_LEASE}/files", "Read a file", gives=_FILE, options=("path",)),
    calls.write_file: Operation(
        f"PUT {_LEASE}/files", "Write a file", takes=_FILE, status=204, options=("path",)),
    tasks.list_tasks: Operation(
        "GET /api/tasks", "The caller's tasks", gives={JSON: TaskList}, options=("state",)),
    tasks.add_task: Operation(
        "POST /api/tasks", "Add a task", takes={JSON: TaskBody}, gives={JSON: TaskView},
        status=201),
    tasks.import_tasks: Operation(
        "POST /api/tasks/import", "Add the open issues of a beads export", takes=_FILE,
        gives={JSON: Imported}),
    tasks.get_task: Operation(
        f"GET {_TASK}", "One task, with its scores and its transcript", gives={JSON: TaskDetail}),
    tasks.wait_for_task: Operation(
        f"GET {_TASK}/wait", "Wait until a task has ended or is blocked", gives={JSON: TaskView},
        options=("timeout",)),
    tasks.assign_task: Operation(
        f"POST {_TASK}/assign", "Give a task to a pool by hand", takes={JSON: AssignBody},
        gives={JSON: TaskView}),
    tasks.answer_task: Operation(
        f"POST {_TASK}/answer", "Answer its agent's request for permission",
        takes={JSON: AnswerBody}, gives={JSON: TaskView}),
    tasks.cancel_task: Operation(
        f"POST {_TASK}/cancel", "Stop a task, and keep its work", gives={JSON: TaskView}),
    tasks.retry_task: Operation(
        f"POST {_TASK}/retry", "Run a task again, or finish a blocked one again",
        gives={JSON: TaskView}),
    handlers.reload: Operation(
        "POST /api/reload", "Read the configuration again", status=204, options=("rebuild",),
        access="socket"),
    handlers.shut_down: Operation(
        "POST /api/shutdown", "Drain and stop", status=204, options=("now",), access="socket"),
}
# fmt: on


def application(service: Service, gate: Gate) -> web.Application:
    """Build the API for one listener."""

    async def serve(handler: Handler, access: str, request: web.Request) -> web.StreamResponse:
        try:
            refuse_foreign_page(request.headers)
            caller = _NOBODY if access == "anyone" else gate.identify(request)
            if access == "socket" and not caller.on_socket:
                raise failure("forbidden", "this can be asked only on the daemon's Unix socket")
            return await handler(Visit(service, request, caller, gate.identify))
        except Exception as error:
            ours = calls.client_error(error, handler)
            wants_page = handler is get_page and page.HTML in request.headers.get("Accept", "")
            if wants_page and code_of(ours) == "unauthorized":
                return page.sign_in()
            return bodies.failed(ours)

    async def serve_any_other(request: web.Request) -> web.StreamResponse:
        if e2b.is_meant(request):
            return e2b.refuse(request)
        return await serve(_no_route, "token", request)

    app = web.Application()
    for handler, operation in ROUTES.items():
        # Without a pattern, a name could not hold a brace.
        path = operation.path.replace("}", ":[^/]+}")
        route = functools.partial(serve, handler, operation.access)
        app.router.add_route(operation.method, path, route)
        if operation.access == "anyone":  # Some load balancers check with HEAD.
            app.router.add_route("HEAD", path, route)
    page.add_files(app.router)
    e2b.Face(service, gate).add_to(app.router)
    app.router.add_route("*", r"/{rest:[\s\S]*}", serve_any_other)
    return app


async def _no_route(visit: Visit) -> web.StreamResponse:
    methods: set[str] = set()
    for resource in visit.request.app.router.resources():
        match, allowed = await resource.resolve(visit.request)
        methods |= set() if match else allowed
    if not methods:
        raise failure("unknown_route", "there is no such route; /api/openapi.json lists them")
    allow = ", ".join(sorted(methods))
    response = bodies.failed(failure("wrong_method", f"this route takes only {allow}"))
    response.headers["Allow"] = allow
    return response


@functools.cache
def openapi_document() -> dict[str, object]:
    return openapi.document({handler.__name__: each for handler, each in ROUTES.items()})
