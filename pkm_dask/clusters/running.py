"""Joining a scheduler that somebody else runs."""

import os

from distributed import Client

from pkm_dask.clusters.spec import Running, Tls
from pkm_dask.clusters.tls import Security
from pkm_dask.errors import InputError

CONNECT_SECONDS = 5


def _security(tls: Tls) -> Security:
    for key, path in tls:
        if path and not os.access(path, os.R_OK):
            raise InputError(f"Cannot read {path}. Check tls.{key} in the cluster file.")
    security = Security(
        require_encryption=True, tls_ca_file=tls.ca_file, tls_client_cert=tls.cert, tls_client_key=tls.key
    )
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Cannot use the TLS files: {error}. Give PEM files, with the certificate's own key."
        ) from None
    return security


def join(spec: Running) -> Client:
    address = spec.address or ""
    if spec.tls and "://" not in address:
        address = f"tls://{address}"
    security = _security(spec.tls) if spec.tls else None
    try:
        return Client(address, timeout=CONNECT_SECONDS, security=security, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        reason = "nothing answers there" if "Timed out" in str(error) else str(error).rstrip(".")
        if spec.tls:
            fix = "Check that it runs at a tls:// address, and that one authority signed both certificates."
        elif address.startswith("tls://"):
            reason = "TLS needs a certificate" if isinstance(error, TypeError) else reason
            fix = "Check the address, and give --cluster a file with a `tls` section."
        else:
            fix = "Check the address, and that it is running."
        raise InputError(f"Cannot reach the Dask scheduler at {address}: {reason}. {fix}") from None
