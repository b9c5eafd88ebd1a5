# The operator's clusters have no TLS, and whoever reaches a scheduler can run code on it. This admits only pods
# of the same namespace, and the operator, which asks the scheduler whether it is idle.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pkm-dask
spec:
  podSelector:
    matchExpressions:
      - {key: dask.org/cluster-name, operator: Exists}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
