import pytest
from e2b import (
    CommandExitException,
    InvalidArgumentException,
    NotFoundException,
    PtySize,
    SandboxException,
    TimeoutException,
)
from e2b_code_interpreter import Sandbox

from support.daemon import until


def read_until(handle, wanted):
    """`handle` is an iterator of a command's events."""
    seen = ""
    for out, err, pty in handle:
        seen += out or err or pty.decode()
        if wanted in seen:
            return seen
    pytest.fail(f"{wanted!r} is not in {seen!r}")


def test_a_command_has_its_streams_its_code_and_its_own_variables(daemon):
    sandbox = Sandbox.create(envs={"A": "claim", "B": "claim"})
    with pytest.raises(CommandExitException) as failed:
        sandbox.commands.run("echo $A $B; pwd >&2; exit 3", envs={"B": "$(own)"}, cwd="/tmp")
    assert (failed.value.stdout, failed.value.stderr) == ("claim $(own)\n", "/tmp\n")
    assert failed.value.exit_code == 3
    assert sandbox.commands.run("echo $B; cat").stdout == "claim\n"


def test_output_comes_while_the_command_runs_and_input_goes_to_it(sandbox):
    handle = sandbox.commands.run("cat; echo bye", background=True, stdin=True)
    handle.send_stdin("é\n")
    events = iter(handle)
    assert read_until(events, "\n") == "é\n"
    sandbox.commands.stream_input(handle.pid, ["a", b"b"])
    handle.close_stdin()
    assert read_until(events, "bye\n") == "abbye\n"


def test_much_output_and_input_arrive_whole(sandbox):
    assert sandbox.commands.run("seq 1000000").stdout.split() == list(map(str, range(1, 1000001)))
    handle = sandbox.commands.run("wc -c", background=True, stdin=True)
    handle.send_stdin(bytes(3_000_000))
    handle.close_stdin()
    assert handle.wait().stdout == "3000000\n"


def test_a_command_that_nobody_reads_holds_up_no_other(sandbox):
    flood = sandbox.commands.run("yes", background=True)
    until(lambda: "pipe" in sandbox.commands.run(f"cat /proc/{flood.pid}/wchan").stdout)
    assert sandbox.files.make_dir("still") and flood.kill() and not sandbox.commands.list()


def test_a_background_command_outlasts_its_client_and_is_killed_with_its_children(sandbox):
    handle = sandbox.commands.run("sleep 1000 & echo $!; cat; :", background=True, stdin=True)
    child = read_until(iter(handle), "\n").strip()
    handle.disconnect()
    (listed,) = sandbox.commands.list()
    assert listed.pid == handle.pid and "sleep 1000" in listed.args[-1]
    again = sandbox.commands.connect(handle.pid)
    assert again.kill() and not again.kill() and not sandbox.commands.list()
    with pytest.raises(CommandExitException, match="code -1"):
        again.wait()
    until(lambda: not sandbox.files.exists(f"/proc/{child}"))
    with pytest.raises(NotFoundException):
        sandbox.commands.connect(handle.pid)


def test_what_a_command_leaves_running_may_go_on_printing(sandbox):
    script = "mkfifo go; (read <go; seq 100000; touch done) &"
    assert sandbox.commands.run(script).stdout == ""
    sandbox.commands.run("echo >go")
    until(lambda: sandbox.files.exists("done"))


def test_a_command_is_killed_at_its_time_out(sandbox):
    with pytest.raises(TimeoutException):
        sandbox.commands.run("sleep 1000", timeout=0.2)
    until(lambda: not sandbox.commands.list())


def test_a_command_that_cannot_start_or_has_no_stdin_says_why(sandbox):
    with pytest.raises(InvalidArgumentException, match="/home/user/absent: No such file"):
        sandbox.commands.run("true", cwd="absent")
    with pytest.raises(InvalidArgumentException, match="without one"):
        sandbox.commands.run("sleep 1000", background=True).send_stdin("x")


def test_killing_the_sandbox_ends_the_wait_for_a_command(sandbox):
    handle = sandbox.commands.run("sleep 1000", background=True)
    sandbox.kill()
    with pytest.raises(TimeoutException, match="was killed"):
        handle.wait()


def test_the_sandbox_goes_on_after_its_holder_kills_the_supervisor(sandbox):
    sandbox.run_code("x = 42")
    assert sandbox.commands.run("kill $PPID; cat /proc/$PPID/comm").stdout == "supervisor\n"
    with pytest.raises(SandboxException, match="the next request starts another"):
        sandbox.commands.run("kill -9 $PPID; sleep 1000")
    assert sandbox.commands.run("echo back").stdout == "back\n"
    assert sandbox.run_code("x").text == "42"


def test_a_terminal_has_a_size_and_takes_ctrl_c(sandbox):
    terminal = sandbox.pty.create(PtySize(rows=24, cols=80), envs={"PS1": "ready>"})
    events = iter(terminal)
    sandbox.pty.resize(terminal.pid, PtySize(rows=30, cols=100))
    sandbox.pty.send_stdin(terminal.pid, b"sh -c 'stty size; exec sleep 1000'\n")
    read_until(events, "30 100")
    for _ in range(10):
        assert sandbox.pause() and sandbox.connect()
    sandbox.pty.send_stdin(terminal.pid, b"\x03")
    assert "Stopped" not in read_until(events, "ready>")
    terminal.disconnect()
    again = sandbox.pty.connect(terminal.pid)
    sandbox.pty.send_stdin(terminal.pid, b"exit\n")
    with pytest.raises(CommandExitException, match="code 130"):
        again.wait()
