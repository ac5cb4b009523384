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


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Server:
    def __init__(self, folder, **options):
        self.port, self._options = _free_port(), options
        self.url = f"redis://:{PASSWORD}@127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url)
        self.folder, self.process = folder, None

    def start(self):
        options = {"port": self.port, "bind": "127.0.0.1", "requirepass": PASSWORD, "save": ""}
        options |= self._options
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
def running(**options):
    with tempfile.TemporaryDirectory() as folder:
        (server := Server(folder, **options)).start()
        try:
            yield server
        finally:
            server.kill()


@contextlib.contextmanager
def cluster():
    """Two nodes, with half of the slots each."""
    buses = [_free_port(), _free_port()]
    options = [{"cluster-enabled": "yes", "cluster-port": port} for port in buses]
    with running(**options[0]) as first, running(**options[1]) as second:
        nodes = [first.client.execute_command, second.client.execute_command]
        for number, ask in enumerate(nodes):
            ask("CLUSTER", "ADDSLOTSRANGE", 8192 * number, 8192 * number + 8191)
        nodes[0]("CLUSTER", "MEET", "127.0.0.1", second.port, buses[1])
        until(lambda: all(b"cluster_state:ok" in ask("CLUSTER", "INFO") for ask in nodes))
        yield first, second
