"""Web servers on loopback, and things for pip, npm and git to fetch from them."""

import contextlib
import functools
import http.server
import io
import json
import ssl
import tarfile
import threading
import zipfile

from . import repos


class _Handler(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        if self.headers["Upgrade"]:  # It echoes, once the client has finished.
            self.wfile.write(b"HTTP/1.1 101 \r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
            self.wfile.write(self.rfile.read())
            self.close_connection = True
        else:
            super().do_GET()

    def do_PUT(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        while self.headers["Transfer-Encoding"] and (size := int(self.rfile.readline(), 16)):
            body += self.rfile.read(size + 2)[:-2]
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
        self.close_connection = True

    def parse_request(self):
        if parsed := super().parse_request():
            self.server.seen.append((self.path, self.headers))
        return parsed

    def log_message(self, *_):
        pass


class _Site(http.server.ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *_):
        pass  # Clients hang up, and distrust certificates.


@contextlib.contextmanager
def serving(folder, certificate=None):
    """Its `seen` has the path and the headers of each request."""
    with _Site(("127.0.0.1", 0), functools.partial(_Handler, directory=folder)) as site:
        site.seen, site.port = [], site.server_address[1]
        if certificate:
            certificate.configure_cert(context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
            site.socket = context.wrap_socket(
                site.socket, server_side=True, do_handshake_on_connect=False
            )
        (thread := threading.Thread(target=site.serve_forever, args=[0.01])).start()
        try:
            yield site
        finally:
            site.shutdown()
            thread.join()


def add_wheel(folder):
    """`greeting`, in an index at /simple."""
    (project := folder / "simple/greeting").mkdir(parents=True)
    with zipfile.ZipFile(project / "greeting-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("greeting.py", "def main(): print('hello')")
        for name, text in {
            "METADATA": "Metadata-Version: 2.1\nName: greeting\nVersion: 1\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "entry_points.txt": "[console_scripts]\ngreet = greeting:main\n",
            "RECORD": "",
        }.items():
            wheel.writestr(f"greeting-1.dist-info/{name}", text)


def add_npm_package(folder, url):
    """`greeting`, in a registry at `url`."""
    manifest = {"name": "greeting", "version": "1.0.0", "bin": {"greet": "index.js"}}
    files = {
        "package.json": json.dumps(manifest),
        "index.js": "#!/usr/bin/env node\nconsole.log('hello')",
    }
    with tarfile.open(folder / "greeting.tgz", "w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(f"package/{name}")
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    versions = {"1.0.0": manifest | {"dist": {"tarball": f"{url}/greeting.tgz"}}}
    listing = {"name": "greeting", "dist-tags": {"latest": "1.0.0"}, "versions": versions}
    (folder / "greeting").write_text(json.dumps(listing))


def add_repository(folder):
    """At /repo/.git."""
    repos.git(repos.repository(folder / "repo", {"greeting": "hello\n"}), "update-server-info")
