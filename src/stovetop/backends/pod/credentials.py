"""Where the API server is and who we are to it, by the rules of kubectl."""

import asyncio
import importlib
import importlib.util
import os
import ssl
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import ConfigError
from ...transport.tls import trusting

_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")


class Credentials(NamedTuple):
    source: str
    server: str
    tls: ssl.SSLContext
    authorization: str | None
    namespace: str
    server_name: str | None = None
    proxy: str | None = None


async def load(kubeconfig: str | None, context: str | None) -> Credentials:
    paths = kubeconfig or os.environ.get("KUBECONFIG")
    usual = os.path.expanduser("~/.kube/config")
    if not (paths or context or os.path.exists(usual)) and "KUBERNETES_SERVICE_HOST" in os.environ:
        return _of_own_pod()
    paths = paths or usual
    if not any(os.path.exists(os.path.expanduser(path)) for path in paths.split(os.pathsep)):
        raise ConfigError(
            f"there is no kubeconfig at {paths}; name one with `kubeconfig` or KUBECONFIG, or run "
            "in a pod that has a service account"
        )
    if not importlib.util.find_spec("kubernetes_asyncio"):
        raise ConfigError("a kubeconfig needs a package more: pip install 'stovetop[kubernetes]'")
    # The import takes half a second, for which other pools must not wait.
    library = await asyncio.to_thread(importlib.import_module, "kubernetes_asyncio")
    try:
        return await _of_file(library, paths, context)
    except Exception as error:
        raise ConfigError(f"the kubeconfig {paths} cannot be used: {_why(error)}") from None


async def _of_file(library: Any, paths: str, context: str | None) -> Credentials:
    found = library.client.Configuration()
    found.host = ""  # Its default is a server on this machine.
    loader = await library.config.load_kube_config(paths, context, found, persist_config=False)
    if not found.host.startswith(("https://", "http://")):
        raise ValueError("its cluster needs a `server` that begins with https://")
    tls = trusting(found.ssl_ca_cert)
    if not found.verify_ssl:
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    if found.cert_file:
        tls.load_cert_chain(found.cert_file, found.key_file, password="")
    namespace = loader.current_context["context"].get("namespace") or "default"
    authorization = found.api_key.get("BearerToken", "").strip() or None
    return Credentials(
        f"the kubeconfig {paths}",
        found.host,
        tls,
        authorization,
        namespace,
        found.tls_server_name,
        found.proxy,
    )


def _of_own_pod() -> Credentials:
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ.get("KUBERNETES_SERVICE_PORT")
    try:
        return Credentials(
            "this pod's service account",
            f"https://{f'[{host}]' if ':' in host else host}:{port or 443}",
            trusting(str(_ACCOUNT / "ca.crt")),
            f"Bearer {(_ACCOUNT / 'token').read_text().strip()}",
            (_ACCOUNT / "namespace").read_text().strip(),
        )
    except OSError as error:
        raise ConfigError(
            f"this pod's service account cannot be read from {_ACCOUNT} ({error.strerror}); set "
            "automountServiceAccountToken: true for it, or name a kubeconfig"
        ) from None


def _why(error: Exception) -> str:
    """Explain an error without quoting the kubeconfig, which has secrets."""
    if mark := getattr(error, "problem_mark", None):
        return f"it is not valid YAML at line {mark.line + 1}"
    if isinstance(error, ssl.SSLError):
        return f"a certificate or a key in it is not valid PEM ({error.reason or error.strerror})"
    if isinstance(error, TypeError | AttributeError | KeyError | AssertionError):
        return "it must have `clusters`, `users`, `contexts` and a `current-context`"
    return str(error).removeprefix("Invalid kube-config file. ").partition("/{")[0]
