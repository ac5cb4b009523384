"""What commands share when they run a pool themselves, for want of a daemon."""

from ..backends import Home
from ..config import search, state
from ..config.file import Config


def home(config: Config, pool: str) -> Home:
    path = search.identity(str(config.path)) if config.path else None
    return Home(state.state_folder(path), path, pool)
