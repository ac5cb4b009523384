"""What an agent says to a lease's holder, kept for the result of `prompt`."""

from ..pipes import cut_mark
from .turn import Answer, Heard, Question


class Reply:
    def __init__(self, cap: int) -> None:
        self._cap = cap
        self._said, self._done = bytearray(), bytearray()

    def hear(self, kind: Heard, text: str) -> None:
        kept, end = (self._said, "") if kind == "agent" else (self._done, "\n")
        if kind != "thought" and len(kept) <= self._cap:
            kept += (text + end).encode("utf-8", "replace")

    async def ask(self, question: Question) -> Answer:
        """A call has nobody to ask."""
        return "deny"

    def output(self) -> list[tuple[str, bool]]:
        """Its messages and its tool calls, each with whether it was cut."""
        return [self._text(self._said), self._text(self._done)]

    def _text(self, kept: bytearray) -> tuple[str, bool]:
        is_cut = len(kept) > self._cap
        return kept[: self._cap].decode("utf-8", "replace") + cut_mark(self._cap) * is_cut, is_cut
