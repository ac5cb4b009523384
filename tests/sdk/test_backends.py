"""Containers and pods have no guests of ours, and start the supervisor on their own Python."""

import pytest
from e2b import PtySize, SandboxException
from e2b_code_interpreter import Sandbox

from support import images
from support.cluster import PYTHON
from support.daemon import LISTEN, until


def use_everything(sandbox):
    files, commands = sandbox.files, sandbox.commands
    watch = files.watch_dir("~")
    path = files.write("a.txt", "é").path
    assert commands.run(f"cat {path}; echo $A").stdout == "éclaim\n"
    assert [each.name for each in files.list(".")] == ["a.txt"]
    assert watch.get_new_events()[0].name == "a.txt"
    handle = commands.run("wc -c", background=True, stdin=True)
    handle.send_stdin(bytes(500_000))
    handle.close_stdin()
    assert handle.wait().stdout == "500000\n"
    terminal = sandbox.pty.create(PtySize(rows=24, cols=80))
    sandbox.pty.send_stdin(terminal.pid, b"test -t 0 && exit\n")
    assert terminal.wait().exit_code == 0

    context = sandbox.create_code_context()
    assert sandbox.run_code("x = open('a.txt').read(); x").text == "é"
    assert sandbox.run_code("y = 1; x", context=context).error.name == "NameError"
    sandbox.restart_code_context(context)
    assert sandbox.run_code("y", context=context).error.name == "NameError"
    commands.run("sleep 1000", background=True)


def test_a_container_is_a_sandbox_and_the_next_holder_finds_nothing(docker, start_daemon, aim):
    pools = {"python": images.PYTHON, "bare": images.BUSYBOX}
    daemon = start_daemon(
        f'{LISTEN}[defaults]\nbackend = "container"\nreuse = "reset"\nsize = 1\n'
        + "".join(f'[pools.{name}]\nimage = "{image}"\n' for name, image in pools.items())
    )
    aim(daemon.url, daemon.token())
    with Sandbox.create("python", envs={"A": "claim"}) as sandbox:
        use_everything(sandbox)
        assert sandbox.pause() and "paused" in {each["State"] for each in docker.containers()}
        assert sandbox.connect().run_code("x").text == "é"
    until(lambda: daemon.events(kind="reset"))
    with Sandbox.create("python") as sandbox:
        assert not sandbox.files.list(".") and sandbox.run_code("x").error
        assert sandbox.commands.run("grep -l '^slee[p]' /proc/*/cmdline || :").stdout == ""
        sandbox.pause()
    assert not daemon.events(kind="reset_failed")

    with Sandbox.create("bare") as sandbox:
        assert sandbox.files.read(sandbox.files.write("a", "b").path) == "b"
        with pytest.raises(SandboxException, match="no Python"):
            sandbox.commands.run("true")


def test_a_pod_is_a_sandbox_that_cannot_be_paused(cluster, start_daemon, aim):
    daemon = start_daemon(
        f'{LISTEN}[pools.default]\nbackend = "pod"\nimage = "{PYTHON}"\nsize = 0\n'
        f'namespace = "{cluster.namespace()}"\nkubeconfig = "{cluster.kubeconfig}"\n'
    )
    aim(daemon.url, daemon.token())
    with Sandbox.create(envs={"A": "claim"}, timeout=600) as sandbox:
        use_everything(sandbox)
        with pytest.raises(SandboxException, match="cannot be paused"):
            sandbox.pause()
        assert sandbox.run_code("x").text == "é"
        (lease,) = daemon.http("GET", "/api/leases").json["leases"]
        assert lease["expiry"] == 660, "it would outlast a daemon's restart for ever"
