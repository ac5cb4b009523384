"""A real daemon in a folder of its own, and a client for it that is not ours."""

import contextlib
import functools
import http.client
import json
import os
import re
import select
import signal
import socket
import ssl
import subprocess
import sys
import time
from types import SimpleNamespace
from typing import Any, NamedTuple

import jsonschema
import trustme
from prometheus_client.parser import text_string_to_metric_families

from stovetop import connect
from stovetop.config.state import SocketAddress

COMMAND = [sys.executable, "-m", "stovetop"]
LISTEN = '[server]\nlisten = "127.0.0.1:0"\n'
TLS = LISTEN + 'tls_cert = "server.pem"\n'
_FRAME = re.compile(r"(stovetop|aiohttp|acp)/\S*\.py")  # of a traceback


def until(condition, longest_pause=0.1):
    """The first true value of `condition`, for what another process announces in no other way.

    It asks less often as the wait grows, since asking takes CPU from the process that it waits for.
    """
    started = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - started
        assert waited < 60, "it never came about"
        select.select([], [], [], min(0.005 + waited / 20, longest_pause))
    return value


def e2b_env(url, key):
    return {"E2B_API_URL": url, "E2B_SANDBOX_URL": url, "E2B_API_KEY": key}


def certify(folder):
    """Write a server's certificate, and return the path of its new authority's."""
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        folder / "server.pem"
    )
    authority.cert_pem.write_to_path(path := folder / f"ca-{os.urandom(4).hex()}.pem")
    return path


class Answer(NamedTuple):
    status: int
    headers: Any
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def lines(self):
        return [json.loads(line) for line in self.body.splitlines()]

    @property
    def failure(self):
        return self.status, self.json["error"]["code"]

    @property
    def message(self):
        return self.json["error"]["message"]


class Daemon:
    launcher, arguments = (), ("serve",)

    def __init__(self, folder, config="", state=None, **env):
        self.folder, self.state = folder, state or folder / "state"
        self.path, self.log = folder / "stovetop.toml", folder / "log"
        self.env = {**os.environ, "STOVETOP_STATE_DIR": str(self.state), **env}
        self.socket_url = f"unix://{self.state}/daemon.sock"
        self.process = self.ca_file = None
        folder.mkdir(exist_ok=True)
        self.path.write_text(config)

    def start(self):
        with self.log.open("ab") as log:
            command = [*self.launcher, *COMMAND, *self.arguments]
            self.process = subprocess.Popen(command, cwd=self.folder, env=self.env, stderr=log)
        try:
            self.url = until(self._answers)["daemon"]["url"]
        except BaseException:
            self.process.kill()  # It cannot be asked to stop, so leaving would wait for ever.
            raise
        return self

    def _answers(self):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(FileNotFoundError, ConnectionError):
            return self.overview()

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        if self.process:
            self.process.send_signal(signal.SIGCONT)
        self.shut_down()
        if self.process:
            self.process.wait()
        for log in (self.log, self.state / "daemon.log"):
            assert not log.exists() or not _FRAME.search(log.read_text()), log

    def shut_down(self):
        with contextlib.suppress(FileNotFoundError, ConnectionError, NotADirectoryError):
            pid = os.pidfd_open(self.overview()["daemon"]["pid"])
            try:
                self.http("POST", "/api/shutdown?now=true")
                select.select([pid], [], [])
            finally:
                os.close(pid)

    def command(self, *args, stdin=b"", **env):
        done = subprocess.run(
            [*COMMAND, *args], cwd=self.folder, env=self.env | env, input=stdin, capture_output=True
        )
        assert b"stovetop/cli" not in done.stderr, "a user was shown our traceback"
        return SimpleNamespace(
            code=done.returncode,
            out=done.stdout.decode(errors="surrogateescape"),
            err=done.stderr.decode(errors="surrogateescape"),
        )

    def token(self, name=None):
        return (self.state / (f"tokens/{name}" if name else "token")).read_text().strip()

    def connect(self, token=None):
        if token:
            return connect(self.url, token=token, ca_file=self.ca_file)
        return connect(self.socket_url)

    def connection(self, tcp=False):
        if tcp and self.ca_file:
            context = ssl.create_default_context(cafile=self.ca_file)
            return http.client.HTTPSConnection(self.url.partition("//")[2], context=context)
        connection = http.client.HTTPConnection(self.url.partition("//")[2] if tcp else "localhost")
        if not tcp:
            with contextlib.ExitStack() as undo:
                connection.sock = undo.enter_context(socket.socket(socket.AF_UNIX))
                with SocketAddress(f"{self.state}/daemon.sock") as address:
                    connection.sock.connect(address)
                undo.pop_all()
        return connection

    @contextlib.contextmanager
    def asking(self, method, target, body=None, token=None, tcp=False, **headers):
        """A connection on which the request has been sent. Leaving hangs up."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        with contextlib.closing(self.connection(tcp or bool(token))) as connection:
            with contextlib.suppress(ConnectionError):  # It may answer before it has read all.
                sent = json.dumps(body) if isinstance(body, dict) else body
                connection.request(method, target, sent, headers)
            yield connection

    def http(self, method, target, *args, **options):
        """Every answer is held to the OpenAPI document."""
        with self.asking(method, target, *args, **options) as connection:
            response = connection.getresponse()
            answer = Answer(response.status, response.headers, response.read())
        check_against_document(method, target, answer)
        return answer

    def claim(self, pool="-", token=None, **body):
        """The new lease's route."""
        answer = self.http("POST", f"/api/pools/{pool}/claims", body, token)
        assert answer.status == 201, answer.body
        return f"/api/leases/{answer.json['id']}"

    def release_all(self):
        for lease in self.http("GET", "/api/leases").json["leases"]:
            self.http("DELETE", f"/api/leases/{lease['id']}")

    def overview(self):
        return self.http("GET", "/api/pools").json

    def pools(self):
        return {pool["name"]: pool for pool in self.overview()["pools"]}

    def pool(self, name="-"):
        return self.http("GET", f"/api/pools/{name}").json

    def wait_for(self, name="-", **wanted):
        return until(lambda: wanted.items() <= (pool := self.pool(name)).items() and pool)

    def reload(self, config):
        self.path.write_text(config)
        return self.http("POST", "/api/reload")

    def events(self, as_token=None, **wanted):
        body = self.http("GET", "/api/events?after=0&follow=false", token=as_token).body
        return [event for event in _events(body) if wanted.items() <= event.items()]

    def metrics(self, token=None):
        text = self.http("GET", "/metrics", token=token).body.decode()
        return {
            (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }


def _events(body):
    return [json.loads(data) for data in re.findall(rb"^data: (.*)", body, re.MULTILINE)]


@functools.cache
def document():
    from stovetop.server.routes import openapi_document

    return json.loads(json.dumps(openapi_document()))


def check_against_document(method, target, answer):
    path = target.partition("?")[0]
    operations = [
        by_method[method.lower()]
        for pattern, by_method in document()["paths"].items()
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", pattern), path) and method.lower() in by_method
    ]
    if not operations:
        assert answer.status in (401, 403, 404, 405), "it serves what the document does not list"
        return
    responses = operations[0]["responses"]
    promised = responses.get(str(answer.status)) or responses[f"{answer.status // 100}XX"]
    if "content" not in promised:
        assert not answer.body
        return
    kind = answer.headers.get_content_type()
    schema = promised["content"][kind]["schema"] | {"components": document()["components"]}
    values = {
        "application/json": lambda: [answer.json],
        "application/x-ndjson": lambda: answer.lines,
        "text/event-stream": lambda: _events(answer.body),
    }.get(kind, list)()
    for value in values[:50]:
        jsonschema.Draft202012Validator(schema).validate(value)
