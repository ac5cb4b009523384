import contextlib
import functools
import gc
import importlib.util
import os
import shutil
import signal
import sys

import pytest
import trustme
from hypothesis import HealthCheck, settings

from stovetop import IsolationError, Pool, Sandbox
from support import engines, redis_server, repos
from support.cluster import running as running_cluster
from support.daemon import Daemon
from support.machine import current_release, lacking

# Only tests of the slow tier use anyio's plugin, and `make test` does not install it.
pytest_plugins = ["anyio.pytest_plugin"] if importlib.util.find_spec("anyio") else []

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    # A script's background job ignores SIGINT, and so would the programs that tests interrupt.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    # Linux can share the CPU out by session and cgroup. In one session, all workers and their
    # daemons together would get no more than a single busy sandbox or worktree.
    if hasattr(config, "workerinput"):
        os.setsid()


def pytest_collection_finish():
    """Spare the garbage collector the modules and tests, which last for the whole run."""
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and os.geteuid() != 0:
        lacking("needs root")


@pytest.fixture(autouse=True, scope="session")
def own_settings(tmp_path_factory):
    """No test may find the user's own configuration, daemon, Docker, cluster or git settings."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("CONFIG", "STATE_DIR", "URL", "TOKEN"):
            patch.delenv(f"STOVETOP_{name}", raising=False)
        for name in [name for name in os.environ if name.startswith("DOCKER_")]:
            patch.delenv(name)
        patch.setenv("DOCKER_HOST", "unix:///nonexistent")
        patch.setenv("DOCKER_CONFIG", str(tmp_path_factory.mktemp("logins")))
        patch.setenv("KUBECONFIG", "/nonexistent")
        patch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        for name in [name for name in os.environ if name.startswith("GIT_")]:
            patch.delenv(name)
        (settings := tmp_path_factory.mktemp("git") / "config").write_text(repos.SETTINGS)
        patch.setenv("GIT_CONFIG_GLOBAL", str(settings))
        patch.setenv("GIT_CONFIG_NOSYSTEM", "1")
        # Importing aiohttp loads every trusted authority, which is a sixth of a daemon's start.
        trustme.CA().cert_pem.write_to_path(trusted := tmp_path_factory.mktemp("tls") / "ca.pem")
        patch.setenv("SSL_CERT_FILE", str(trusted))
        yield


@functools.cache
def _why_no_sandbox():
    try:
        with Pool(Sandbox(), size=0) as pool, pool.claim():
            return None
    except IsolationError as error:
        return str(error)


@pytest.fixture(scope="session")
def sandboxes():
    if reason := _why_no_sandbox():
        lacking(reason)


@pytest.fixture(scope="session")
def has_git():
    if not shutil.which("git"):
        lacking("needs git")


@pytest.fixture(scope="session")
def current_git():
    """The path of a git that has reftable."""
    return current_release("git")


@pytest.fixture(scope="session")
def current_python():
    """The path of Python 3.14, with no packages."""
    return current_release("python")


@pytest.fixture(
    scope="module", params=["ours", pytest.param("3.14", marks=pytest.mark.uses("current_python"))]
)
def interpreter(request):
    """The path of each interpreter that a template is tried with."""
    if request.param == "ours":
        return sys.executable
    return str(request.getfixturevalue("current_python"))


@pytest.fixture(scope="session")
def has_torch():
    if not importlib.util.find_spec("torch"):
        lacking("needs PyTorch: pip install torch")


@pytest.fixture(scope="session")
def docker(own_settings):
    """It is the engine of every pool from here on."""
    with engines.docker() as engine, pytest.MonkeyPatch.context() as patch:
        patch.setenv("DOCKER_HOST", engine.host)
        yield engine


@pytest.fixture(scope="session")
def podman():
    with engines.private("podman") as engine:
        yield engine


@pytest.fixture(scope="session")
def cluster():
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
def redis():
    with redis_server.running() as server:
        yield server


@pytest.fixture
def start(sandboxes, start_daemon):
    return start_daemon


@pytest.fixture
def start_daemon(tmp_path):
    """Starts a daemon, which lasts as long as the test."""
    with contextlib.ExitStack() as stack:
        yield lambda config="", folder=tmp_path, **env: stack.enter_context(
            Daemon(folder, config, **env)
        ).start()
