# A DaskCluster for the length of the job. It needs the kubernetes extra and the Dask operator. Run pkm in a pod
# that mounts the same volume at the same path, with the service account of kubernetes/access.yaml.
kind: kubernetes
image: pkm-dask:0.3.0  # built from kubernetes/Dockerfile
workers: 4
threads: 4
memory_limit: 16GiB
volume_claim: pkm-data  # ReadWriteMany
mount: /data
# env_secret: pkm-storage  # a Secret whose keys become variables, such as AWS_ACCESS_KEY_ID
