import pytest

from support.daemon import LISTEN, Daemon

SHARED = f"""\
{LISTEN}
max_upload = "3MiB"
max_body = "64KiB"
max_waiting = 3

[tokens.alice]
pools = ["main", "single"]
max_leases = 2

[tokens.bob]

[pools.main]
size = 2
roles = ["qa"]
capabilities = ["python", "shell"]

[pools.single]
size = 1
max_leases = 1

[pools."odd/{{näme}} %"]
size = 0
lease_expiry = "50ms"
"""


@pytest.fixture(scope="session")
def _shared(sandboxes, tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("shared"), SHARED) as daemon:
        yield daemon.start()


@pytest.fixture
def shared(_shared):
    """One daemon for the tests that change nothing but leases."""
    yield _shared
    _shared.release_all()
