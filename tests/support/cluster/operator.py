"""The operator as `deploy/` installs it, and the resources that it serves."""

import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

from .. import images
from ..daemon import Daemon, until
from ..machine import REPO, lacking
from . import BUSYBOX

FINISHED = ("Succeeded", "Failed", "TimedOut")
_IMPORTED = ("aiohttp", "msgspec", "prometheus-client")


def _packages(name):
    """Where a distribution's modules are, and those of all that it needs."""
    try:
        found = importlib.metadata.distribution(name)
    except importlib.metadata.PackageNotFoundError:
        return set()  # It is for another version of Python.
    tops = {file.parts[0] for file in found.files if file.suffix in (".py", ".so")}
    needs = (re.match(r"[\w-]+", each)[0] for each in found.requires or () if "extra" not in each)
    return {Path(found.locate_file(top)) for top in tops}.union(*map(_packages, needs))


def install(cluster, replicas=True):
    """With the manifests as they are. The image is made of this checkout and this environment."""
    if replicas:
        theirs = subprocess.check_output(["/usr/bin/python3", "-V"], text=True)
        if not theirs.startswith("Python {}.{}.".format(*sys.version_info)):
            lacking("needs to be run on the same version of Python as /usr/bin/python3")
        layer = images.python(REPO / "src/stovetop", *set().union(*map(_packages, _IMPORTED)))
        command = ["python3", "-m", "stovetop"]
        cluster.add_image("stovetop:0.1.0", layer, command, ["PYTHONPATH=/packages"])
    cluster.kubectl("apply", "-k", REPO / "deploy")
    if not replicas:
        uninstall(cluster)
    cluster.kubectl("wait", "--for=condition=established", "crd", "--all")


def uninstall(cluster):
    cluster.kubectl("-n", "stovetop", "delete", "deployment", "stovetop", "--cascade=foreground")


def grant(cluster, namespace):
    binding = ["--clusterrole=stovetop-pools", "--serviceaccount=stovetop:stovetop"]
    cluster.kubectl("-n", namespace, "create", "rolebinding", "stovetop-pools", *binding)


def outside(cluster, folder, namespace, config=""):
    """An operator that is a process of this machine's, with the service account's token."""
    kubeconfig = cluster.service_account("stovetop", "stovetop")
    operator = Daemon(folder, config, KUBECONFIG=kubeconfig)
    operator.arguments = ("operator", "--config", "stovetop.toml", "--namespace", namespace)
    return operator


class Resources:
    """Those of one namespace."""

    def __init__(self, cluster, namespace):
        self.cluster, self.namespace = cluster, namespace

    def add_pool(self, name="p", **spec):
        self._create("WarmPool", name, {"image": BUSYBOX, "size": 1} | spec)

    def add_task(self, name, prompt="true", pool="p", **spec):
        self._create("AgentTask", name, {"pool": pool, "prompt": prompt} | spec)

    def pool(self, name="p", reason="Ready", **wanted):
        """Its status, once that is up to date and as wanted."""

        def fitting():
            found = self.cluster.get("warmpools", self.namespace, name)
            status = found.get("status", {"conditions": [{}]})
            status |= status["conditions"][-1]
            current = {"observedGeneration": found["metadata"]["generation"], "reason": reason}
            return (wanted | current).items() <= status.items() and status

        return until(fitting)

    def task(self, name, *phases, **wanted):
        """Its status, once it is finished or in one of `phases`."""

        def fitting():
            status = self.cluster.get("agenttasks", self.namespace, name).get("status", {})
            is_there = status.get("phase") in (phases or FINISHED)
            return is_there and wanted.items() <= status.items() and status

        return until(fitting)

    def _create(self, kind, name, spec):
        resource = {"apiVersion": "stovetop.dev/v1alpha1", "kind": kind, "spec": spec}
        resource["metadata"] = {"name": name}
        self.cluster.create(f"{kind.lower()}s", self.namespace, resource)
