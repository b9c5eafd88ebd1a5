# One image for the driver, the scheduler and the workers. From the project's folder:
#
#   docker build -f cluster_config/kubernetes/Dockerfile -t pkm-dask:0.3.0 .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY pkm_dask /source/pkm_dask
RUN pip install --no-cache-dir "/source[s3,kubernetes]" && rm -r /source

RUN useradd --create-home --uid 1000 pkm
USER 1000
WORKDIR /home/pkm

# The kernels suit this machine's model of processor. A pod on another model compiles its own.
RUN pkm compile

# No ENTRYPOINT: the Dask operator gives each pod's whole command as its arguments.
CMD ["pkm", "--help"]
