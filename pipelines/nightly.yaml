# Every night, cluster whatever is in a folder of tables with the same numeric columns. Each run starts from the
# previous one's centres, so cluster 3 stays cluster 3, and its report shows how far each cluster moved.
#
#   pkm run pipelines/nightly.yaml --set data=incoming
#   pkm schedule pipelines/nightly.yaml --set data=incoming --for cron

parameters:
  data:
  out: ../out/nightly
  k: 8

input: ${data}
output: ${out}

read:
  missing: drop

fit:
  k: ${k}
  standardize: true
  probabilities: false

# Or the path of a cluster file, such as ../cluster_config/slurm.yaml
cluster:
  workers: 2

export: parquet

runs:
  dated: true
  keep: 14
  start_from_previous: true

schedule:
  cron: "30 2 * * *"
  log: ${out}/pipeline.log
  sbatch: ["--time=01:00:00", "--cpus-per-task=2", "--mem=4G"]
  kubernetes:
    image: pkm-dask:0.3.0
    volume_claim: pkm-data
    pipeline: pipelines/nightly.yaml
