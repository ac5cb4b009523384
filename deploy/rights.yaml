# Across the cluster, the operator only reads its own resources and writes their status.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: stovetop-operator}
rules:
  - {apiGroups: [""], resources: [namespaces], verbs: [get, list, watch]}
  - {apiGroups: [stovetop.dev], resources: [warmpools, agenttasks], verbs: [get, list, watch]}
  - {apiGroups: [stovetop.dev], resources: [warmpools/status, agenttasks/status], verbs: [patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: stovetop-operator}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: stovetop-operator}
subjects:
  - {kind: ServiceAccount, name: stovetop, namespace: stovetop}
---
# What a pool of pods needs. Each namespace that is to have one grants it with a RoleBinding.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: stovetop-pools}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [pods/exec], verbs: [get, create]}
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, create, patch, delete]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, patch, delete]
  # Only for a pool that names a Secret, of which only the metadata is asked for.
  - {apiGroups: [""], resources: [secrets], verbs: [list, watch]}
