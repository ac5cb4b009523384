"""Where a pool's image comes from, and what happens when its name moves to another."""

import base64
import json
import subprocess
import sys

import pytest

from stovetop import BuildError, ConfigError, Container, Pool
from support import images
from support.daemon import COMMAND, until
from support.machine import REPO


@pytest.fixture(scope="module")
def registry(docker, tmp_path_factory):
    """On the loopback of the engine's own network."""
    layer = tmp_path_factory.mktemp("registry") / "layer.tar"
    layer.write_bytes(images.busybox(marked="pulled"))
    command = ["nsenter", f"--net={docker.network()}", sys.executable]
    command += [REPO / "tests/support/registry.py", layer]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        yield f"127.0.0.1:{int(server.stdout.readline())}"
        server.kill()


@pytest.fixture
def logged_in(registry, monkeypatch, tmp_path):
    login = {"auth": base64.b64encode(b"me:secret").decode()}
    (tmp_path / "config.json").write_text(json.dumps({"auths": {registry: login}}))
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))


def test_an_image_is_pulled_with_the_users_login_and_shows_progress(registry, logged_in, tmp_path):
    config = f'[pools.default]\nbackend = "container"\nimage = "{registry}/private"\n'
    (tmp_path / "stovetop.toml").write_text(config)
    command = [*COMMAND, "run", "--", "cat", "-", "/mark"]
    run = subprocess.run(command, cwd=tmp_path, input="was ", capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, "was pulled")
    assert f"pulling {registry}/private:latest: " in run.stderr and "iB of " in run.stderr


def test_an_image_that_does_not_exist_is_named(registry, logged_in):
    with (
        Pool(Container(image=f"{registry}/absent:1"), size=2) as pool,
        pytest.raises(BuildError, match=r"absent:1 is not on the engine.*Check its name"),
    ):
        pool.wait_ready()


def test_a_dockerfile_is_built_from_its_folder_and_its_user_and_volumes_are_kept(tmp_path, caplog):
    steps = 'COPY . /app\nENV A=1\nUSER 1234\nVOLUME /data\nENTRYPOINT ["false"]\n'
    files = {"Dockerfile": f"FROM {images.BUSYBOX}\n{steps}", ".dockerignore": "# a\n*.env\n"}
    for name, text in {**files, "secret.env": "", "kept": ""}.items():
        (tmp_path / name).write_text(text)
    with Pool(Container(dockerfile=tmp_path, env={"B": "2"}), size=1, reuse="reset") as pool:
        pool.wait_ready()
        seen = set()
        for _ in range(2):
            with pool.claim() as lease:
                result = lease.exec("uname -n; id -u; echo $A$B /app/* /data/*; touch /data/left")
                seen.add((result.stdout, result.stderr))
    ((stdout, stderr),) = seen
    assert stdout.endswith("\n1234\n12 /app/Dockerfile /app/kept /data/*\n") and not stderr
    assert "Step 2/6 : COPY" in caplog.text


def test_a_dockerfile_that_fails_or_is_missing_says_why(tmp_path):
    with pytest.raises(ConfigError, match="there is no file"):
        Pool(Container(dockerfile=tmp_path))
    for step, words in (
        ("echo it broke; false", r"(?s)did not build.*non-zero code.*it broke"),
        ("rm /bin/sh", "must have /bin/sh"),
        ("rm /bin/mkfifo", "lacks mkfifo"),
        ("echo toor:x:0:0::/: >/etc/passwd\nUSER toor", "root by another name"),
    ):
        (tmp_path / "Dockerfile").write_text(f"FROM {images.BUSYBOX}\nRUN {step}\n")
        with (
            Pool(Container(dockerfile=tmp_path / "Dockerfile"), size=0) as pool,
            pytest.raises(BuildError, match=words),
        ):
            pool.claim()


def test_a_pool_keeps_the_image_that_it_built_when_its_dockerfile_is_built_again(tmp_path):
    (tmp_path / "context").mkdir()
    (link := tmp_path / "context/Dockerfile").symlink_to(file := tmp_path / "elsewhere")
    file.write_text(f"FROM {images.BUSYBOX}\n")
    with Pool(Container(dockerfile=link), size=0) as pool:
        pool.claim().release()
        file.write_text(f"FROM {images.BUSYBOX}\nRUN rm /bin/sh\n")
        with Pool(Container(dockerfile=link), size=0) as other, pytest.raises(BuildError):
            other.claim()
        assert pool.claim().exec("true").ok


def test_a_tag_that_names_another_image_rolls_the_pool_without_emptying_it(docker):
    def is_rolled():
        assert pool.stats().hot >= 1
        return [each["ImageID"] for each in docker.containers()] == [new] * 2

    docker.add_image(name := "localhost/stovetop-test/moving:1", images.busybox(marked="old"))
    settings = {"size": 1, "warm_size": 1, "reuse": "reset", "health_interval": 0.1}
    with Pool(Container(image=name), **settings) as pool:
        lease = pool.claim()
        pool.wait_ready()
        docker.add_image(name, images.busybox(marked="new"))
        new = docker.api.inspect_image(name)["Id"]
        until(lambda: new in [each["ImageID"] for each in docker.containers()])
        assert lease.read_file("/mark") == b"old"
        lease.release()
        until(is_rolled)
        assert pool.claim().read_file("/mark") == b"new"
