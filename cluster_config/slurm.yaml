# One SLURM job for each worker. It needs the slurm extra, and a file system that the nodes share with this
# machine. The scheduler runs in the pkm process, with TLS.
kind: slurm
workers: 4
threads: 8  # the cores of one job
memory_limit: 32GiB  # the memory of one job
walltime: 02:00:00
listen: eth0  # the network interface or address at which the nodes reach this machine
# sbatch: [--partition=compute, --account=lab]
# setup: [module load python]
