# Every night, take in the tables that are new in a folder. Only those are read and labelled. Cluster 3 stays
# cluster 3, unless a warning says that its number is reused. A night that fails a check is not published, and
# `pkm run` then exits with status 3.
#
#   pkm run pipelines/nightly.yaml --set data=incoming
#   pkm history pipelines/nightly.yaml --set data=incoming
#   pkm schedule pipelines/nightly.yaml --set data=incoming --for cron
#
# To go on from a bad night, add --accept, --set-aside FILE or --back-to NIGHT to `pkm run`.

parameters:
  data:
  out: ../out/nightly
  k: 8

input: ${data}
output: ${out}

read:
  missing: drop
  # rename: {temp_c: temperature}  # a column's new name, and its old one

fit:
  k: ${k}
  standardize: true
  probabilities: false

# Or the path of a cluster file, such as ../cluster_config/slurm.yaml
cluster:
  workers: 2

# The labels of all files are then one table, ${out}/labels.parquet.
export: parquet

runs:
  update: incremental  # or predict, which keeps the model; or full, which reads everything again
  dated: true
  keep: 14
  # settle: 10m        # leave a file this fresh for the next firing, since it may still be copied
  # half_life: 90      # in files; or with `time: COLUMN`, such as 90d. `window` cuts old rows off instead

checks:
  error_ratio: 1.2     # the new rows' mean squared distance, against the earlier rows'
  feature_shift: 0.75  # in deviations within clusters, against the baseline
  feature_spread: 2    # the factor by which a feature's deviation may grow or shrink
  share_change: 0.2    # of any cluster's share of the rows
  dropped: 0.1         # the share of rows with missing values
  min_rows: 50
  max_age: 48h         # of the newest file
  # center_move: 0.5   # in spreads. With more clusters than natural groups, centres move for small gains

# To hear of a night that fails: cron mails one line to its MAILTO, SLURM takes --mail-type=FAIL below, systemd
# an OnFailure= unit, and Airflow a callback. docs/guides/nightly.md shows how.
schedule:
  cron: "30 2 * * *"
  log: ${out}/pipeline.log
  sbatch: ["--time=01:00:00", "--cpus-per-task=2", "--mem=4G"]
  kubernetes:
    image: pkm-dask:0.3.0
    volume_claim: pkm-data
    pipeline: pipelines/nightly.yaml
