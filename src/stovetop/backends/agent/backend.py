"""Builds a pool's members."""

import msgspec

from ...config.agent import Agent
from ...config.settings import PoolSettings
from ...store.worktrees import Record, SlotFolder
from .. import Home, Order
from ..worktree.backend import WorktreeBackend
from .slot import AgentSlot


class AgentBackend(WorktreeBackend):
    def __init__(self, template: Agent, settings: PoolSettings, home: Home) -> None:
        # The agent starts its MCP servers itself, as it boots. Few holders need a guest.
        worktree = msgspec.structs.replace(template, mcp_servers={})
        super().__init__(worktree, msgspec.structs.replace(settings, size=0), home)
        self._agent = template

    def _slot(self, folder: SlotFolder, record: Record, order: Order) -> AgentSlot:
        return AgentSlot(folder, record, self._recipe, order, self._agent)
