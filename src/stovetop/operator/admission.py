"""Whether an AgentTask may run, once its namespace has been found to be served. No I/O."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..config.units import seconds, show_seconds
from ..errors import StovetopError
from .resources import TaskPolicy, TaskSpec, TaskStatus


class RefusedError(StovetopError):
    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Admitted(NamedTuple):
    capabilities: list[str]
    depth: int
    timeout: float

    def status(self) -> dict[str, Any]:
        return {"capabilities": self.capabilities, "depth": self.depth}


def admit(
    task: TaskSpec, parent: TaskStatus | None, offered: Sequence[str], policy: TaskPolicy | None
) -> Admitted:
    """Admit a task, or raise RefusedError. `offered` are its pool's capabilities."""
    capabilities, depth = _inherit(task, parent)
    if not policy:
        raise RefusedError("PolicyViolation", "its WarmPool runs no tasks; set `tasks.command`")
    for what, asked, allowed in (
        ("capability", capabilities, offered),
        ("role", [task.role], policy.roles),
        ("model", [task.model], policy.models),
    ):
        if allowed is not None and (others := [each for each in asked if each not in allowed]):
            named = f"no {what}" if others[0] is None else f"the {what} {others[0][:100]!r}"
            raise RefusedError(
                "PolicyViolation", f"it has {named}, and its WarmPool allows: {_list(allowed)}"
            )
    if depth > policy.max_depth:
        raise RefusedError(
            "PolicyViolation",
            f"it has {depth} ancestors, and its WarmPool's tasks.maxDepth is {policy.max_depth}",
        )
    return Admitted(capabilities, depth, _timeout(task, seconds(policy.max_timeout)))


def _inherit(task: TaskSpec, parent: TaskStatus | None) -> tuple[list[str], int]:
    """Return a task's capabilities and depth."""
    # They come from the parent's status, which unlike its spec only the operator writes.
    if task.parent is None:
        return list(task.capabilities or ()), 0
    if not parent or parent.capabilities is None:
        what = "was not admitted" if parent else "is not in its namespace"
        raise RefusedError("NoParent", f"its parent {task.parent!r} {what}")
    wanted = parent.capabilities if task.capabilities is None else task.capabilities
    if more := [each for each in wanted if each not in parent.capabilities]:
        raise RefusedError(
            "ExceedsParent",
            f"it asks for {_list(more)}, and its parent {task.parent!r} has only: "
            f"{_list(parent.capabilities)}",
        )
    return list(wanted), (parent.depth or 0) + 1


def _timeout(task: TaskSpec, most: float) -> float:
    try:
        timeout = most if task.timeout is None else seconds(task.timeout)
    except ValueError as error:
        raise RefusedError("Invalid", f"spec: timeout: {error}") from None
    if timeout > most:
        raise RefusedError(
            "PolicyViolation",
            f"its timeout is over its WarmPool's tasks.maxTimeout, {show_seconds(most)}",
        )
    return timeout


def _list(names: Sequence[str]) -> str:
    return ", ".join(names)[:1000] or "none"
