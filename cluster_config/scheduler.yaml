# A scheduler that is already running, with TLS. It and its workers need this version of pkm-dask:
#
#   dask scheduler --protocol tls --host ADDRESS --dashboard-address 127.0.0.1:8787 \
#       --tls-ca-file ca.pem --tls-cert scheduler.pem --tls-key scheduler.key
#   dask worker tls://ADDRESS:8786 --tls-ca-file ca.pem --tls-cert worker.pem --tls-key worker.key
kind: scheduler
address: tls://127.0.0.1:8786  # without this line, --scheduler or DASK_SCHEDULER_ADDRESS gives it

tls:
  ca_file: ~/.config/pkm/ca.pem
  cert: ~/.config/pkm/client.pem
  key: ~/.config/pkm/client.key
