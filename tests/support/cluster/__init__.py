"""A real Kubernetes of one node for the tests alone, and clients for it that are not ours.

It needs root, cgroup v1, and the programs that `make kubernetes` builds. TEST_KUBERNETES may name
another folder of them.
"""

import base64
import contextlib
import hashlib
import http.client
import io
import itertools
import json
import os
import platform
import shutil
import socket
import ssl
import subprocess
import tarfile
import tempfile
from pathlib import Path

import trustme

from .. import images
from ..daemon import until
from ..machine import ENGINES, SYSTEM_PATH, child_cgroups, lacking

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
PROGRAMS = Path(os.environ.get("TEST_KUBERNETES") or _CACHE / "stovetop-tests/kubernetes")
# With a tag other than `latest`, a kubelet takes the image that it has.
PYTHON, BUSYBOX = (f"localhost/stovetop-test/{name}:1" for name in ("python", "busybox"))
_PAUSE = "localhost/stovetop-test/pause:1"
_GROUPS = {
    "leases": "apis/coordination.k8s.io/v1",
    "warmpools": "apis/stovetop.dev/v1alpha1",
    "agenttasks": "apis/stovetop.dev/v1alpha1",
}
_START = {
    "apiVersion": "v1",
    "kind": "List",
    "items": [
        {
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": {
                "name": "local",
                "annotations": {"storageclass.kubernetes.io/is-default-class": "true"},
            },
            "provisioner": "kubernetes.io/host-path",
        },
        {
            "apiVersion": "rbac.authorization.k8s.io/v1",
            "kind": "ClusterRoleBinding",
            "metadata": {"name": "testers"},
            "roleRef": {"kind": "ClusterRole", "name": "cluster-admin", "apiGroup": ""},
            "subjects": [{"kind": "Group", "name": "testers"}],
        },
    ],
}


class Cluster:
    def __init__(self, folder, cgroups):
        self.folder, self._authority = folder, trustme.CA()
        self._names = (f"test-{number}" for number in itertools.count(1))
        self._authority.cert_pem.write_to_path(folder / "ca.pem")
        addresses = ("127.0.0.1", "10.88.0.1", "10.96.0.1")
        server = self._authority.issue_cert(*addresses, key_type=trustme.KeyType.RSA)
        server.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
        (folder / "audit.log").touch()
        self.port = 6443  # for the cluster's own programs
        self.user("admin", "system:masters")
        with socket.create_server(("127.0.0.1", 0)) as listener, open(folder / "log", "wb") as log:
            self.port, fd = listener.getsockname()[1], listener.fileno()
            self._process = subprocess.Popen(
                [Path(__file__).with_name("run.sh"), PROGRAMS, folder, *cgroups],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[fd],
                env={"PATH": SYSTEM_PATH, "HOME": str(folder), "LISTENER": str(fd)},
            )
        ENGINES.add(self._process.pid)
        self._own = self.user("tests", "system:masters")
        self._tls = ssl.create_default_context(cafile=folder / "ca.pem")
        self._tls.load_cert_chain(folder / "tests.pem")
        # Unlike a member of system:masters, it is audited, and held to the server's limits.
        self.kubeconfig = self.user("tester", "testers")

    def start(self):
        until((self.folder / "containerd.sock").exists)
        self.add_image(_PAUSE, images.busybox(), ["/bin/sleep", "2147483647"])
        self.add_image(BUSYBOX, images.busybox())
        self.add_image(PYTHON, images.python())
        until(self._is_ready)
        self._tell("start_node")
        self.apply(_START)
        until(lambda: (nodes := self.list("nodes")) and _is_ready(nodes[0]))
        # Only a controller that is left out would take these off.
        self.kubectl("patch", "node", "node", "--patch", '{"spec": {"taints": null}}')

    def stop(self):
        self._process.stdin.close()
        self._process.wait()
        ENGINES.discard(self._process.pid)

    def stop_api(self):
        self._tell("stop_api")
        until(lambda: not self._is_ready())

    def start_api(self, flags=""):
        self._tell(f"start_api {flags}")
        until(self._is_ready)

    def user(self, name, group=None):
        """The path of a kubeconfig for it."""
        certificate = self._authority.issue_cert("user", common_name=name, organization_name=group)
        certificate.private_key_and_cert_chain_pem.write_to_path(pem := self.folder / f"{name}.pem")
        return self._kubeconfig(name, {"client-certificate": str(pem), "client-key": str(pem)})

    def service_account(self, namespace, name):
        """Likewise."""
        route = f"/api/v1/namespaces/{namespace}/serviceaccounts/{name}/token"
        token = self.http("POST", route, {"spec": {"expirationSeconds": 86400}})["status"]["token"]
        return self._kubeconfig(f"{namespace}-{name}", {"token": token})

    def namespace(self, **labels):
        name = next(self._names)
        labels["pod-security.kubernetes.io/enforce"] = "restricted"  # From 1.23 on, this holds.
        self.http("POST", "/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}})
        trial = self.route("pods", name) + "?dryRun=All"

        def admits_pods():  # It must first have a service account.
            with contextlib.suppress(AssertionError):
                return self.http("POST", trial, plain_pod("trial", ["true"]))

        until(admits_pods)
        return name

    def add_image(self, name, layer, command=(), env=()):
        config = {
            "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()],
            "os": "linux",
            "config": {"Env": ["PATH=/usr/bin:/bin", *env], "Entrypoint": list(command)},
            "rootfs": {
                "type": "layers",
                "diff_ids": [f"sha256:{hashlib.sha256(layer).hexdigest()}"],
            },
        }
        listing = [{"Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"]}]
        files = {"config.json": config, "manifest.json": listing}
        files = {path: json.dumps(each).encode() for path, each in files.items()}
        with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as tar:
            for path, data in (files | {"layer.tar": layer}).items():
                (info := tarfile.TarInfo(path)).size = len(data)
                tar.addfile(info, io.BytesIO(data))
        socket_path = self.folder / "containerd.sock"
        command = ["ctr", "-a", socket_path, "-n", "k8s.io", "images", "import", "-"]
        subprocess.run(command, input=archive.getvalue(), check=True, capture_output=True)

    def kubectl(self, *args, stdin="", check=True):
        own = ["--kubeconfig", self._own, "--cache-dir", self.folder / "kubectl"]
        command, env = [PROGRAMS / "kubectl", *own, *args], {"HOME": str(self.folder)}
        done = subprocess.run(command, input=stdin, text=True, capture_output=True, env=env)
        assert not (check and done.returncode), done.stderr
        return done

    def apply(self, resource):
        self.kubectl("apply", "-f", "-", stdin=json.dumps(resource))

    def http(self, method, route, body=None):
        """None for what is not found."""
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        link = http.client.HTTPSConnection("127.0.0.1", self.port, context=self._tls)
        with contextlib.closing(link):
            link.request(method, route, body and json.dumps(body), {"Content-Type": kind})
            text = (answer := link.getresponse()).read()
        assert answer.status < 300 or answer.status == 404, text
        return None if answer.status == 404 else json.loads(text) if text[:1] == b"{" else text

    def route(self, kind, namespace=None, name=None):
        within = f"/namespaces/{namespace}" if namespace else ""
        return f"/{_GROUPS.get(kind, 'api/v1')}{within}/{kind}" + (f"/{name}" if name else "")

    def list(self, kind, namespace=None, **labels):
        selector = ",".join(f"stovetop.dev/{name}={value}" for name, value in labels.items())
        found = self.http("GET", f"{self.route(kind, namespace)}?labelSelector={selector}")
        return found["items"]

    def names(self, kind, namespace, **labels):
        return {each["metadata"]["name"] for each in self.list(kind, namespace, **labels)}

    def get(self, kind, namespace, name):
        return self.http("GET", self.route(kind, namespace, name))

    def create(self, kind, namespace, resource):
        return self.http("POST", self.route(kind, namespace), resource)

    def patch(self, kind, namespace, name, changes):
        return self.http("PATCH", self.route(kind, namespace, name), changes)

    def delete(self, kind, namespace, name=None):
        self.http("DELETE", self.route(kind, namespace, name))

    @contextlib.contextmanager
    def auditing(self):
        """Yields a function that gives stovetop's requests since, as the server logged them.

        A watch is logged when it ends.
        """
        events = []

        def requests():
            while (line := log.readline()).endswith(b"\n"):
                event = json.loads(line)
                is_long = event["verb"] == "watch" or "/exec?" in event["requestURI"]
                stage = "ResponseStarted" if is_long else "ResponseComplete"
                if event["stage"] == stage and event.get("userAgent") == "stovetop":
                    events.append(event)
            log.seek(-len(line), os.SEEK_CUR)
            return list(events)

        with open(self.folder / "audit.log", "rb") as log:
            log.seek(0, os.SEEK_END)
            yield requests

    def _kubeconfig(self, name, user):
        authority = base64.b64encode(self._authority.cert_pem.bytes()).decode()
        server = {"server": f"https://127.0.0.1:{self.port}"}
        server["certificate-authority-data"] = authority
        content = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": name}}],
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": name, "user": user}],
        }
        (path := self.folder / f"{name}.kubeconfig").write_text(json.dumps(content))
        return str(path)

    def _tell(self, command):
        self._process.stdin.write(f"{command}\n".encode())
        self._process.stdin.flush()

    def _is_ready(self):
        assert self._process.poll() is None, (self.folder / "log").read_text()
        with contextlib.suppress(OSError, AssertionError, http.client.HTTPException):
            return self.http("GET", "/readyz") == b"ok"


def _is_ready(node):
    conditions = node["status"].get("conditions", ())
    return any(each["type"] == "Ready" and each["status"] == "True" for each in conditions)


def plain_pod(name, command, claim=None):
    """One that is not stovetop's. It has the volume of `claim` at /v."""
    confined = {"runAsNonRoot": True, "runAsUser": 65534, "allowPrivilegeEscalation": False}
    confined |= {"capabilities": {"drop": ["ALL"]}, "seccompProfile": {"type": "RuntimeDefault"}}
    container = {"name": "a", "image": BUSYBOX, "command": command, "securityContext": confined}
    spec = {"containers": [container], "restartPolicy": "Never", "terminationGracePeriodSeconds": 0}
    if claim:
        container["volumeMounts"] = [{"name": "v", "mountPath": "/v"}]
        spec["volumes"] = [{"name": "v", "persistentVolumeClaim": {"claimName": claim}}]
    return {"metadata": {"name": name}, "spec": spec}


def pod_of(lease):
    return lease.exec(["uname", "-n"]).stdout.strip()


@contextlib.contextmanager
def running():
    if os.geteuid() != 0 or not os.path.isdir("/sys/fs/cgroup/memory"):
        lacking("needs root and cgroup v1 to start Kubernetes")
    for program in ("etcd", "containerd", "iptables", "/usr/lib/cni/bridge"):
        if not shutil.which(program, path=SYSTEM_PATH):
            lacking(f"needs {program}")
    if not (PROGRAMS / "kubelet").exists():
        lacking("needs Kubernetes, which `make kubernetes` builds")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stovetop-cluster-")))
        cgroups = stack.enter_context(child_cgroups(folder.name))
        for group in cgroups:
            # The cluster's tests are the longest group of a parallel run, so they get more CPU.
            if (shares := group / "cpu.shares").exists():
                shares.write_text("3072")
        cluster = Cluster(folder, cgroups)
        stack.callback(cluster.stop)
        cluster.start()
        yield cluster
