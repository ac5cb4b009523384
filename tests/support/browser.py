"""Debian's Chromium, driven by playwright, and the command that gives it a link."""

import contextlib
import os
import subprocess

from support.daemon import COMMAND
from support.machine import system_program

DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


@contextlib.contextmanager
def chromium(home):
    # `make test` imports this module, and lacks that package.
    from playwright.sync_api import expect, sync_playwright

    program = system_program("chromium")
    expect.set_options(timeout=30_000)
    # No name resolves, so the browser's own services reach nothing.
    args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    env = {"HOME": str(home), "PATH": os.defpath}
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=args, env=env) as browser,
    ):
        yield browser


@contextlib.contextmanager
def status_web(daemon, *args, **env):
    """The command while it runs. Its `link` is what it printed."""
    screens = ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")
    env = {name: value for name, value in daemon.env.items() if name not in screens} | env
    command = [*COMMAND, "status", "--web", *args]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=daemon.folder, env=env, **pipes) as process:
        try:
            process.link = process.stdout.readline().strip()
            assert process.link, process.stderr.read()
            yield process
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()
