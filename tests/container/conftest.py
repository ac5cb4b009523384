import socket
import tempfile

import pytest

from stovetop import Container, Pool
from support import images
from support.relay import Relay


@pytest.fixture(scope="module")
def reused(docker):
    """A container is slow to make, so tests that can share one do."""
    template = Container(image=images.PYTHON, memory="256MiB", disk="32MiB", processes=64)
    with Pool(template, size=1, reuse="reset") as pool:
        yield pool


@pytest.fixture
def lease(reused):
    reused.wait_ready()
    with reused.claim() as lease:
        yield lease


@pytest.fixture(scope="module", autouse=True)
def no_container_is_leaked(docker):
    before = {container["Id"] for container in docker.containers()}
    yield
    assert {container["Id"] for container in docker.containers()} <= before


@pytest.fixture
def relay(docker, monkeypatch):
    with tempfile.TemporaryDirectory() as folder:
        listener = socket.create_server(f"{folder}/relay.sock", family=socket.AF_UNIX)
        monkeypatch.setenv("DOCKER_HOST", f"unix://{folder}/relay.sock")
        with Relay(listener, docker) as relay:
            yield relay
