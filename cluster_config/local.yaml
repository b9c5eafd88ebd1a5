# Worker processes on this machine. Everything listens on loopback only.
kind: local
workers: 2
threads: 1
memory_limit: 2GiB
