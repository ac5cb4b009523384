"""A certificate authority as `openssl req -x509` makes it, which strict verification refuses."""

import ssl
import subprocess

from .machine import system_program

_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
_CONFIG = """\
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:true
subjectKeyIdentifier = hash
[leaf]
subjectAltName = IP:127.0.0.1
"""


def docker_style_authority(folder):
    """Write ca.pem, and cert.pem and key.pem, which serve for both 127.0.0.1 and its client."""
    (folder / "openssl.cnf").write_text(_CONFIG)
    for command in (
        f"req -config openssl.cnf {_KEY} -keyout ca.key -subj /CN=ca -out ca.pem -x509 "
        "-extensions authority",
        f"req -config openssl.cnf {_KEY} -keyout key.pem -subj /CN=leaf -out leaf.csr",
        "x509 -req -in leaf.csr -CA ca.pem -CAkey ca.key -CAcreateserial -out cert.pem "
        "-extfile openssl.cnf -extensions leaf",
    ):
        argv = [system_program("openssl"), *command.split()]
        subprocess.run(argv, cwd=folder, check=True, capture_output=True)


def server_context(folder, wants_client=False):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    if wants_client:
        context.load_verify_locations(folder / "ca.pem")
        context.verify_mode = ssl.CERT_REQUIRED
    return context
