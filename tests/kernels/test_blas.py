from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from pkm_dask.core.blas import single_threaded_blas


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def threads_in_a_task():
    with single_threaded_blas():
        return blas_threads()


def test_every_thread_gets_the_limit_and_the_callers_own_comes_back():
    threads_in_a_task()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as another:
        for pool in (one, another, one):
            assert pool.submit(threads_in_a_task).result() == {1}
            assert blas_threads() == {2}
        with threadpool_limits(1, "blas"):
            assert blas_threads() == {1}
