"""Which engine is used: by DOCKER_HOST, by Docker's contexts, or by the usual sockets."""

import hashlib
import json
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from stovetop import BuildError, ConfigError, Container, Pool
from stovetop.backends.container import address
from support import images
from support.authority import docker_style_authority, server_context
from support.machine import REPO, system_program
from support.relay import Relay

SHELL = Container(image=images.BUSYBOX)
# The packages' own modules need libraries that this Python does not have.
HANDSHAKES = """
import socket, sys, types
for name in ("stovetop", "stovetop.backends", "stovetop.backends.container", "stovetop.config"):
    sys.modules[name] = package = types.ModuleType(name)
    package.__path__ = [sys.argv[1] + "/" + name.replace(".", "/")]
from stovetop.backends.container import address
from stovetop.transport.endpoint import Endpoint
found = address.find()
for tls in (found.tls, Endpoint(found.url, "token", sys.argv[2])._tls):
    with socket.create_connection((found.host, found.port)) as link:
        tls.wrap_socket(link, server_hostname=found.host).close()
"""


@pytest.fixture
def context(monkeypatch, tmp_path):
    """Runs `docker context`, with no DOCKER_HOST and no usual socket to fall back on."""
    monkeypatch.delenv("DOCKER_HOST")
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    monkeypatch.setattr(address, "usual_sockets", list)

    def run(*arguments):
        env = {"HOME": str(tmp_path), "DOCKER_CONFIG": str(tmp_path), "PATH": "/nonexistent"}
        command = [system_program("docker"), "context", *arguments]
        subprocess.run(command, env=env, check=True, capture_output=True)

    return run


def test_a_context_is_chosen_as_docker_chooses_it(context, monkeypatch):
    for name in ("used", "named"):
        context("create", name, "--docker", f"host=unix:///nonexistent/{name}")
    context("use", "used")
    assert address.find().path == "/nonexistent/used"
    with Pool(SHELL, size=0) as pool, pytest.raises(BuildError, match="Docker context 'used'"):
        pool.claim()
    monkeypatch.setenv("DOCKER_CONTEXT", "named")
    assert address.find().path == "/nonexistent/named"
    monkeypatch.setenv("DOCKER_CONTEXT", "absent")
    with pytest.raises(ConfigError, match="context 'absent' does not exist"):
        address.find()
    monkeypatch.setenv("DOCKER_CONTEXT", "default")
    with pytest.raises(BuildError, match="no container engine was found"):
        address.find()
    monkeypatch.setenv("DOCKER_HOST", "unix:///nonexistent/host")
    monkeypatch.setenv("DOCKER_CONTEXT", "named")
    assert address.find().path == "/nonexistent/host"


def test_a_context_that_cannot_be_used_is_named(context, tmp_path, caplog):
    (tmp_path / "config.json").write_text("{")
    with pytest.raises(BuildError, match="no container engine was found"):
        address.find()
    assert "config.json cannot be read" in caplog.text
    (tmp_path / "config.json").write_text('{"currentContext": "far"}', encoding="utf-8-sig")
    (folder := tmp_path / "contexts/meta" / hashlib.sha256(b"far").hexdigest()).mkdir(parents=True)
    by_ssh = {"Endpoints": {"docker": {"Host": "ssh://me@far.invalid"}}}
    for meta, words in ((by_ssh, "forward its socket"), ([], "cannot be read")):
        (folder / "meta.json").write_text(json.dumps(meta))
        with pytest.raises(ConfigError, match=f"context 'far'.*{words}"):
            address.find()


def test_a_contexts_certificates_are_used(docker, context, tmp_path):
    docker_style_authority(tmp_path)
    listener = socket.create_server(("127.0.0.1", 0))
    files = ",".join(f"{name}={tmp_path}/{name}.pem" for name in ("ca", "cert", "key"))
    host = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
    context("create", "far", "--docker", f"host={host},{files}")
    context("use", "far")
    with Relay(listener, docker, server_context(tmp_path, wants_client=True)):  # noqa: SIM117
        with Pool(SHELL, size=0) as pool, pool.claim() as lease:
            assert lease.exec("echo there").stdout == "there\n"


def test_a_current_python_trusts_an_authority_made_as_docker_says(docker, current_python, tmp_path):
    docker_style_authority(tmp_path)
    listener = socket.create_server(("127.0.0.1", 0))
    env = {"DOCKER_HOST": f"tcp://127.0.0.1:{listener.getsockname()[1]}", "DOCKER_TLS_VERIFY": "1"}
    command = [current_python, "-Bc", HANDSHAKES, REPO / "src", tmp_path / "ca.pem"]
    with Relay(listener, docker, server_context(tmp_path)):
        subprocess.run(command, env=env | {"DOCKER_CERT_PATH": str(tmp_path)}, check=True)


@pytest.fixture
def home(monkeypatch):
    """A short home folder, outside which no socket is looked for."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("DOCKER_HOST", "XDG_DATA_HOME"):
            monkeypatch.delenv(name, raising=False)
        for name, below in (("HOME", ""), ("TMPDIR", "/T/"), ("XDG_RUNTIME_DIR", "/run")):
            monkeypatch.setenv(name, folder + below)
        usual = address.usual_sockets
        ours = lambda: [path for path in usual() if path.startswith(folder)]  # noqa: E731
        monkeypatch.setattr(address, "usual_sockets", ours)
        yield Path(folder)


@pytest.mark.parametrize(
    "name",
    [
        ".orbstack/run/docker.sock",
        "T/podman/podman-machine-default-api.sock",
        ".local/share/containers/podman/machine/podman.sock",
        ".local/share/containers/podman/machine/qemu/podman.sock",
    ],
)
def test_the_socket_of_a_virtual_machine_is_found(home, name):
    (path := home / name).parent.mkdir(parents=True)
    with socket.create_server(str(path), family=socket.AF_UNIX):
        assert address.find().path == str(path)


def test_advice_for_macos_has_no_systemctl(home, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(BuildError, match="podman machine start") as refused:
        address.find()
    assert "systemctl" not in str(refused.value)
