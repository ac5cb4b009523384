"""The worktree backend. `slot` has a slot's life in the pool, and `kept` what outlasts the pool."""

from ...config.settings import PoolSettings
from ...config.worktree import Worktree
from .. import Backend, Home


def create(template: Worktree, settings: PoolSettings, home: Home) -> Backend:
    from .backend import WorktreeBackend

    return WorktreeBackend(template, settings, home)
