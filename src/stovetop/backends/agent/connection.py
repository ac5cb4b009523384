"""The Agent Client Protocol, with one agent: sessions, prompts, and its requests for permission."""

import asyncio
import contextlib
import json
from collections.abc import Awaitable
from importlib.metadata import version
from typing import Any, TypeVar, cast

import acp
from acp import schema
from acp.core import ClientSideConnection
from pydantic import ValidationError

from ...config.agent import Agent
from ...config.units import seconds, show_seconds
from ...config.worktree import McpServer
from ...execution.countdown import Countdown
from .stdio import Stdio
from .turn import AgentError, Answer, Listener, Question, Session, check_stop

T = TypeVar("T")

_US = schema.Implementation(name="stovetop", version=version("stovetop"))
_BOOT_TIMEOUT = 120.0  # `npx` may have to download it.
_BANNER_TIMEOUT = 10.0
_CANCEL_TIMEOUT = 2.0
_MAX_DETAIL = 2000
_ENDED = ("completed", "failed")
_ToolCall = schema.ToolCallStart | schema.ToolCallProgress | schema.ToolCallUpdate
_NEEDS_LOGIN = acp.RequestError.auth_required().code
# Options are told apart by their kind, since each agent has its own ids. The first that fits wins.
_KINDS: dict[Answer, tuple[str, ...]] = {
    "allow": ("allow_once",),
    "always": ("allow_always",),
    "deny": ("reject_once", "reject_always"),
}


class Updates:
    """Turns the updates of one turn into lines of text for its listener."""

    def __init__(self, listener: Listener) -> None:
        self.listener = listener
        self._calls: dict[str, tuple[str, object]] = {}  # the title and input of those under way

    def add(self, update: object) -> None:
        if isinstance(update, schema.AgentMessageChunk):
            self.listener.hear("agent", _text(update.content))
        elif isinstance(update, schema.AgentThoughtChunk):
            self.listener.hear("thought", _text(update.content))
        elif isinstance(update, schema.ToolCallStart | schema.ToolCallProgress):
            is_new, about = update.tool_call_id not in self._calls, self.about(update)
            if update.status in _ENDED:
                del self._calls[update.tool_call_id]
                output = "\n".join(map(_output, update.content or ())).strip()
                told = f"{update.status}: {_cut(about)}\n{_cut(output)}"
                self.listener.hear("tool", told.strip())
            elif is_new:
                self.listener.hear("tool", f"started: {_cut(about)}")

    def about(self, call: _ToolCall) -> str:
        """Describe a tool call in full, for whoever allows it. An update has only changes."""
        title, given = self._calls.get(call.tool_call_id, ("a tool", None))
        title, given = self._calls[call.tool_call_id] = call.title or title, call.raw_input or given
        return f"{title} {json.dumps(given, ensure_ascii=False)}" if given else title


class Connection:
    """Its methods raise AgentError. After one that sets `stdio.fault`, the agent is of no use."""

    def __init__(
        self, stdio: Stdio, template: Agent, tree: str, servers: dict[str, McpServer]
    ) -> None:
        self.stdio = stdio
        self.session = Session("")
        self._template = template
        self._tree = tree
        self._servers = servers
        self._stall_timeout = seconds(template.stall_timeout)
        self._can_close = False
        self._updates: Updates | None = None  # during a turn
        self._asking = asyncio.Lock()
        self._question: asyncio.Task[Answer] | None = None
        self._waiting: tuple[asyncio.Timeout, float] | None = None
        self._countdown: Countdown | None = None  # to the end of the silence that it allows
        self._sdk = ClientSideConnection(cast(acp.Client, self), stdio)
        stdio.on_line = self._restart_countdown

    async def begin(self) -> None:
        hello = self._sdk.initialize(acp.PROTOCOL_VERSION, client_info=_US)
        agent = await self._request(hello, min(self._stall_timeout, _BOOT_TIMEOUT))
        if agent.protocol_version != acp.PROTOCOL_VERSION:
            raise AgentError(
                f"the agent speaks version {agent.protocol_version} of the protocol, and "
                f"stovetop version {acp.PROTOCOL_VERSION}"
            )
        can = agent.agent_capabilities and agent.agent_capabilities.session_capabilities
        self._can_close = bool(can and can.close)
        await self.new_session()

    async def new_session(self) -> None:
        timeout = min(self._stall_timeout, _BOOT_TIMEOUT)
        if self._can_close and self.session.id:  # Else it keeps the old one's memory and servers.
            with contextlib.suppress(AgentError):
                await self._request(self._sdk.close_session(self.session.id), timeout)
        servers: list[Any] = [
            schema.McpServerStdio(
                name=name,
                command=server.command,
                args=list(server.args),
                env=[schema.EnvVariable(name=k, value=v) for k, v in server.env.items()],
            )
            for name, server in self._servers.items()
        ]
        made = await self._request(self._sdk.new_session(self._tree, mcp_servers=servers), timeout)
        self.session = Session(made.session_id)

    async def prompt(self, text: str, listener: Listener) -> None:
        """Return at the end of its turn. To cancel this asks it to stop, and waits a moment."""
        self._updates = Updates(listener)
        asked = self._sdk.prompt(self.session.id, [schema.TextContentBlock(type="text", text=text)])
        turn = asyncio.create_task(self._request(asked, self._stall_timeout))
        try:
            await asyncio.wait([turn])
            check_stop(turn.result().stop_reason)
        finally:
            self._updates = None
            if self._question:
                self._question.cancel()
            if not turn.done():
                await self._interrupt(turn)

    async def close(self) -> None:
        await self._sdk.close()

    # What the SDK calls

    async def session_update(self, session_id: str, update: Any, **_: Any) -> None:
        if session_id != self.session.id:
            return
        if isinstance(update, schema.UsageUpdate):
            self.session.pressure = update.used / update.size if update.size > 0 else None
        elif self._updates:
            self._updates.add(update)

    async def request_permission(
        self, options: list[schema.PermissionOption], tool_call: schema.ToolCallUpdate, **_: Any
    ) -> schema.RequestPermissionResponse:
        ids = {option.kind: option.option_id for option in reversed(options)}
        offered = {
            answer: next(ids[kind] for kind in kinds if kind in ids)
            for answer, kinds in _KINDS.items()
            if not ids.keys().isdisjoint(kinds)
        }
        answer, updates = None, self._updates
        async with self._asking:
            if updates and updates is self._updates:
                answers = list(dict.fromkeys([*offered, "deny"]))
                answer = await self._decide(Question(updates.about(tool_call), answers), updates)
        self._restart_countdown()
        if answer not in offered:
            denied = schema.DeniedOutcome(outcome="cancelled")
            return schema.RequestPermissionResponse(outcome=denied)
        chosen = schema.AllowedOutcome(outcome="selected", option_id=offered[answer])
        return schema.RequestPermissionResponse(outcome=chosen)

    async def _decide(self, question: Question, updates: Updates) -> Answer | None:
        """Answer a request for permission, or return None if the turn ends first."""
        answer: Answer = question.answers[0] if self._template.permissions == "allow" else "deny"
        if self._template.permissions == "ask":
            self._question = asked = asyncio.create_task(updates.listener.ask(question))
            self._restart_countdown()
            try:
                await asyncio.wait([asked])
            finally:
                self._question = None
                asked.cancel()  # The agent may take its question back.
            if asked.cancelled():
                return None
            answer = asked.result()
        updates.listener.hear("permission", f"{answer}: {question.text}")
        return answer

    async def _interrupt(self, turn: asyncio.Task[Any]) -> None:
        try:
            with contextlib.suppress(ConnectionError):
                await self._sdk.cancel(self.session.id)
            await asyncio.wait([turn], timeout=_CANCEL_TIMEOUT)
        finally:
            if not turn.done():
                self.stdio.end("did not stop when it was told to")
            turn.add_done_callback(lambda done: done.cancelled() or done.exception())

    async def _request(self, request: Awaitable[T], timeout: float) -> T:
        stdio = self.stdio
        try:
            async with asyncio.timeout(None) as deadline:
                self._waiting = deadline, timeout
                self._restart_countdown()
                return await request
        except acp.RequestError as error:
            raise AgentError(_explained(error)) from None
        except TimeoutError:
            limit = ", its stall_timeout" * (timeout == self._stall_timeout)
            stalled = f"sent nothing for {show_seconds(timeout)}{limit}"
            stdio.end("did not answer" if stdio.banner else f"stalled: it {stalled}")
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"])) or "result"
            stdio.end(f"gave an answer that the protocol does not allow ({where}: {first['msg']})")
        except ConnectionError:
            stdio.end("broke the protocol")
        finally:
            self._waiting = None
            self._restart_countdown()
        banner = stdio.banner
        printed = f", having printed {banner[-1]} in place of a message" if banner else ""
        raise AgentError(f"the agent {stdio.fault}{printed}")

    def _restart_countdown(self) -> None:
        """Restart the stall timeout. It does not run while a person thinks over a question."""
        if self._countdown:
            self._countdown.cancel()
        if self._waiting and not self._waiting[0].expired() and not self._question:
            deadline, timeout = self._waiting
            timeout = min(timeout, _BANNER_TIMEOUT) if self.stdio.banner else timeout
            self._countdown = Countdown(timeout, lambda: deadline.reschedule(0))


def _explained(error: acp.RequestError) -> str:
    said = f"{error}{f' ({error.data})' if error.data else ''}"[:1000]
    if error.code == _NEEDS_LOGIN:
        return (
            f"the agent needs a login: {said}. Log in with its own command, or set its key in env"
        )
    return f"the agent answered with an error: {said}"


def _text(block: Any) -> str:
    return block.text if isinstance(block, schema.TextContentBlock) else f"[{block.type}]"


def _output(part: Any) -> str:
    if isinstance(part, schema.ContentToolCallContent):
        return _text(part.content)
    return f"[changed {part.path}]" if isinstance(part, schema.FileEditToolCallContent) else ""


def _cut(text: str) -> str:
    return text if len(text) <= _MAX_DETAIL else f"{text[:_MAX_DETAIL]} [...]"
