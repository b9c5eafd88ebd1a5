# What a pod needs to start and remove its own Dask cluster, in one namespace.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: pkm
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: pkm
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskclusters, daskworkergroups]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [""]
    resources: [pods, pods/log, services]
    verbs: [get, list, watch]
  # These two say why a pod does not start.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: pkm
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: pkm
subjects:
  - kind: ServiceAccount
    name: pkm
