"""E2B's own SDKs, unmodified, against a real daemon."""

import pytest
from e2b_code_interpreter import Sandbox

from support.daemon import LISTEN, Daemon, e2b_env

CONFIG = f"""\
{LISTEN}
max_upload = "8MiB"

[tokens.alice]
pools = ["plots"]

[pools.default]
size = 2
roles = ["tester"]

[pools.plots]
size = 0
preload = ["pandas", "matplotlib.pyplot"]

[pools.online]
size = 0
network = "host"
"""


@pytest.fixture(scope="session")
def _daemon(sandboxes, tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("e2b"), CONFIG) as daemon:
        yield daemon.start()


@pytest.fixture(autouse=True)
def aim(monkeypatch):
    """Leads the SDKs to a daemon. Until then they have nowhere to go but a closed port."""

    def aim(url, key):
        for name, value in e2b_env(url, key).items():
            monkeypatch.setenv(name, value)

    aim("http://127.0.0.1:1", "e2b_0")
    return aim


@pytest.fixture
def daemon(_daemon, aim):
    aim(_daemon.url, _daemon.token())
    yield _daemon
    _daemon.release_all()


@pytest.fixture
def sandbox(daemon):
    return Sandbox.create()
