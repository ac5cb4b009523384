"""python registry.py LAYER.tar: serves that as every image but `absent`, to the user `me` alone."""

import base64
import gzip
import hashlib
import http.server
import json
import platform
import sys
from pathlib import Path

KIND = "application/vnd.docker"
BLOBS = {}


def digest(data):
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


def stored(kind, data):
    BLOBS[digest(data)] = data
    return {"mediaType": f"{KIND}.{kind}", "size": len(data), "digest": digest(data)}


def manifest(layer):
    processor = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
    config = {"architecture": processor, "os": "linux", "config": {"Env": ["PATH=/bin"]}}
    config["rootfs"] = {"type": "layers", "diff_ids": [digest(layer)]}
    return {
        "schemaVersion": 2,
        "mediaType": f"{KIND}.distribution.manifest.v2+json",
        "config": stored("container.image.v1+json", json.dumps(config).encode()),
        "layers": [stored("image.rootfs.diff.tar.gzip", gzip.compress(layer, 1))],
    }


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        status, body = 200, BLOBS.get(self.path.rpartition("/")[2], json.dumps(MANIFEST).encode())
        if self.headers["Authorization"] != f"Basic {base64.b64encode(b'me:secret').decode()}":
            status, body = 401, b'{"errors": [{"code": "UNAUTHORIZED"}]}'
        elif "/absent/" in self.path:
            status, body = 404, b'{"errors": [{"code": "MANIFEST_UNKNOWN"}]}'
        self.send_response(status)
        self.send_header("WWW-Authenticate", 'Basic realm="tests"')
        self.send_header(
            "Content-Type", MANIFEST["mediaType"] if status == 200 else "application/json"
        )
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET


MANIFEST = manifest(Path(sys.argv[1]).read_bytes())
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
