"""The API's JSON. The OpenAPI document is made from these, and docs/http.md explains them."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from ..backends import Place
from ..backends.agent.turn import Answer
from ..core.stats import SizingStats
from ..core.table import Tier
from ..execution.calls import Result
from ..store.holders import Holder
from ..store.tasks import Entry, Score, Spec, State

MAX_NAME = 256
Name = Annotated[str, Meta(max_length=MAX_NAME)]
Duration = Annotated[float | str, Meta(description='Seconds, or text such as "30s" or "never".')]


class ClaimBody(msgspec.Struct, forbid_unknown_fields=True):
    branch: Annotated[str, Meta(max_length=4096)] | None = None
    start: Annotated[str, Meta(max_length=4096)] | None = None
    env: dict[str, str] = {}
    role: Name | None = None
    needs: Annotated[list[Name], Meta(max_length=64)] = []
    timeout: Duration | None = None
    expiry: Duration | None = None
    idempotency_key: Name | None = None


class ExpectBody(msgspec.Struct, forbid_unknown_fields=True):
    count: Annotated[int, Meta(ge=0)]
    within: Duration = "1m"


class Expected(msgspec.Struct):
    count: int


class RenewBody(msgspec.Struct, forbid_unknown_fields=True):
    expiry: Duration | None = None


class CallBody(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    stdin: str | None = None
    timeout: Duration | None = None
    stream: bool | list[Literal["stdout", "stderr"]] = False
    base64: bool = False
    release: bool = False


class CodeBody(CallBody):
    code: str
    argv: list[str] = []
    context: str | None = None
    rich: bool = False


class CommandBody(CallBody):
    command: str | list[str]
    env: dict[str, str] = {}
    cwd: str | None = None


class PromptBody(msgspec.Struct, forbid_unknown_fields=True):
    prompt: str
    timeout: Duration | None = None


class Failure(msgspec.Struct):
    code: str
    message: str
    errno: int | None = None


class FailureAnswer(msgspec.Struct):
    error: Failure


class StreamLine(msgspec.Struct, omit_defaults=True):
    """One line of a streamed call. The last has `result` or `error`; an empty one means nothing."""

    stdout: str | None = None
    stderr: str | None = None
    result: Result | None = None
    error: Failure | None = None


class LeaseView(msgspec.Struct):
    """Only a pod's has `shared`, and only a worktree's the last three."""

    id: str
    pool: str
    role: str | None
    tier: Tier
    token: str
    claimed_at: float
    expiry: float | None
    shared: bool | msgspec.UnsetType = msgspec.UNSET
    path: str | msgspec.UnsetType = msgspec.UNSET
    branch: str | msgspec.UnsetType | None = msgspec.UNSET
    mcp_servers: dict[str, dict[str, Any]] | msgspec.UnsetType = msgspec.field(
        default=msgspec.UNSET, name="mcpServers"
    )


def lease_view(holder: Holder, pool: str, place: Place | None) -> LeaseView:
    terms = holder.terms
    assert terms
    role = holder.request["role"]
    view = LeaseView(
        holder.id, pool, role, holder.tier, terms.token, holder.claimed_at, terms.expiry
    )
    if place:
        view.path, view.branch, view.mcp_servers = place.path, place.branch, place.mcp_servers
    return view


class Released(msgspec.Struct):
    saved: list[str]


class WorktreeView(msgspec.Struct):
    path: str
    pool: str | None
    state: Literal["leased", "held"]
    lease: str | None
    branch: str | None
    reason: str | None


class LeaseList(msgspec.Struct):
    leases: list[LeaseView]


class MemberView(msgspec.Struct):
    name: str
    path: str
    state: Literal["idle", "busy", "blocked", "resetting"]
    task: str | None
    tasks: int
    pressure: float | None
    drift: float


class PoolView(msgspec.Struct):
    name: str
    backend: str
    roles: list[str]
    capabilities: list[str]
    size_target_declared: int
    size_target_effective: int
    hot: int
    warm: int
    building: int
    leased: int
    held: int
    waiting: int
    why_short: str | None
    claims: dict[str, int]
    build_time: float | None
    build_failures: int
    last_error: str | None
    max_leases: int | None
    timeout: Duration | None
    lease_expiry: float | None
    sizing: SizingStats | None
    members: list[MemberView] | None


class LimitsView(msgspec.Struct):
    slots: int
    max_slots: int | None
    memory: int | None


class DaemonView(msgspec.Struct):
    pid: int
    url: str | None
    config: str | None
    config_changed: bool
    reloading: bool
    warnings: list[str]


class Overview(msgspec.Struct):
    """`daemon` is null for every token but the owner's."""

    pools: list[PoolView]
    worktrees: list[WorktreeView]
    limits: LimitsView
    draining: bool
    daemon: DaemonView | None


class Health(msgspec.Struct):
    ok: bool


class TaskBody(Spec, kw_only=True, forbid_unknown_fields=True):
    """Only `title` is needed."""

    # `intake` checks it, in its own words.
    priority: Annotated[int, Meta(extra_json_schema={"minimum": 0, "maximum": 4})] = 2


class AssignBody(msgspec.Struct, forbid_unknown_fields=True):
    pool: Name | None = None


class AnswerBody(msgspec.Struct, forbid_unknown_fields=True):
    answer: Answer
    question: str | None = None  # the task's `reason`, as whoever answers has read it


class TaskView(msgspec.Struct, kw_only=True):
    id: str
    title: str
    state: State
    outcome: str
    reason: str | None
    answers: list[Answer]
    kind: str
    priority: int
    tags: list[str]
    files: list[str]
    dependencies: list[str]
    manual: bool
    pool: str | None
    member: str | None
    path: str | None
    branch: str | None
    attempts: int
    token: str
    created_at: float
    started_at: float | None
    ended_at: float | None


class TaskDetail(TaskView, kw_only=True):
    description: str
    scores: list[Score]
    transcript: list[Entry]


class TaskList(msgspec.Struct):
    tasks: list[TaskView]
