"""TLS in which one lost connection does not take the others with it.

From Python 3.13, a broken pipe stays in OpenSSL's queue of errors, and is then reported for the next
connection that the thread reads (python/cpython#148594). Dask serves all of them from one thread.
"""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import distributed


@contextmanager
def _forgetting_errors() -> Iterator[None]:
    try:
        yield
    except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
        raise
    except OSError:
        # Python has no call that empties the queue, but this failure does.
        with suppress(ssl.SSLError):
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("none")
        raise


class _Socket(ssl.SSLSocket):
    do_handshake = _forgetting_errors()(ssl.SSLSocket.do_handshake)
    read = _forgetting_errors()(ssl.SSLSocket.read)
    send = _forgetting_errors()(ssl.SSLSocket.send)


def _with_our_sockets(arguments: dict[str, Any]) -> dict[str, Any]:
    if context := arguments["ssl_context"]:
        context.sslsocket_class = _Socket
    return arguments


class Security(distributed.Security):
    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _with_our_sockets(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _with_our_sockets(super().get_listen_args(role))
