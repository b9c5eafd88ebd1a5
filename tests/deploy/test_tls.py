import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from pkm_dask.clusters.tls import Security


@pytest.fixture
def connect():
    """Returns the two ends of a connection, as the scheduler and a worker would hold them."""
    security = Security.temporary()
    accepting = security.get_listen_args("scheduler")["ssl_context"]
    calling = security.get_connection_args("worker")["ssl_context"]
    with ExitStack() as stack, socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:

        def connect():
            near = pool.submit(lambda: accepting.wrap_socket(server.accept()[0], server_side=True))
            far = calling.wrap_socket(socket.create_connection(server.getsockname()))
            return stack.enter_context(near.result()), stack.enter_context(far)

        yield connect


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("method", "argument"), [("send", b"x"), ("recv", 1)])
def test_a_lost_connection_breaks_no_other(connect, method, argument):
    (healthy, _), (lost, worker) = connect(), connect()
    worker.close()
    for _ in range(2):
        time.sleep(0.05)
        with suppress(OSError):
            getattr(lost, method)(argument)
    healthy.setblocking(False)
    with pytest.raises(ssl.SSLWantReadError):
        healthy.recv(1)
