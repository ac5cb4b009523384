"""The agent backend: a worktree, with a coding agent booted in it.

`connection` speaks the Agent Client Protocol over `stdio`, `slot` has a member's life in its pool,
and `finish` puts a task's work on its branch. Only `connection` needs the protocol's SDK.
"""

from importlib.util import find_spec

from ...config.agent import Agent
from ...config.settings import PoolSettings
from ...errors import ConfigError
from .. import Backend, Home


def check_installed() -> None:
    if not (find_spec("acp") and find_spec("numpy")):
        raise ConfigError("agents need more packages; run `pip install 'stovetop[agents]'`")


def create(template: Agent, settings: PoolSettings, home: Home) -> Backend:
    check_installed()
    from .slot import AgentBackend

    return AgentBackend(template, settings, home)
