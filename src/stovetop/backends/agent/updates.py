"""One turn's updates, as lines of text for its listener."""

import json
from typing import Any

from acp import schema

from .turn import Listener

_MAX_DETAIL = 2000
_ENDED = ("completed", "failed")
_ToolCall = schema.ToolCallStart | schema.ToolCallProgress | schema.ToolCallUpdate


class Updates:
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
                self.listener.hear(
                    "tool", f"{update.status}: {_cut(about)}\n{_cut(output)}".strip()
                )
            elif is_new:
                self.listener.hear("tool", f"started: {_cut(about)}")

    def about(self, call: _ToolCall) -> str:
        """A later update has only the fields that have changed. Whoever allows it must see all."""
        title, given = self._calls.get(call.tool_call_id, ("a tool", None))
        title, given = self._calls[call.tool_call_id] = call.title or title, call.raw_input or given
        return f"{title} {json.dumps(given, ensure_ascii=False)}" if given else title


def _text(block: Any) -> str:
    return block.text if isinstance(block, schema.TextContentBlock) else f"[{block.type}]"


def _output(part: Any) -> str:
    if isinstance(part, schema.ContentToolCallContent):
        return _text(part.content)
    return f"[changed {part.path}]" if isinstance(part, schema.FileEditToolCallContent) else ""


def _cut(text: str) -> str:
    return text if len(text) <= _MAX_DETAIL else f"{text[:_MAX_DETAIL]} [...]"
