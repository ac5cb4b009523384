"""The pod backend. The cluster is the record, so any number of replicas can serve one pool.

    api, credentials, mirror, election   talking to Kubernetes
    spec, record, times                  what a pod is made with, and what it then says
    ledger      one pool's pods as the cluster has them, and every change that is made to one
    supply      finds or makes a pod for a build
    handle      one replica's handle on one pod
    slot        what the engine sees of that
    connection  a lease's transport, which outlasts any one exec; `expiry` has its renewals
    replicas    tells the engine what the others do
    collector   removes what nobody looks after any more
    rights      for `doctor`

`execution.streamed` does the work inside a pod.
"""

from ...config.pod import Pod
from ...config.settings import PoolSettings
from .. import Backend, Home


def create(template: Pod, settings: PoolSettings, home: Home) -> Backend:
    from .backend import PodBackend

    return PodBackend(template, settings, home)
