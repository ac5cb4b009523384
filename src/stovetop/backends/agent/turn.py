"""What passes between an agent and whoever has prompted it, in words that need no SDK."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from ...errors import StovetopError

Answer = Literal["allow", "always", "deny"]
Heard = Literal["agent", "thought", "tool", "permission"]

_STOPPED = {
    "max_tokens": "it ran out of tokens",
    "max_turn_requests": "it reached its limit of requests to the model",
    "refusal": "its model refused to go on",
    "cancelled": "it cancelled the turn",
}


class AgentError(StovetopError):
    """The agent did not see its turn through."""


@dataclass(eq=False)
class Session:
    """One context. A member gets another when it is recycled, or its agent is started again."""

    id: str
    pressure: float | None = None  # tokens used / window, if the agent says


class Question(NamedTuple):
    text: str
    answers: list[Answer]


class Listener(Protocol):
    def hear(self, kind: Heard, text: str) -> None:
        """Take the agent's output. `agent` and `thought` come in pieces, and the others whole."""

    async def ask(self, question: Question) -> Answer:
        """Answer a question. They come one at a time, and only with `permissions = "ask"`."""


def check_stop(reason: str) -> None:
    if reason != "end_turn":
        raise AgentError(f"the agent stopped early: {_STOPPED.get(reason, reason)}")
