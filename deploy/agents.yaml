# A namespace for pools and tasks. Copy this file for each further one.
apiVersion: v1
kind: Namespace
metadata:
  name: agents
  labels:
    stovetop.dev/enabled: "true"
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: stovetop-pools, namespace: agents}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: stovetop-pools}
subjects:
  - {kind: ServiceAccount, name: stovetop, namespace: stovetop}
---
# A pod is reached through the API server, so nothing need connect to it: least of all another pod.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: stovetop-pools, namespace: agents}
spec:
  podSelector:
    matchExpressions:
      - {key: stovetop.dev/pool, operator: Exists}
  policyTypes: [Ingress]
