# One worker on each host, started over SSH with your keys, ~/.ssh/config and ~/.ssh/known_hosts. It needs the
# ssh extra here, and pkm-dask on the hosts. The scheduler runs in the pkm process, with TLS.
kind: ssh
hosts: [node1.example.org, node2.example.org]
listen: eth0  # the network interface or address at which the hosts reach this machine
python: /opt/pkm/bin/python  # by default, the same path as here
memory_limit: 8GiB
