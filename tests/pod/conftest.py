import contextlib
import functools
import json

import pytest

from stovetop import Pod
from support.cluster import BUSYBOX
from support.daemon import LISTEN, Daemon


@pytest.fixture
def namespace(cluster):
    name = cluster.namespace()
    yield name
    cluster.delete("pods", name)


@pytest.fixture
def pod(cluster, namespace):
    return functools.partial(Pod, image=BUSYBOX, namespace=namespace, kubeconfig=cluster.kubeconfig)


@pytest.fixture
def toml(cluster, namespace):
    def toml(**keys):
        own = {"backend": "pod", "image": BUSYBOX, "namespace": namespace}
        keys = own | {"kubeconfig": cluster.kubeconfig} | keys
        lines = (f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        return f"{LISTEN}[pools.p]\n{''.join(lines)}"

    return toml


@pytest.fixture
def replicas(toml, tmp_path):
    """Starts daemons that serve one pool. The first of them leads."""
    made = []

    def start(count, **keys):
        for _ in range(count):
            daemon = Daemon(tmp_path / str(len(made)), toml(**keys), STOVETOP_TOKEN="t")
            made.append(stack.enter_context(daemon).start())
            daemon.wait_for(why_short=None)
        return made[-count:]

    with contextlib.ExitStack() as stack:
        yield start
