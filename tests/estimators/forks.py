"""``python -m tests.estimators.forks SCENARIO FOLDER`` fails unless a forked child fits like its parent."""

import faulthandler
import multiprocessing
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial

import dask
import dask.array
import dask.threaded
import numpy as np
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits

from pkm_dask import PKMeans
from pkm_dask.core import blas
from pkm_dask.kernels.jit import cache, internals
from tests.support import blobs, local_client

# Enough to compile a first fit on a busy machine.
SECONDS = 120
X = blobs(3000)[0]


def estimator(**options):
    return PKMeans(3, random_state=0, block_rows=500, **options)


def fit():
    """Lazy rows reach Dask's threads however few they are, and their labels ask Dask for a scheduler."""
    eager, lazy = estimator().fit(X), estimator().fit(dask.array.from_array(X, (500, -1)))
    results = eager.cluster_centers_, eager.predict(X), lazy.cluster_centers_, lazy.labels_.compute()
    return [result.tobytes() for result in results]


def in_child(work):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run():
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        sender.send(work())

    (child := context.Process(target=run)).start()
    sender.close()
    try:
        return receiver.recv()
    finally:
        child.join()


@contextmanager
def held_by_another_thread(context):
    """For a second, or until the end of the block."""
    is_held, is_over = threading.Event(), threading.Event()

    def hold():
        with context():
            is_held.set()
            is_over.wait(1)

    (thread := threading.Thread(target=hold)).start()
    is_held.wait()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


@contextmanager
def compiling():
    with internals.global_compiler_lock, cache._turns(cache._cache_folder()).taken():
        yield


def imported(folder):
    assert in_child(fit) == fit()


def threads(folder):
    """Dask keeps one pool by default, and another for each count of threads that was asked for."""
    for count in (None, 3):
        with dask.config.set(num_workers=count):
            assert fit() == in_child(fit)


def locked(context, folder):
    with held_by_another_thread(context):
        got = in_child(fit)
    assert got == fit()


def fitting(folder):
    """Another thread is in the middle of its first fit."""
    (thread := threading.Thread(target=fit)).start()
    while not cache._compiled and thread.is_alive():
        time.sleep(0.001)
    got = in_child(fit)
    thread.join()
    assert got == fit()


def blas_limit(folder):
    def threads_after_a_fit():
        fit()
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with blas.single_threaded_blas():
        pass
    with threadpool_limits(2, "blas"), held_by_another_thread(blas.single_threaded_blas):
        assert in_child(threads_after_a_fit) == {2}


def client(folder):
    def on_a_client_of_its_own():
        with local_client(1, processes=False, protocol="tcp") as own, own.as_current():
            return fit(), bool(own.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks))

    with local_client(1, processes=False, protocol="tcp") as started:
        for active in (partial(Client, started.cluster), started.as_current):
            with active():
                want = fit()
                assert in_child(fit) == want
                assert fit() == want
        with dask.config.set(scheduler=started):
            assert in_child(fit) == want
        with Client(started.cluster):
            assert in_child(on_a_client_of_its_own) == (want, True)


def stores(folder):
    def fit_save_and_load(name):
        fitted = estimator(checkpoint=f"{folder}/{name}-checkpoints").fit(X)
        fitted.save(f"{folder}/{name}.zarr", X)
        own, parents = (PKMeans.load(f"{folder}/{each}.zarr") for each in (name, "parent"))
        return own.cluster_centers_.tobytes(), np.asarray(parents.labels_).tobytes()

    assert fit_save_and_load("parent") == in_child(partial(fit_save_and_load, "child"))


SCENARIOS = {
    "imported": imported,
    "threads": threads,
    "compiler lock": partial(locked, compiling),
    "LLVM lock": partial(locked, lambda: internals.ffi.lib._lock),
    "BLAS lock": partial(locked, lambda: blas._guard),
    "Dask lock": partial(locked, lambda: dask.threaded.pools_lock),
    "fitting": fitting,
    "BLAS limit": blas_limit,
    "client": client,
    "stores": stores,
}

if __name__ == "__main__":
    SCENARIOS[sys.argv[1]](sys.argv[2])
