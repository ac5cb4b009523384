"""A real Redis of a test's own, on loopback, with a password."""

import contextlib
import signal
import socket
import subprocess
import tempfile

import redis

from .daemon import until
from .machine import system_program

PASSWORD = "open-sesame"


class Server:
    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"redis://:{PASSWORD}@127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url)
        self.folder, self.process = folder, None

    def start(self):
        options = {"port": self.port, "bind": "127.0.0.1", "requirepass": PASSWORD, "save": ""}
        arguments = [str(word) for key, value in options.items() for word in (f"--{key}", value)]
        self.process = subprocess.Popen(
            [system_program("redis-server"), *arguments], cwd=self.folder, stdout=subprocess.DEVNULL
        )
        until(self._listens)

    def hang(self):
        self.process.send_signal(signal.SIGSTOP)

    def kill(self):
        self.client.close()
        self.process.kill()
        self.process.wait()

    def _listens(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@contextlib.contextmanager
def running():
    with tempfile.TemporaryDirectory() as folder:
        (server := Server(folder)).start()
        try:
            yield server
        finally:
            server.kill()
